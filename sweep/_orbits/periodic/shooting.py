"""Cycles of a return map by Newton's method, and their Floquet multipliers."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Shaped

from .program import PINNED
from .return_map import (
    Counts,
    Flags,
    Numbers,
    OrbitMasks,
    OrbitPoints,
    Orbits,
    Reasons,
    ReturnMap,
    is_live,
    put,
    take,
)

Matrices = Float[np.ndarray, "orbits kept kept"]
Logarithms = Complex[np.ndarray, "orbits kept"]

APERIODIC = -1
# A multiplier whose logarithm is smaller than this is too close to 1 to tell.
MARGINAL = 1e-7
_CONVERGED, _AT_REST, _LONGEST_STEP = 1e-5, 1e-6, 1.5
# Vanished states are kept within so many e-folds of one another.
_SPREAD = 30.0


class Limits(NamedTuple):
    """Where orbits end."""

    # The returns in a cycle, or APERIODIC, or 0 if nothing was found.
    returns: Counts
    reason: Reasons
    point: OrbitPoints
    side: OrbitPoints
    # The mean of the returns.
    centre: OrbitPoints
    period: Numbers
    exponent: Numbers
    # Of the prevalence.
    mean: Numbers
    low: Numbers
    high: Numbers
    # The sign of det(1 - J), or 0 where something can invade.
    signed_index: Numbers
    # The leading eigenvector within the face.
    exit: OrbitPoints
    # Of an aperiodic orbit, an array of its returns.
    cloud: Shaped[np.ndarray, "*orbits"]

    @classmethod
    def none(cls, shape: tuple[int, ...], size: int) -> "Limits":
        points = [np.full((*shape, size), value) for value in (np.nan, 0.0, np.nan)]
        numbers = [np.full(shape, np.nan) for _ in range(6)]
        codes = np.zeros(shape, int), np.zeros(shape, np.uint8)
        return cls._make([*codes, *points, *numbers, np.zeros((*shape, size)), np.empty(shape, object)])


class Monodromy(NamedTuple):
    point: OrbitPoints
    side: OrbitPoints
    image: OrbitPoints
    time: Numbers
    # The Jacobian is `direction * exp(growth)`, with a growth for each column.
    direction: Matrices
    growth: OrbitPoints

    @property
    def live(self) -> OrbitMasks:
        return is_live(self.point, self.side)

    def block(self, rows: OrbitMasks) -> tuple[Matrices, Numbers]:
        """Of the Jacobian, with zeros elsewhere, and the logarithm of a factor that it leaves out."""
        # A state near a face is a logarithm. Its multiplier is that of the state itself.
        gain = np.where(rows, -self.side * (self.image - self.point), -np.inf)
        sizes = np.nan_to_num(gain[:, :, None] + np.where(rows, self.growth, -np.inf)[:, None], nan=-np.inf)
        factor = sizes.max(axis=(1, 2))
        matrix = np.nan_to_num(self.direction * np.exp(sizes - factor[:, None, None]))
        return matrix * (rows[:, :, None] & rows[:, None]), factor

    def multipliers(self, rows: OrbitMasks) -> Logarithms:
        """Their logarithms, the leading one first."""
        matrix, factor = self.block(rows)
        found = np.log(np.linalg.eigvals(matrix).astype(complex)) + factor[:, None]
        return np.sort(np.where(rows.any(axis=1, keepdims=True), found, -np.inf))[:, ::-1]


def linearised(step: ReturnMap, orbits: Orbits, returns: Counts, rtol: float) -> Monodromy:
    """The Jacobian takes an orbit for each column, and so needs no program of its own."""
    count, n = orbits.point.shape
    copies = np.repeat(np.arange(count), n)
    found, tangent, _ = step.iterate(
        take(orbits, copies), np.tile(np.eye(n), (count, 1)), rtol, 1, returns[copies]
    )
    direction, growth = tangent.reshape(count, n, n).swapaxes(1, 2), found.growth.reshape(count, n)
    image = np.where(np.isfinite(growth).all(axis=1)[:, None], found.point[::n, 0], np.nan)
    return Monodromy(orbits.point.copy(), orbits.side.copy(), image, found.time[::n, 0], direction, growth)


def held(point: OrbitPoints, side: OrbitPoints) -> OrbitPoints:
    """With the vanished states at the level at which they are held."""
    largest = np.where(side < 0, point, -np.inf).max(axis=-1, keepdims=True)
    return np.where(
        side < 0, np.maximum(point - largest, -_SPREAD) + PINNED, np.where(side > 0, -PINNED, point)
    )


class Shot(NamedTuple):
    limits: Limits
    local: Monodromy
    # The logarithms of the largest multipliers within the face and across it.
    along: Numbers
    across: Numbers
    # Where the map took the first guess.
    first_image: OrbitPoints


def shoot(step: ReturnMap, orbits: Orbits, returns: Counts, iterations: int, reach: float = np.inf) -> Shot:
    """Cycles of just so many returns, no further than `reach` from each guess."""
    orbits = orbits._replace(point=held(orbits.point, orbits.side))
    guess, live = orbits.point.copy(), is_live(orbits.point, orbits.side)
    local = linearised(step, orbits, returns, step.fine_rtol)
    first_image, converged, at = local.image.copy(), np.zeros(len(guess), bool), np.arange(len(guess))
    for left in reversed(range(iterations)):
        here, unit = take(local, at), step.unit(orbits.point[at], orbits.least[at])
        change = _newton_step(step, here)
        size = np.max(abs(change) / unit, axis=1)
        change /= np.maximum(np.max(abs(change) * step.logged / unit, axis=1) / _LONGEST_STEP, 1)[:, None]
        moved = np.where(step.logged, here.point + change, np.maximum(here.point + change, 0))
        orbits.point[at] = held(np.where(live[at], moved, here.image), here.side)
        converged[at] = size < _CONVERGED
        at = at[(size >= _CONVERGED) & (np.max(live[at] * abs(moved - guess[at]) / unit, axis=1) < reach)]
        if not len(at) or not left:
            break
        put(local, at, linearised(step, take(orbits, at), returns[at], step.fine_rtol))
    along = local.multipliers(live).real
    # On a line of disease-free states, the way along it is neutral.
    neutral = (
        step.structure.has_dfe_continuum & (abs(along) < 1e-6) & ~(live & step.infected).any(axis=1)[:, None]
    )
    along, across = (
        np.where(neutral, -np.inf, along).max(axis=1),
        local.multipliers(local.side != 0)[:, 0].real,
    )
    shot, at = (
        Shot(Limits.none((len(guess),), step.size), local, along, across, first_image),
        np.flatnonzero(converged),
    )
    if len(at):
        put(shot.limits, at, _described(step, take(orbits, at), returns[at], take(shot, at)))
    return shot


def _newton_step(step: ReturnMap, local: Monodromy) -> OrbitPoints:
    live = local.live
    matrix, factor = local.block(live)
    drag = 1e-4 if step.structure.has_dfe_continuum else 1e-12
    matrix = (1 + drag) * np.eye(step.size) - matrix * np.exp(np.minimum(factor, 50))[:, None, None]
    regular = (np.linalg.slogdet(matrix)[0] != 0) & np.isfinite(local.image).all(axis=1)
    matrix[~regular] = np.eye(step.size)
    change = np.linalg.solve(matrix, np.where(live, local.image - local.point, 0)[..., None])[..., 0]
    return np.where(regular[:, None], change, np.nan)


def _described(step: ReturnMap, orbits: Orbits, returns: Counts, shot: Shot) -> Limits:
    found, _, reason = step.iterate(orbits, np.ones_like(orbits.point), step.fine_rtol, returns)
    live, unit, time = shot.local.live, step.unit(orbits.point, orbits.least), np.nansum(found.time, axis=1)
    # Near a doubling, the integration's error would make a cycle look like one of twice its length.
    apart = np.max(live[:, None] * abs(found.point - orbits.point[:, None]) / unit[:, None], axis=2)
    blur = np.clip(1e3 * step.fine_rtol / abs(shot.along), 3 * _CONVERGED, 0.02)
    shorter = (apart < blur[:, None]) & (np.arange(1, apart.shape[1] + 1) < returns[:, None])
    matrix, factor = shot.local.block(live)
    sign = np.linalg.slogdet(np.eye(step.size) - matrix * np.exp(np.minimum(factor, 50))[:, None, None])[0]
    values, vectors = np.linalg.eig(matrix * unit[:, None] / unit[:, :, None])
    leading = vectors[np.arange(len(time)), :, abs(values).argmax(axis=1)].real
    endemic: Flags = (live & step.infected).any(axis=1)
    prevalence = (
        np.nansum(found.area, axis=1) / time,
        *(extreme.reduce(x, axis=1) for extreme, x in ((np.fmin, found.low), (np.fmax, found.high))),
    )
    return Limits(
        np.where(shorter.any(axis=1) | (reason != 0), 0, returns),
        *(0 * reason, orbits.point, orbits.side),
        np.where(live, np.nansum(found.point, axis=1) / returns[:, None], orbits.point),
        np.where(np.nansum(found.travel, axis=1) < _AT_REST, 0, time),
        np.maximum(shot.along, shot.across) / time,
        *(endemic * prevalence[0], endemic * prevalence[1], endemic * prevalence[2]),
        sign * (shot.across < 0),
        live * leading * unit,
        shot.limits.cloud,
    )
