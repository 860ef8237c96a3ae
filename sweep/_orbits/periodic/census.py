"""A forced model's periodic solutions, and where its starts and probes end, by point and column."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._system.coordinates import ABSENT
from .disease_free import disease_free, onto_simplices, opened
from .return_map import Flags, OrbitPoints, Orbits, OrbitStates, ReturnMap, put, stacked, take
from .sameness import face_of, first_alike, is_endemic
from .settling import settle
from .shooting import APERIODIC, MARGINAL, Limits, shoot

# How far from a solution a probe starts, and the share of an invader in it.
_NUDGE, _INVADER = 0.01, 1e-3
# Where to look for a solution between two others.
_BETWEEN = (0.5, 0.85, 0.15, 1e-2, 1e-3, 1e-5)
# Troughs to start from, in e-folds, where a period shrinks a disturbance by fewer e-folds than this.
_DEPTHS, _WEAK_DAMPING = (0.7, 1.2, 1.8, 2.5, 3.3, 4.2, 5.5, 7.0), 0.3


class PeriodicCensus(NamedTuple):
    # On the disease-free solution.
    orbits: Orbits
    # That one, and then the others that have the forcing's period.
    solutions: Limits
    # Whether their indices sum to 1, as they do when none is missing.
    complete: Flags
    # Of the starts, and then the probes.
    ends: Limits
    # Whether an orbit began off every face, so that its end attracts in the whole model.
    generic: Bool[np.ndarray, "points columns"]


def stability(limits: Limits, span: np.ndarray) -> np.ndarray:
    growth = np.nan_to_num(limits.exponent * span[:, None]) * (limits.returns > 0)
    return np.where(abs(growth) > MARGINAL, -np.sign(growth), 0).astype(np.int8)


def lacks_dfe(step: ReturnMap, solutions: Limits) -> Flags:
    """Though there should be one."""
    return (solutions.returns[:, 0] <= 0) & ~step.structure.imported.any()


def take_census(
    step: ReturnMap, params: Float[np.ndarray, "points params"], starts: Float[np.ndarray, "starts n"]
) -> PeriodicCensus:
    orbits, dfe = disease_free(step, params)
    solutions = take(dfe, np.s_[:, None])
    given = np.broadcast_to(step.points(starts), (len(params), len(starts), step.size))
    points = np.concatenate([given, _probes(step, orbits, solutions), _spread(step, orbits)], axis=1)
    ends = _followed(step, orbits, points)
    distinct = _distinct(step, orbits, ends)
    solutions = _solved(step, orbits, solutions, distinct.centre, face_of(distinct))
    if len(lost := np.flatnonzero(~_adds_up(step, solutions))):
        known = stacked([take(solutions, lost), take(distinct, lost)], 1)
        seeds, sides = np.full((2, len(params), *(shape := _between(step, known))[0].shape[1:]), np.nan)
        seeds[lost], sides[lost] = shape
        solutions = _solved(step, orbits, solutions, seeds, sides)
    others = take(solutions, np.s_[:, 1:])
    probes = np.concatenate([_probes(step, orbits, others), _troughs(step, orbits, others, distinct)], axis=1)
    ends = stacked([ends, _followed(step, orbits, probes)], 1)
    generic = np.asarray((abs(np.concatenate([points, probes], axis=1)) < -ABSENT / 2).all(axis=2))
    # Chaos beside another attractor is often a long transient on the way to it.
    cyclic = np.hstack([generic & (ends.returns > 0), stability(solutions, orbits.span) > 0])
    at = np.nonzero((ends.returns == APERIODIC) & cyclic.any(axis=1, keepdims=True))
    put(ends, at, settle(step, _free(take(orbits, at[0]), ends.point[at]), patient=True))
    return PeriodicCensus(orbits, solutions, _adds_up(step, solutions), ends, generic)


def _free(orbits: Orbits, point: OrbitPoints) -> Orbits:
    return orbits._replace(point=point, side=np.zeros_like(point))


def _followed(step: ReturnMap, orbits: Orbits, points: OrbitPoints) -> Limits:
    """Those that are not NaN."""
    ends, at = Limits.none(points.shape[:2], step.size), np.nonzero(np.isfinite(points).all(axis=2))
    put(ends, at, settle(step, _free(take(orbits, at[0]), points[at])))
    return ends


def _solved(step: ReturnMap, orbits: Orbits, known: Limits, seeds: OrbitPoints, sides: OrbitPoints) -> Limits:
    found, at = Limits.none(seeds.shape[:2], step.size), np.nonzero(np.isfinite(seeds).all(axis=2))
    guesses = opened(take(orbits, at[0])._replace(point=seeds[at], side=sides[at]))
    put(found, at, shoot(step, guesses, np.ones(len(at[0]), int), 20).limits)
    return _distinct(step, orbits, stacked([known, found], 1), kept=1)


def _distinct(step: ReturnMap, orbits: Orbits, limits: Limits, kept: int = 0) -> Limits:
    """Each once, moved to the front. The first `kept` columns stay even if empty."""
    columns = np.arange(limits.returns.shape[1])
    first = (first_alike(step, limits, orbits.least) == columns) | (columns < kept)
    order = np.argsort(~first, axis=1, kind="stable")[:, : first.sum(axis=1).max(initial=1)]
    at = np.arange(len(first))[:, None], order
    result, spare = take(limits, at), ~first[at]
    put(result, spare, Limits.none((spare.sum(),), step.size))
    return result


def _adds_up(step: ReturnMap, solutions: Limits) -> Flags:
    total = np.where(solutions.returns == 1, solutions.signed_index, 0).sum(axis=1)
    return ~lacks_dfe(step, solutions) & ((total == 1) | step.structure.has_dfe_continuum)


def _spread(step: ReturnMap, orbits: Orbits) -> OrbitPoints:
    """A start on each face that holds infection, and one that is mostly infected, at the hosts' own size."""
    structure = step.structure
    faces = structure.faces[(structure.faces & structure.infected).any(axis=1)]
    faces = faces[(faces >= structure.imported).all(axis=1)]
    uneven = 1 + 0.3 * np.cos(np.arange(len(structure.active)))
    shares = uneven * np.vstack(
        [faces * np.where(structure.infected, 0.02, 0.4), np.where(structure.infected, 2, 0.4)]
    )
    size = np.minimum(1e3 * orbits.least, 1)[:, None, None]
    return step.points(onto_simplices(step, np.where(np.isfinite(structure.ceiling), shares, size * shares)))


