"""Every point's equilibria, with their stability."""

from typing import NamedTuple

import numpy as np

from .._equilibria.newton import without_traces
from .._numerics.columns import Points, firsts, join, pick, ranks
from .._spec.labels import Outcome
from .disease_free import find_dfe
from .findings import Equilibria
from .follow import follow
from .probes import directions, dominated_by_each
from .scan import LEAST_INFECTED, Scan
from .toolkit import Toolkit

_GUESSES = 12


class Roots(NamedTuple):
    """Equilibria in reduced form, in order of their owner and then their prevalence."""

    owner: np.ndarray
    state: np.ndarray
    prevalence: np.ndarray
    stability: np.ndarray
    exit: np.ndarray
    region: np.ndarray


class Landscape(NamedTuple):
    points: Points
    scale: np.ndarray
    r0: np.ndarray
    # One per point; its state is NaN where none was found.
    dfe: Roots
    # True also where a DFE with no Jacobian attracts a sector only.
    dfe_attracts: np.ndarray
    endemic: Roots
    complete: np.ndarray


def chart(kit: Toolkit, values: np.ndarray) -> Landscape:
    points, scale, guess = kit.basics(values)
    state = find_dfe(kit, points, guess)
    dfe, attracts = _judge_dfe(kit, points, state)
    found, complete = [], np.isfinite(state[0])
    for strain in kit.structure.strains:
        scan = Scan(kit, points, strain)
        found.append(scan.roots(state))
        complete &= scan.complete
    # Strains can coexist, off every curve. So can groups that a coupling of zero sets apart.
    apart = (len(kit.structure.strains) > 1) | ((values == 0).any(axis=0) & (kit.system.infected.sum() > 1))
    doubtful = np.isfinite(state[0]) & (~complete | apart)
    if doubtful.any():
        found.append(_from_guesses(kit, points, state, np.flatnonzero(doubtful), found))
    endemic = _judged(kit, points, *(np.concatenate(arrays, axis=-1) for arrays in zip(*found, strict=True)))
    return Landscape(
        points, scale, kit.outputs(state, values)[1], dfe, attracts, _distinct(endemic), complete
    )


def with_more(kit: Toolkit, land: Landscape, owner: np.ndarray, state: np.ndarray) -> Landscape:
    """Add equilibria that trajectories came upon, if they are new."""
    if not len(owner):
        return land
    return land._replace(endemic=_distinct(join([land.endemic, _judged(kit, land.points, owner, state)])))


def as_equilibria(kit: Toolkit, land: Landscape) -> Equilibria:
    count, slot = len(land.r0), np.concatenate([np.zeros_like(land.dfe.owner), ranks(land.endemic.owner) + 1])
    owner, state, prevalence, stability = (
        np.concatenate(pair, axis=-1) for pair in zip(*(r[:4] for r in (land.dfe, land.endemic)), strict=True)
    )

    def spread(values: np.ndarray, empty: float) -> np.ndarray:
        table = np.full((count, slot.max(initial=0) + 1, *values.shape[1:]), empty, values.dtype)
        table[owner, slot] = values
        return table

    in_units = (np.maximum(kit.system.expand(state), 0) * land.scale[:, owner]).T
    return Equilibria(
        spread(in_units, np.nan), spread(prevalence, np.nan), spread(stability, 0), land.r0, land.complete
    )


def _judge_dfe(kit: Toolkit, points: Points, state: np.ndarray) -> tuple[Roots, np.ndarray]:
    owner, prevalence = np.arange(state.shape[1]), 0 * state[0]
    if kit.structure.smooth:
        verdict = kit.judge(state, points)
        return Roots(owner, state, prevalence, *verdict), verdict.stability > 0
    # With no Jacobian, only trajectories can tell: from each direction, do the very few die out or take off?
    probe_owner, probes = dominated_by_each(kit.system, owner, state, 1e-25)
    fates = follow(kit, pick(points, probe_owner), probes, ceiling=100 * LEAST_INFECTED)
    outcome = fates.outcome.reshape(directions(kit.system).shape[1], len(owner))
    died, escaped = outcome == Outcome.dfe, outcome == Outcome.pending
    stability = died.all(axis=0).astype(np.int8) - escaped.any(axis=0)
    region = np.full((len(state), *state.shape), np.nan)
    return Roots(owner, state, prevalence, stability, np.ones_like(state), region), died.any(axis=0)


def _from_guesses(
    kit: Toolkit,
    points: Points,
    dfe: np.ndarray,
    which: np.ndarray,
    found: list[tuple[np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, np.ndarray]:
    system, infected = kit.system, kit.system.infected[:, None]
    random = np.random.default_rng(0).uniform(0.1, 1, (system.size, _GUESSES))
    spread = system.centre()[:, None] * random * np.where(infected, np.geomspace(1, 1e-4, _GUESSES), 1)
    spread = np.hstack([spread, system.centre()[:, None] * np.where(infected, directions(system), 1)])
    # The mean of the single strains' equilibria lies near the one that they share.
    total, number = dfe.copy(), np.ones(dfe.shape[1])
    for owner, state in found:
        np.add.at(total.T, owner, state.T)
        np.add.at(number, owner, 1)
    mean = ((total - dfe) / np.maximum(number - 1, 1))[:, which]
    owner = np.concatenate([np.repeat(which, spread.shape[1]), which])
    guesses = np.concatenate([np.tile(spread, len(which)), np.maximum(mean, 1e-6 * infected)], axis=1)
    root = kit.newton(guesses, pick(points, owner), most=30)
    good = root.converged & (root.state[system.infected].sum(axis=0) > LEAST_INFECTED)
    return owner[good], root.state[:, good]


def _judged(kit: Toolkit, points: Points, owner: np.ndarray, state: np.ndarray) -> Roots:
    feasible = kit.system.expand(state).min(axis=0) > -1e-9
    owner, state = owner[feasible], without_traces(kit.system, state[:, feasible])
    points = pick(points, owner)
    return Roots(owner, state, kit.outputs(state, points.values)[0], *kit.judge(state, points))


def _distinct(roots: Roots) -> Roots:
    """The first of each group of equal roots, sorted."""
    first = firsts(roots.owner, roots.state, 1e-6 * abs(roots.state) + 1e-13)
    order = np.lexsort((roots.prevalence, roots.owner))
    return pick(roots, order[first[order]])
