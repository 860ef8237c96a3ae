"""A return map, on tables with a row per orbit. The device integrates, and the host reads the returns."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt8

from ..._backend.tables import Extent
from ..._equilibria.variants import Variant
from ..._model.labels import Reason
from ..._model.solver import AUTOMATIC, Solver, is_explicit
from ..._numerics.stepping import Tolerance
from ..._system.compiled import CompiledModel
from ..._system.coordinates import ABSENT
from ..trajectories import in_blocks
from .program import NUMBERS, RECORDS, OrbitJob, orbit_work

OrbitArrays = TypeVar("OrbitArrays")
OrbitPoints = Float[np.ndarray, "*orbits kept"]
OrbitStates = Float[np.ndarray, "*orbits n"]
Numbers = Float[np.ndarray, "*orbits"]
Counts = Int[np.ndarray, "*orbits"]
Flags = Bool[np.ndarray, "*orbits"]
OrbitMasks = Bool[np.ndarray, "*orbits kept"]
Reasons = UInt8[np.ndarray, "*orbits"]

# These are too slow at the tolerances here.
_LOW_ORDER = ("Bosh3", "Heun", "Midpoint", "Ralston")
# An explicit method that needs more steps for one return has met stiffness.
_EXPLICIT_STEPS = 4096
# A return counts as so many of `max_steps`.
_STEPS_PER_RETURN = 25


class Orbits(NamedTuple):
    params: Float[np.ndarray, "orbits params"]
    point: OrbitPoints
    # -1 for a state that is held negligible, 1 for one held at its ceiling, and otherwise 0.
    side: OrbitPoints
    # Below this share, a state's error counts as absolute.
    least: Numbers
    # The period of the forcing, or without one a time in which the orbit moves.
    span: Numbers
    # Of the new infections.
    weight: Numbers
    # The section, where there is no forcing.
    normal: OrbitPoints
    level: Numbers

    @classmethod
    def of(cls, params: np.ndarray, point: OrbitPoints, least: Numbers, span: Numbers) -> "Orbits":
        return cls(params, point, 0 * point, least, span, np.ones(len(span)), 0 * point, np.zeros(len(span)))


class Returns(NamedTuple):
    """By orbit and record. All but the point are of the stretch since the record before."""

    point: OrbitPoints
    time: Numbers
    # The logarithm of the tangent's.
    growth: Numbers
    # The prevalence's integral and extremes.
    area: Numbers
    low: Numbers
    high: Numbers
    # The length of the path, relative to the states.
    travel: Numbers


def take(table: OrbitArrays, at: np.ndarray | slice | tuple) -> OrbitArrays:
    return jax.tree.map(lambda x: x[at], table)


def put(table: OrbitArrays, at: np.ndarray | slice | tuple, rows: OrbitArrays) -> None:
    for x, new in zip(jax.tree.leaves(table), jax.tree.leaves(rows), strict=True):
        x[at] = new


def stacked(tables: list[OrbitArrays], axis: int = 0) -> OrbitArrays:
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis), *tables)


def is_absent(point: OrbitPoints) -> OrbitMasks:
    return abs(point) > -ABSENT / 2


def is_live(point: OrbitPoints, side: OrbitPoints) -> OrbitMasks:
    return (side == 0) & ~is_absent(point)


class ReturnMap:
    def __init__(self, model: CompiledModel, variant: Variant) -> None:
        self.model, self.variant, self.structure = model, variant, variant.equations.structure
        self.coordinates, solver = variant.equations.coordinates, model.solver
        self.size, self.logged = self.coordinates.size, self.coordinates.logged
        self.infected = self.structure.infected[self.structure.kept]
        # For following orbits, and for solving for them.
        self.rtol = max(min(solver.rtol, Solver.rtol) / 10, 1e-12)
        self.fine_rtol = max(self.rtol / 100, 1e-12)
        self.most_returns = max(solver.max_steps // _STEPS_PER_RETURN, RECORDS)
        # Orbits in one call.
        self.capacity = max(model.sizes.points // 4, 1)

    def iterate(
        self,
        orbits: Orbits,
        tangent: OrbitPoints,
        rtol: float,
        records: Counts | int,
        stride: Counts | int = 1,
    ) -> tuple[Returns, OrbitPoints, Reasons]:
        """Also the last tangent, and why an orbit stopped short. Records that it did not leave are NaN."""
        count, n = len(orbits.span), self.size
        records, stride = (np.broadcast_to(x, count).astype(float) for x in (records, stride))
        rows = np.full((count, int(records.max(initial=1)), 2 * n + NUMBERS), np.nan)
        point, tangent, reason = orbits.point.copy(), tangent.copy(), np.zeros(count, np.uint8)
        for first in range(0, rows.shape[1], RECORDS):
            at, wanted = (
                np.flatnonzero((records > first) & (reason == 0)),
                np.minimum(records - first, RECORDS),
            )
            jobs = take(OrbitJob(*orbits._replace(point=point), tangent, stride, wanted), at)  # type: ignore[arg-type]
            found = self._passes(jobs, rtol, min(RECORDS, rows.shape[1] - first))
            rows[at, first : first + RECORDS], reason[at] = found, _reasons(found)
            last = found[np.arange(len(at)), wanted[at].astype(int) - 1]
            point[at], tangent[at] = last[:, :n], last[:, n : 2 * n]
        return Returns(rows[..., :n], *np.moveaxis(rows[..., 2 * n : -1], -1, 0)), tangent, reason

    def unit(self, point: OrbitPoints, least: Numbers) -> OrbitPoints:
        """What a distance in each coordinate is measured against."""
        return np.where(self.logged, 1 + 0.1 * abs(point), abs(point) + least[..., None])

    def points(self, shares: OrbitStates) -> OrbitPoints:
        return self.each("points", self.coordinates.of, shares)

    def shares(self, point: OrbitPoints, side: OrbitPoints) -> OrbitStates:
        return self.each("shares", self.coordinates.state, np.where(side == 0, point, -side * ABSENT))

    def each(self, name: str, function: Callable[[Array], Array], table: np.ndarray) -> np.ndarray:
        """A function of one row."""
        found = self.model.columns(f"{name}/{self.structure.key}", function)(
            table.reshape(-1, table.shape[-1]).T
        )
        return np.moveaxis(found, -1, 0).reshape(*table.shape[:-1], *found.shape[:-1])

    def unfed(self, vanished: OrbitMasks, point: OrbitPoints) -> OrbitMasks:
        """Those of the states that the others would not fill again."""
        kept, result = self.structure.kept, vanished.copy()
        lacking = vanished | (point < ABSENT / 2)
        for pattern in np.unique(lacking[vanished.any(axis=1)], axis=0):
            present = np.ones(len(self.structure.active), bool)
            present[kept] = ~pattern
            present &= self.structure.active
            result[(lacking == pattern).all(axis=1)] &= ~self.variant.trials.closure(present)[kept]
        return result

    def _passes(self, jobs: OrbitJob, rtol: float, records: int) -> Float[np.ndarray, "jobs records columns"]:
        solver, left = self.model.solver, np.arange(len(jobs.span))
        passes = [(solver.stiff_method, max(solver.max_steps, _EXPLICIT_STEPS))]
        if is_explicit(solver.method):
            passes.insert(0, (AUTOMATIC if solver.method in _LOW_ORDER else solver.method, _EXPLICIT_STEPS))
        rows = np.empty((len(left), records, 2 * self.size + NUMBERS))
        for method, steps in passes:
            work = partial(orbit_work, self.coordinates, method, self.model.sizes.few_lanes)
            for at, table in in_blocks(left, self.capacity, jobs, "float64"):
                kernel = self.model.kernel(f"returns/{method!r}/{self.structure.key}", work)
                extent = Extent(len(at) * records, self.capacity * RECORDS)
                found = kernel(
                    table.extent, table, Tolerance.of(rtol, 0, steps), np.int32(records), rows=extent
                )
                rows[at] = found.fetch().reshape(len(at), records, -1)
            left = np.flatnonzero(_reasons(rows) == Reason.out_of_steps)
        return rows


def _reasons(rows: Float[np.ndarray, "jobs records columns"]) -> Reasons:
    return np.nan_to_num(rows[..., -1]).max(axis=1).astype(np.uint8)
