"""How much work a device takes at once."""

from dataclasses import dataclass
from typing import Any

TILES_PER_CALL = 32


@dataclass(frozen=True)
class Sizes:
    # Points per call, and per tile, of the kernels that work on equilibria.
    points: int
    tile: int
    # Trajectories in flight, and steps between refills.
    lanes: int
    steps: int
    # The tile of the kernels that follow stragglers.
    narrow: int
    # Whether lanes carry each state as an array of its own, which saves a GPU two kernels a step.
    by_row: bool = False

    @property
    def jobs(self) -> int:
        return 20 * self.points


def sizes_for(device: Any, states: int, halvings: int = 0) -> Sizes:
    """A CPU wants blocks that stay in cache. A GPU wants the widest that fit, and few returns to the host."""
    if device.platform == "cpu":
        points = _power_of_two(2**19 / states**2, 8, 8192) >> halvings
        tile = _power_of_two(2**13 / states**2, 2, 64)
        lanes = _power_of_two(2**10 / states, 8, 128)
        return Sizes(max(points, 1), min(tile, max(points, 1)), lanes, 8, min(tile, 16))
    memory = device.memory_stats() or {}
    free = memory.get("bytes_limit", 2**33) - memory.get("bytes_in_use", 0)
    return gpu_sizes(free, states, halvings)


def gpu_sizes(free_bytes: int, states: int, halvings: int = 0) -> Sizes:
    per_point = 8 * (40 * states**2 + 100 * states)
    points = max(_power_of_two(free_bytes / 4 / per_point, 8, 2**16) >> halvings, 1)
    return Sizes(points, points, 2 * points, 32, max(points // 8, 1), by_row=True)


def _power_of_two(about: float, least: int, most: int) -> int:
    return min(max(1 << max(int(about).bit_length() - 1, 0), least), most)