def _probes(step: ReturnMap, orbits: Orbits, solutions: Limits) -> OrbitPoints:
    """Just off each unstable solution. One side will do, unless it is a saddle between two basins."""
    side, unstable = solutions.side, stability(solutions, orbits.span) < 0
    least = np.log(_INVADER * orbits.least)[:, None, None]
    largest = np.where(side < 0, solutions.point, -np.inf).max(axis=2, keepdims=True)
    base = np.where(side < 0, solutions.point - largest + least, np.where(side > 0, -least, solutions.point))
    offset = _NUDGE * solutions.exit * (solutions.signed_index != 0)[..., None]
    probes = [
        np.where(wanted[..., None], np.where(step.logged, base + nudge, abs(base + nudge)), np.nan)
        for nudge, wanted in ((offset, unstable), (-offset, unstable & (solutions.signed_index < 0)))
    ]
    return np.concatenate(probes, axis=1)


def _troughs(step: ReturnMap, orbits: Orbits, solutions: Limits, known: Limits) -> OrbitPoints:
    """A weakly damped endemic solution, with fewer and fewer infected: its subharmonics lie around it."""
    rings = is_endemic(step, solutions) & ~solutions.side.any(axis=2)
    damping = -solutions.exponent * orbits.span[:, None]
    # Where another attractor is known already, one more would not change the regime.
    rings &= (
        (damping > 0) & (damping < _WEAK_DAMPING) & np.isin(known.returns, (0, 1)).all(axis=1, keepdims=True)
    )
    centres = np.where(rings[..., None], solutions.point, np.nan)[:, rings.any(axis=0)]
    return np.concatenate([centres - depth * (step.infected & step.logged) for depth in _DEPTHS], axis=1)


def _between(step: ReturnMap, known: Limits) -> tuple[OrbitPoints, OrbitPoints]:
    """Seeds on the lines from each endemic limit set to those before it."""
    shares: OrbitStates = step.shares(known.centre, face_of(known))
    shares[known.returns == 0] = np.nan
    later, earlier = np.tril_indices(shares.shape[1], -1)
    ends = np.where(is_endemic(step, known)[..., None], shares, np.nan)[:, later], shares[:, earlier]
    seeds = step.points(np.concatenate([part * ends[0] + (1 - part) * ends[1] for part in _BETWEEN], axis=1))
    return seeds, np.zeros_like(seeds)
