"""How much work a device takes at once."""

from dataclasses import dataclass

import jax

from .linalg import SMALL


@dataclass(frozen=True)
class Sizes:
    # Points per program, and per tile of the work that is done once per point.
    points: int
    tile: int
    # Trajectories in flight, steps between refills, and steps per kernel.
    lanes: int
    steps: int
    unroll: int = 1

    @property
    def careful_lanes(self) -> int:
        """A few long trajectories end a round, and on a CPU each idle lane costs as much as a busy one."""
        return self.lanes if self.lanes > 1024 else max(min(self.lanes // 4, 16), 1)

    @property
    def careful_steps(self) -> int:
        return max(self.steps, 12)

    @property
    def jobs(self) -> int:
        return 20 * self.points


def sizes_for(device: jax.Device, states: int, halvings: int = 0) -> Sizes:
    """A CPU wants blocks that stay in cache. A GPU wants the widest that fit, and few returns to the host."""
    if device.platform == "cpu":
        points = max(_power_of_two(2**19 / states**2, 8, 8192) >> halvings, 1)
        lanes = 256 if states <= SMALL else _power_of_two(2**12 / states, 4, 128)
        # XLA runs a loop in one thread only while its arrays are as small as a tile's.
        return Sizes(points, min(64 if states <= SMALL else 8, points), lanes, 6 if states <= SMALL else 12)
    memory = device.memory_stats() or {}
    free = memory.get("bytes_limit", 2**33) - memory.get("bytes_in_use", 0)
    return gpu_sizes(free, states, halvings)


def gpu_sizes(free_bytes: int, states: int, halvings: int = 0) -> Sizes:
    per_point = 8 * (60 * states**2 + 400 * states)
    points = max(_power_of_two(free_bytes / 4 / per_point, 8, 2**16) >> halvings, 1)
    return Sizes(points, points, 2 * points, 24, 2 if states <= SMALL else 1)


def _power_of_two(about: float, least: int, most: int) -> int:
    return min(max(1 << max(int(about).bit_length() - 1, 0), least), most)
