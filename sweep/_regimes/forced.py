"""What the engine reports of a forced model. Periodic solutions stand for equilibria, each as at time 0."""

import numpy as np
from jaxtyping import Complex, Float

from .._model.labels import Outcome, Regime
from .._orbits.findings import Classification, Equilibria, Reason
from .._orbits.periodic.census import Census, stability, take_census
from .._orbits.periodic.disease_free import disease_free, opened, periodic_r0
from .._orbits.periodic.return_map import Numbers, Orbits, Reasons, ReturnMap, States, stacked, take
from .._orbits.periodic.sameness import first_alike, is_endemic
from .._orbits.periodic.shooting import Limits, held, linearised
from .._system.compiled import Values

_FAILURES = (Reason.not_finite, Reason.unbounded)


def dfe(step: ReturnMap, values: Values) -> States:
    return _in_units(step, values, take(disease_free(step, values.T)[1], np.s_[:, None]))[:, 0]


def r0(step: ReturnMap, values: Values) -> Numbers:
    return _r0(step, *disease_free(step, values.T))


def floquet_exponents(step: ReturnMap, values: Values, shares: States) -> Complex[np.ndarray, "points kept"]:
    """Of the periodic solutions through these states, the leading one first."""
    least = 1e-3 * np.where(shares.any(axis=1), np.minimum(shares.max(axis=1), 1), 1)
    orbits = opened(Orbits.of(values.T, step.points(shares), least, step.model.periods(values)))
    orbits = orbits._replace(point=held(orbits.point, orbits.side))
    local = linearised(step, orbits, np.ones(len(shares), int), step.fine_rtol)
    both = np.sort(np.hstack([local.multipliers(local.live), local.multipliers(local.side != 0)]))
    found = both[:, ::-1][:, : step.size]
    return found.real / local.time[:, None] + 1j * (found.imag / local.time[:, None])


def classify(step: ReturnMap, values: Values, starts: States, final_state: bool) -> Classification:
    census = take_census(step, values.T, starts)
    solutions, ends, orbits = census.solutions, census.ends, census.orbits
    slots, signs = solutions.returns.shape[1], stability(solutions, orbits.span)
    every = stacked([solutions, ends], 1)
    firsts, each = first_alike(step, every, orbits.least), np.arange(len(signs))[:, None]
    attracts = np.zeros(firsts.shape, bool)
    point, column = np.nonzero(np.hstack([signs > 0, census.generic]) & (firsts >= 0))
    attracts[point, firsts[point, column]] = True
    endemic = is_endemic(step, every)
    oscillates = attracts & endemic & (every.returns != 1)
    free, others, cycles = (x.sum(axis=1) for x in (attracts & ~endemic, attracts & endemic, oscillates))

    infected = (starts[:, step.structure.infected] > 0).any(axis=1)
    reason = _reason(census, signs, np.flatnonzero(~infected))
    reason[(reason == Reason.none) & (free + others == 0)] = Reason.marginal
    regime = np.select(
        [np.isin(reason, _FAILURES), reason != Reason.none, others == 0, free > 0, others > 1, cycles > 0],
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
    # Starts on one attractor report the same numbers, but each keeps its own phase.
    own, first = take(ends, np.s_[:, : len(starts)]), firsts[:, slots : slots + len(starts)]
    reached = take(every, (each, np.where(first >= 0, first, slots + np.arange(len(starts)))))
    outcome = np.select(
        [
            ~infected | (first >= 0) & ~is_endemic(step, own),
            np.isin(own.reason, _FAILURES),
            first < 0,
            own.returns == 1,
        ],
        [Outcome.dfe, Outcome.failed, Outcome.undecided, Outcome.endemic],
        Outcome.oscillating,
    )
    summary = [
        np.where(reason == Reason.none, x, np.nan)
        for x in (
            np.fmax.reduce(np.where(attracts, every.mean, np.nan), axis=1),
            ((outcome == Outcome.dfe) & infected).sum(axis=1) / infected.sum(dtype=float),
            free + others,
            cycles,
            np.fmin.reduce(np.where(oscillates, every.low, np.nan), axis=1),
            np.fmax.reduce(np.where(oscillates, every.high, np.nan), axis=1),
        )
    ]
    return Classification(
        _equilibria(step, values, census),
        *(regime.astype(np.uint8), reason, summary[0], summary[1], summary[2], summary[3]),
        np.stack(summary[4:], axis=1),
        *(outcome.astype(np.uint8), own.reason * infected, np.where(infected, reached.mean, 0)),
        _in_units(step, values, own) if final_state else None,
        *(reached.period, reached.exponent),
    )


def _reason(census: Census, signs: np.ndarray, uninfected: np.ndarray) -> Reasons:
    reason = np.delete(census.ends.reason, uninfected, axis=1).max(axis=1, initial=0)
    present, doubtful = census.solutions.returns > 0, reason <= Reason.out_of_steps
    reason[doubtful & (present & (signs == 0)).any(axis=1)] = Reason.marginal
    reason[doubtful & ~present[:, 0]] = Reason.no_dfe
    return reason


def _equilibria(step: ReturnMap, values: Values, census: Census) -> Equilibria:
    solutions = census.solutions
    shown = is_endemic(step, solutions)
    key = np.where(shown, solutions.mean, np.inf)
    shown[:, 0], key[:, 0] = solutions.returns[:, 0] > 0, -np.inf
    at = (
        np.arange(len(key))[:, None],
        np.argsort(key, axis=1, kind="stable")[:, : 1 + shown[:, 1:].sum(axis=1).max(initial=0)],
    )
    ordered, shown = take(solutions, at), shown[at]
    return Equilibria(
        np.where(shown[..., None], _in_units(step, values, ordered), np.nan),
        np.where(shown, ordered.mean, np.nan),
        stability(ordered, census.orbits.span) * shown,
        _r0(step, census.orbits, take(solutions, np.s_[:, 0])),
        census.complete,
    )


def _r0(step: ReturnMap, orbits: Orbits, found: Limits) -> Numbers:
    model = step.model.equations.model
    if model.r0 is not None:
        return step.each("r0", step.model.field.given_r0, orbits.params)
    return (
        np.full(len(orbits.span), np.nan)
        if model.new_infections is None
        else periodic_r0(step, orbits, found)
    )


def _in_units(step: ReturnMap, values: Values, limits: Limits) -> Float[np.ndarray, "points columns n"]:
    states = np.maximum(step.shares(limits.point, limits.side), 0) * step.model.scales(values).T[:, None]
    return np.where((limits.returns != 0)[..., None] & step.structure.active, states, np.nan)
