"""Whether results that came from elsewhere agree with this CPU's, beyond what rounding explains.

Near the edge of a regime or of a basin, and in chaos, rounding alone changes a result. So a point that
differs is computed again with its parameters nudged, which shows how far its results move by themselves.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from threading import Event

import numpy as np
from jaxtyping import Bool, Float

from .._backend.kernel import in_cpu_form
from .devices import host_device
from .job import Arrays, Job

_POINTS = 64
# The relative size of each nudge, in two rounds. The first is short, since chaotic points are slow.
# The largest covers a first pass in single precision.
_NUDGES = np.array([1e-5, 1e-4]), np.geomspace(1e-8, 1e-4, 12)
# Numbers may differ by so many times the range of the nudged ones, and a share of the variable's largest.
_RANGES, _NEGLIGIBLE = 3, 1e-6
# The share of the points that may be undecided there and decided here.
_MOST_UNDECIDED = 1 / 8


@dataclass(frozen=True)
class Comparison:
    points: int
    # The points that differ only as rounding can make them.
    at_edges: int
    # A line for each point that differs by more.
    differences: list[str]


def spread_over(shape: tuple[int, ...], count: int = _POINTS) -> list[tuple[int, ...]]:
    """Places in an array: all of a small one, or a Latin hypercube that reaches each axis's ends."""
    if np.prod(shape, dtype=float) <= count:
        return list(np.ndindex(shape))
    random = np.random.default_rng(0)
    axes = [
        random.permutation(np.linspace(0, size - 1, count).round().astype(int)).tolist() for size in shape
    ]
    return sorted(set(zip(*axes, strict=True)))


class Reference:
    """A job's results on the CPU at some places of its space."""

    def __init__(self, job: Job, places: list[tuple[int, ...]], cancel: Event) -> None:
        self._job, self._cancel, self._count = job, cancel, len(places)
        each = [job.space.points(tuple(slice(at, at + 1) for at in place)) for place in places]
        self.points = {name: np.concatenate([one[name] for one in each]) for name in each[0]}
        self._results: Arrays | None = None

    def compare(self, found: Arrays, names: list[str]) -> Comparison:
        """`found` is as the job's `compute` gives it for `points`."""
        ours = self._results = self._results or self._compute(self.points)
        open_here = self._job.undecided(ours) | np.zeros(self._count, bool)
        open_there = self._job.undecided(found) & ~open_here
        pairs = {name: (self._rows(name, found), self._rows(name, ours)) for name in names}
        slack = {name: self._slack(name, here) for name, (_, here) in pairs.items()}
        beyond = {name: _differ(*pair, slack[name]) for name, pair in pairs.items()}
        suspects = np.flatnonzero(np.any([where.any(axis=1) for where in beyond.values()], axis=0))

        def difference(point: int, nudged: Arrays) -> str:
            for name, (there, here) in pairs.items():
                near = np.vstack([here[point], nudged[name]])
                if self._is_label(name) and (near != near[0]).any():
                    break
                if (wrong := _unexplained(there[point], near, slack[name][point])).any():
                    at = point, wrong.argmax()
                    return f"{name} is {there[at]:.7g} and not {here[at]:.7g}{self._place(point)}"
            return ""

        lines = dict.fromkeys(suspects[~open_here[suspects]].tolist(), "")
        for sizes in _NUDGES:
            around = self._around(list(lines), sizes, names)
            lines = {point: line for point, nudged in around if (line := difference(point, nudged))}
        is_often_open = open_there[list(lines)].sum() > _MOST_UNDECIDED * self._count
        differences = [line for point, line in lines.items() if is_often_open or not open_there[point]]
        return Comparison(self._count, len(suspects) - len(differences), differences)

    def _around(
        self, points: list[int], sizes: Float[np.ndarray, " nudge"], names: list[str]
    ) -> Iterator[tuple[int, Arrays]]:
        """Each point with its nudged results, if all are decided. One call lets slow ones share lanes."""
        if not points:
            return
        each = [self._nudged(point, sizes) for point in points]
        found = self._compute({name: np.concatenate([one[name] for one in each]) for name in self.points})
        rows = {name: np.split(self._rows(name, found), len(points)) for name in names}
        is_open = self._job.undecided(found) | np.zeros(len(self._rows(names[0], found)), bool)
        for at in np.flatnonzero(~is_open.reshape(len(points), -1).any(axis=1)):
            yield points[at], {name: rows[name][at] for name in names}

    def _compute(self, points: Arrays) -> Arrays:
        device = host_device()
        assert device is not None
        with in_cpu_form():
            return self._job.prepare(device, self._cancel)(points)

    def _is_label(self, name: str) -> bool:
        return np.dtype(self._job.layout.variables[name].dtype).kind != "f"

    def _rows(self, name: str, arrays: Arrays) -> Float[np.ndarray, "point entry"]:
        values = np.moveaxis(arrays[name], len(self._job.layout.variables[name].before), 0)
        return values.reshape(len(values), -1).astype(float)

    def _slack(self, name: str, values: Float[np.ndarray, "point entry"]) -> Float[np.ndarray, "point entry"]:
        size = np.where(np.isfinite(values) & (not self._is_label(name)), abs(values), 0)
        return self._job.tolerance * size + _NEGLIGIBLE * size.max(initial=0)

    def _nudged(self, point: int, sizes: Float[np.ndarray, " nudge"]) -> Arrays:
        random, nudged = np.random.default_rng(0), {}
        for name, values in self.points.items():
            span, steps = self._job.space.ranges[name], sizes * random.choice([-1, 1], len(sizes))
            moved = values[point] * (1 + np.concatenate([steps, -steps]))
            # Beyond its range, a parameter may mean nothing.
            low, high = sorted((span.low, span.high))
            nudged[name] = np.clip(moved, low, high) if low < high else moved
        return nudged

    def _place(self, point: int) -> str:
        where = ", ".join(f"{name} = {values[point]:.9g}" for name, values in self.points.items())
        return f" at {where}" if where else ""


def _differ(there: np.ndarray, here: np.ndarray, slack: np.ndarray) -> Bool[np.ndarray, "..."]:
    with np.errstate(invalid="ignore"):
        return ~((abs(there - here) <= slack) | (there == here) | np.isnan(there) & np.isnan(here))


def _unexplained(
    there: Float[np.ndarray, " entry"],
    near: Float[np.ndarray, "nudge entry"],
    slack: Float[np.ndarray, " entry"],
) -> Bool[np.ndarray, " entry"]:
    with np.errstate(invalid="ignore"):
        moves = np.nan_to_num(np.fmax.reduce(near) - np.fmin.reduce(near), posinf=0)
    return np.asarray(_differ(there, near, slack + _RANGES * moves).all(axis=0))
