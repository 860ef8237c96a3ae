"""From equilibria and trajectories to each point's regime."""

from typing import NamedTuple

import numpy as np

from .._numerics.columns import firsts, join, pick
from .._spec.labels import Outcome, Regime
from . import probes
from .findings import Classification, Reason
from .follow import Fates, follow
from .roots import Landscape, Roots, as_equilibria, chart, with_more
from .scan import LEAST_INFECTED
from .sprint import UNSETTLED, as_targets, shrunk_to_exclude, sprint
from .toolkit import Toolkit


class Ends(NamedTuple):
    """Every trajectory's end: the starts, point by point, and then the probes."""

    owner: np.ndarray
    outcome: np.ndarray
    reason: np.ndarray
    prevalence: np.ndarray
    state: np.ndarray | None
    # The few that took the careful path, and what it found.
    followed: np.ndarray
    fates: Fates


def classify(kit: Toolkit, values: np.ndarray, shares: np.ndarray, final_state: bool) -> Classification:
    land, system = chart(kit, values), kit.system
    count, starts = values.shape[1], shares[system.kept]
    probe_owner, probe_states = _probes(kit, land)
    owner = np.concatenate([np.repeat(np.arange(count), starts.shape[1]), probe_owner])
    ends = _ends(
        kit, land, owner, np.concatenate([np.tile(starts.T, (count, 1)), probe_states.T]), final_state
    )
    met = ends.fates.outcome == Outcome.endemic
    land = with_more(kit, land, owner[ends.followed[met]], ends.fates.state[:, met])

    def of_starts(array: np.ndarray) -> np.ndarray:
        return array[: count * starts.shape[1]].reshape(count, starts.shape[1], *array.shape[1:])

    empty = ~starts[system.infected].any(axis=0)
    for array, value in ((ends.outcome, Outcome.dfe), (ends.reason, Reason.none), (ends.prevalence, 0)):
        of_starts(array)[:, empty] = value
    regime, reason, summary = _regimes(land, ends)
    outcome = of_starts(ends.outcome)
    basin = (outcome[:, ~empty] == Outcome.dfe).sum(axis=1) / np.float64((~empty).sum())
    prevalence, basin, attractors, cycles, low, high = (
        np.where(reason == Reason.none, x, np.nan) for x in (summary[0], basin, *summary[1:])
    )
    states = None
    if ends.state is not None:
        states = of_starts((np.maximum(system.expand(ends.state), 0) * land.scale[:, owner]).T)
    return Classification(
        as_equilibria(kit, land),
        *(regime, reason, prevalence, basin, attractors, cycles, np.stack([low, high], axis=1)),
        *(outcome, of_starts(ends.reason), of_starts(ends.prevalence), states),
    )


def _probes(kit: Toolkit, land: Landscape) -> tuple[np.ndarray, np.ndarray]:
    system, endemic = kit.system, land.endemic
    total, nearest = endemic.state[system.infected].sum(axis=0), np.full(len(land.r0), np.inf)
    np.minimum.at(nearest, endemic.owner, total)
    dfe = pick(land.dfe, (land.dfe.stability <= 0) & np.isfinite(land.dfe.prevalence))
    if kit.structure.smooth:
        owner, states = dfe.owner, probes.beside_dfe(system, dfe.state, dfe.exit, nearest[dfe.owner])
    else:
        owner, states = probes.dominated_by_each(
            system, dfe.owner, dfe.state, 1e-4 * np.minimum(nearest[dfe.owner], 0.01)
        )
    steps = np.where(np.diff(endemic.owner) == 0, abs(np.diff(total)), np.inf)
    gap = np.minimum(np.append(steps, np.inf), np.append(np.inf, steps))[: len(total)] / total
    unstable = endemic.stability < 0
    sides = probes.either_side(system, endemic.state[:, unstable], endemic.exit[:, unstable], gap[unstable])
    return np.concatenate([owner, np.tile(endemic.owner[unstable], 2)]), np.concatenate(
        [states, sides], axis=1
    )


