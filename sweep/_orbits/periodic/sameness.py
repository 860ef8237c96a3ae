"""Which limit sets of a point are one and the same."""

import numpy as np
from jaxtyping import Float, Int

from .return_map import Flags, Numbers, OrbitPoints, ReturnMap, is_absent, take
from .shooting import APERIODIC, Limits

Cloud = Float[np.ndarray, "returns live"]
_SAME_CYCLE, _SAMPLES = 3e-4, 32


def face_of(limits: Limits) -> OrbitPoints:
    return np.where(is_absent(limits.point), np.sign(limits.point), limits.side)


def is_endemic(step: ReturnMap, limits: Limits) -> Flags:
    return ((face_of(limits) >= 0) & step.infected).any(axis=-1) & (limits.returns != 0)


def first_alike(step: ReturnMap, limits: Limits, least: Numbers) -> Int[np.ndarray, "points columns"]:
    """For each column, the first with its limit set, at whatever phase. -1 where it has none."""
    firsts, face, free = np.full(limits.returns.shape, -1), face_of(limits), ~is_endemic(step, limits)
    while (waiting := (firsts < 0) & (limits.returns != 0)).any():
        first = waiting.argmax(axis=1)
        at = np.arange(len(first))[:, None], first[:, None]
        known = take(limits, at)
        alike = waiting & (limits.returns == known.returns) & (face == face[at]).all(axis=2)
        unit, live = step.unit(known.centre, least[:, None]), face[at] == 0
        near = (np.where(live, abs(limits.centre - known.centre) / unit, 0) < _SAME_CYCLE).all(axis=2)
        same = alike & near & (abs(limits.high - known.high) <= 0.05 * abs(known.high))
        same[at] = waiting[at]
        for point, column in np.argwhere(alike & ~same & (limits.returns == APERIODIC)):
            clouds = (limits.cloud[point, k][:, live[point, 0]] for k in (first[point], column))
            same[point, column] = _interleave(*clouds)
        same |= waiting & step.structure.has_dfe_continuum & free & free[at]
        firsts = np.where(same, first[:, None], firsts)
    return firsts


def _interleave(one: Cloud, other: Cloud) -> bool:
    """Whether returns of one lie as close to the other's as to its own. Two attractors have a gap between."""
    from scipy.spatial.distance import cdist  # Slow to import, and only chaos needs it.

    extent = np.maximum(np.ptp(one, axis=0), np.ptp(other, axis=0)) + 1e-4 * abs(one).max(axis=0) + 1e-30

    def nearest(some: Cloud, rest: Cloud, rank: int) -> Float[np.ndarray, " samples"]:
        """From returns throughout the orbit, since it may linger in one part of the attractor."""
        apart = cdist(some[:: len(some) // _SAMPLES] / extent, rest / extent, "chebyshev")
        return np.partition(apart, rank, axis=1)[:, rank]

    return any(
        np.quantile(nearest(a, b, 0), 0.2) < 2 * np.median(nearest(b, b, 1)) + 2e-3
        for a, b in ((one, other), (other, one))
    )
