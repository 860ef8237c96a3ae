"""The disease-free periodic solution of a forced model, and its R0 (Wang and Zhao, 2008)."""

from functools import partial

import numpy as np
from jaxtyping import Float

from ..._equilibria.seeds import disease_free_seeds
from ..._system.coordinates import ABSENT
from .program import PINNED
from .return_map import Flags, Numbers, Orbits, OrbitStates, ReturnMap, is_absent, is_live, put, take
from .settling import settle
from .shooting import Limits, linearised, shoot

# Below this share of the largest disease-free state, a state's error counts as absolute.
_LEAST = 1e-3
# Beyond this weight on the new infections, R0 is 0.
_HEAVIEST = 1e14
R0_WITHIN = 1e-8


def disease_free(step: ReturnMap, params: Float[np.ndarray, "points params"]) -> tuple[Orbits, Limits]:
    """The one that the uninfected settle on, with its stability to infection, and an orbit on it.

    Imports leave none.
    """
    structure, count = step.structure, len(params)
    orbits = Orbits.of(
        params, step.points(_guess(step, params)), np.full(count, 1e-9), step.model.periods(params.T)
    )
    shot = shoot(step, orbits._replace(least=_LEAST * np.ones(count)), np.ones(count, int), 12)
    found, again = shot.limits, np.flatnonzero((shot.limits.returns == 0) | (shot.along > 0))
    # Hosts with an Allee effect die out from too few.
    for level in (1, 1e3)[: 1 if structure.linear_without_infected else 2]:
        start = step.points(onto_simplices(step, level * _guess(step, params[again])))
        ends = settle(step, take(orbits, again)._replace(point=start, least=_LEAST * np.ones(len(again))))
        better = (ends.returns > 0) | (level == 1)
        put(found, again[better], take(ends, better))
        again = again[(ends.returns <= 0) | (ends.side < 0).any(axis=1)]
    largest = np.nan_to_num(step.shares(found.point, found.side)).max(axis=1)
    orbits = orbits._replace(least=_LEAST * np.where(largest > 1e-30, np.minimum(largest, 1), 1))
    if structure.imported.any():
        return orbits, Limits.none((count,), step.size)
    at = np.flatnonzero(_has_jacobian(step, found))
    # Where the hosts vanish too, the infected are still few beside them.
    point = np.where(step.infected, 2 * PINNED, found.point)
    orbits = opened(orbits._replace(point=point, side=np.where(step.infected, -1.0, found.side)))
    found.returns[found.returns < 0] = 0
    put(found, at, shoot(step, take(orbits, at), found.returns[at], 4).limits)
    return orbits._replace(point=found.point.copy()), found


def _has_jacobian(step: ReturnMap, found: Limits) -> Flags:
    """Not where the hosts die out, if the rates divide by their total."""
    extinct = ((found.side < 0) | (found.point < ABSENT / 2)).all(axis=1) & ~step.infected.all()
    return (found.returns > 0) & ~(extinct & (not step.structure.smooth_faces))


def opened(orbits: Orbits) -> Orbits:
    """With the absent states made negligible instead, so that multipliers show whether they can invade."""
    side = np.where(is_absent(orbits.point), np.sign(orbits.point), orbits.side)
    return orbits._replace(point=np.where(is_absent(orbits.point), -side * PINNED, orbits.point), side=side)


def onto_simplices(step: ReturnMap, shares: OrbitStates) -> OrbitStates:
    shares = np.where(
        np.isfinite(step.structure.ceiling), np.minimum(shares, 0.9 * step.structure.ceiling), shares
    )
    for rows in step.model.equations.simplices:
        shares[..., rows] /= shares[..., rows].sum(axis=-1, keepdims=True)
    return shares


def _guess(step: ReturnMap, params: Float[np.ndarray, "points params"]) -> OrbitStates:
    structure = step.structure
    if structure.has_dfe_continuum or step.model.equations.model.dfe is not None:
        return step.each("seeds", partial(disease_free_seeds, step.variant.equations), params)[:, 0]
    healthy = structure.faces[~(structure.faces & structure.infected).any(axis=1)].any(axis=0)
    return onto_simplices(step, np.tile(0.77 * healthy, (len(params), 1)))


def periodic_r0(step: ReturnMap, orbits: Orbits, found: Limits) -> Numbers:
    """What the new infections must be divided by for the infected to neither grow nor fall over a period.

    The secant method finds it, kept within a bracket once there is one.
    """
    r0, at = np.full(len(orbits.span), np.nan), np.flatnonzero(_has_jacobian(step, found))
    # The other absent states are not there to be infected.
    alone = (
        ~step.infected & ~is_live(orbits.point, orbits.side) & ~(found.side < 0).all(axis=1, keepdims=True)
    )
    orbits = orbits._replace(
        point=np.where(alone, -orbits.side * ABSENT, orbits.point), side=orbits.side * ~alone
    )

    def growth(weight: Numbers) -> Numbers:
        local = linearised(
            step, take(orbits, at)._replace(weight=weight), found.returns[at], step.fine_rtol / 10
        )
        rate = local.multipliers(np.tile(step.infected, (len(at), 1)))[:, 0].real
        return np.where(np.isfinite(local.time), rate, np.nan)

    old, low, high = np.ones(len(at)), np.zeros(len(at)), np.full(len(at), np.inf)
    old_miss = growth(old)
    new = np.where(old_miss > 0, 0.5, 2.0)
    for _ in range(80):
        if not len(at):
            break
        miss = growth(new)
        for weight, rate in ((old, old_miss), (new, miss)):
            low, high = (
                np.where(rate < 0, np.maximum(low, weight), low),
                np.where(rate > 0, np.minimum(high, weight), high),
            )
        secant = new - miss * (new - old) / (miss - old_miss)
        done = (abs(secant - new) < R0_WITHIN * new) | (high - low < R0_WITHIN * low)
        r0[at[done]] = 1 / np.clip(np.nan_to_num(secant), low, high)[done]
        r0[at[low > _HEAVIEST]] = 0
        inside = (secant > np.maximum(low, new / 30)) & (secant < np.minimum(high, 30 * new))
        safe = np.where(low == 0, high / 30, np.where(np.isinf(high), 30 * low, np.sqrt(low * high)))
        going = ~done & (low <= _HEAVIEST) & (high > 1 / _HEAVIEST) & np.isfinite(miss)
        at, old, old_miss, new, low, high = take(
            (at, new, miss, np.where(inside, secant, safe), low, high), going
        )
    return r0