def _ends(kit: Toolkit, land: Landscape, owner: np.ndarray, states: np.ndarray, final_state: bool) -> Ends:
    every = join([land.dfe, land.endemic])
    capturing = np.flatnonzero(np.isfinite(every.region).all(axis=(0, 1)))
    capturing = capturing[np.argsort(every.owner[capturing], kind="stable")]
    stable, count = pick(every, capturing), len(land.r0)
    no_region = (land.dfe.stability == 0) | (land.dfe_attracts & np.isnan(land.dfe.region[0, 0]))
    targets, index = as_targets(count, stable.owner, stable.state, stable.region, no_region * LEAST_INFECTED)
    targets = shrunk_to_exclude(targets, every.owner, every.state)
    slot, last = sprint(kit, land.points, targets, owner, states, kit.solver.precision)
    followed = np.flatnonzero(slot == UNSETTLED)
    last = last[followed].astype(float)
    if kit.solver.precision != "float64" and len(followed):
        # Whatever single precision left in doubt starts again in double.
        slot[followed], last = sprint(kit, land.points, targets, owner[followed], states[followed], "float64")
        followed, last = followed[slot[followed] == UNSETTLED], last[slot[followed] == UNSETTLED]
    fates = follow(kit, pick(land.points, owner[followed]), last.T)
    # The last entry is a placeholder, which the careful path's findings replace.
    reached = np.append(index, np.full((1, count), -1), axis=0).T.ravel()[(UNSETTLED + 1) * owner + slot]
    outcome = np.append(np.where(capturing < count, Outcome.dfe, Outcome.endemic), 0).astype(np.uint8)[
        reached
    ]
    prevalence, reason = np.append(stable.prevalence, np.nan)[reached], np.zeros_like(outcome)
    outcome[followed], reason[followed] = fates.outcome, fates.reason
    prevalence[followed] = _prevalence(kit, land.points.values[:, owner[followed]], fates)
    state = None
    if final_state:
        state = np.append(stable.state, np.zeros((kit.system.size, 1)), axis=1)[:, reached]
        state[:, followed] = fates.state
    return Ends(owner, outcome, reason, prevalence, state, followed, fates)


def _prevalence(kit: Toolkit, values: np.ndarray, fates: Fates) -> np.ndarray:
    resting = fates.outcome == Outcome.endemic
    prevalence = np.where(fates.outcome == Outcome.dfe, 0, fates.cycle[0])
    if resting.any():
        prevalence[resting] = kit.outputs(fates.state[:, resting], values[:, resting])[0]
    return prevalence


def _regimes(land: Landscape, ends: Ends) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The regime, the reason for none, and the prevalence, attractors, cycles and their extremes."""
    count, owner = len(land.r0), ends.owner[ends.followed]
    outcome = np.where(ends.fates.telling, ends.outcome[ends.followed], Outcome.pending)
    dfe = land.dfe_attracts.copy()
    dfe[owner[outcome == Outcome.dfe]] = True
    stable: Roots = pick(land.endemic, land.endemic.stability > 0)
    cycling = outcome == Outcome.oscillating
    cycle_owner, cycle = _distinct_cycles(owner[cycling], pick(ends.fates, cycling))
    cycles = np.bincount(cycle_owner, minlength=count)
    others = np.bincount(stable.owner, minlength=count) + cycles
    prevalence, low, high = np.where(dfe, 0, np.nan), np.full(count, np.nan), np.full(count, np.nan)
    np.fmax.at(prevalence, np.append(stable.owner, cycle_owner), np.append(stable.prevalence, cycle[0]))
    np.fmin.at(low, cycle_owner, cycle[1])
    np.fmax.at(high, cycle_owner, cycle[2])
    reason = np.zeros(count, np.uint8)
    reason[land.endemic.owner[land.endemic.stability == 0]] = Reason.marginal
    np.maximum.at(reason, owner, ends.reason[ends.followed])
    reason[(reason == Reason.none) & ~dfe & (others == 0)] = Reason.marginal
    # An endemic state with a small basin may lie on the part of the curve that was not searched.
    unsearched = ~land.complete & (land.dfe.stability > 0) & (others == 0)
    reason[(reason == Reason.none) & unsearched] = Reason.lost_curve
    failed = np.isin(reason, (Reason.not_finite, Reason.unbounded))
    reason[np.isnan(land.dfe.prevalence) & ~failed] = Reason.no_dfe
    regime = np.select(
        [failed, reason != Reason.none, others == 0, dfe, others > 1, cycles > 0],
        [
            Regime.failed,
            Regime.undecided,
            Regime.dfe,
            Regime.bistable,
            Regime.multi_endemic,
            Regime.oscillatory,
        ],
        Regime.endemic,
    )
    return regime.astype(np.uint8), reason, [prevalence, dfe + others, cycles, low, high]


def _distinct_cycles(owner: np.ndarray, fates: Fates) -> tuple[np.ndarray, np.ndarray]:
    """Cycles are one if their mean prevalence and the extremes of every state agree."""
    mean, (low, high) = fates.cycle[:1], fates.extremes
    slack = 0.05 * (high - low) + 1e-6 * high.max(axis=0)
    first = firsts(owner, np.concatenate([mean, low, high]), np.concatenate([0.01 * abs(mean), slack, slack]))
    return owner[first], fates.cycle[:, first]
