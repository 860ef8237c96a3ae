"""What the engine reports of a forced model. Periodic solutions stand for equilibria, each as at time 0."""

import jax
import numpy as np
from jaxtyping import Complex, Float, UInt8

from .._backend.tables import Extent
from .._model.labels import Outcome, Reason
from .._numerics.linalg import Flag
from .._orbits.findings import Classification, Equilibria
from .._orbits.periodic.census import PeriodicCensus, lacks_dfe, stability, take_census
from .._orbits.periodic.disease_free import disease_free, opened, periodic_r0
from .._orbits.periodic.return_map import (
    Flags,
    Numbers,
    Orbits,
    OrbitStates,
    Reasons,
    ReturnMap,
    stacked,
    take,
)
from .._orbits.periodic.sameness import first_alike, is_endemic
from .._orbits.periodic.shooting import Limits, held, linearised
from .._system.compiled import Values
from .labels import Candidates, Code, Labels, label, outcome_at, outcome_of

_USUAL_ATTRACTORS = 16


def dfe(step: ReturnMap, values: Values) -> OrbitStates:
    return _in_units(step, values, take(disease_free(step, values.T)[1], np.s_[:, None]))[:, 0]


def r0(step: ReturnMap, values: Values) -> Numbers:
    return _r0(step, *disease_free(step, values.T))


def floquet_exponents(
    step: ReturnMap, values: Values, shares: OrbitStates
) -> Complex[np.ndarray, "points kept"]:
    """Of the periodic solutions through these states, the leading one first."""
    least = 1e-3 * np.where(shares.any(axis=1), np.minimum(shares.max(axis=1), 1), 1)
    orbits = opened(Orbits.of(values.T, step.points(shares), least, step.model.periods(values)))
    orbits = orbits._replace(point=held(orbits.point, orbits.side))
    local = linearised(step, orbits, np.ones(len(shares), int), step.fine_rtol)
    both = np.sort(np.hstack([local.multipliers(local.live), local.multipliers(local.side != 0)]))
    found = both[:, ::-1][:, : step.size]
    return found.real / local.time[:, None] + 1j * (found.imag / local.time[:, None])


def classify(step: ReturnMap, values: Values, starts: OrbitStates, final_state: bool) -> Classification:
    census = take_census(step, values.T, starts)
    solutions, ends, orbits = census.solutions, census.ends, census.orbits
    slots, signs = solutions.returns.shape[1], stability(solutions, orbits.span)
    every = stacked([solutions, ends], 1)
    firsts, each = first_alike(step, every, orbits.least), np.arange(len(signs))[:, None]
    attracts = np.zeros(firsts.shape, bool)
    point, column = np.nonzero(np.hstack([signs > 0, census.generic]) & (firsts >= 0))
    attracts[point, firsts[point, column]] = True
    endemic = is_endemic(step, every)
    infected = np.asarray((starts[:, step.structure.infected] > 0).any(axis=1))
    # Starts on one attractor report the same numbers, but each keeps its own phase.
    own, first = take(ends, np.s_[:, : len(starts)]), firsts[:, slots : slots + len(starts)]
    reached = take(every, (each, np.where(first >= 0, first, slots + np.arange(len(starts)))))
    candidates = Candidates._make((attracts, endemic, every.returns != 1, every.mean, every.low, every.high))
    outcome = _outcomes(step, infected, first >= 0, own)
    basin_dfe = ((outcome == Outcome.dfe) & infected).sum(axis=1) / infected.sum(dtype=float)
    labels = _labels(step, candidates, _reason(step, census, signs, np.flatnonzero(~infected)), basin_dfe)
    highest = take(every, (each[:, 0], np.where(attracts, every.mean, -np.inf).argmax(axis=1)))
    present = step.shares(highest.point, highest.side) > 0
    return Classification(
        equilibria=_equilibria(step, values, census),
        **labels.stored(),
        present=step.model.columns(f"face/{step.structure.key}", step.structure.least_face)(present.T).T,
        outcome=outcome,
        outcome_reason=own.reason * infected,
        final_prevalence=np.where(infected, reached.mean, 0),
        final_state=_in_units(step, values, own) if final_state else None,
        period=reached.period,
        lyapunov=reached.exponent,
    )


def _labels(step: ReturnMap, candidates: Candidates, reason: Reasons, basin_dfe: Numbers) -> Labels:
    # The attractors go first, and a few widths serve every count of them.
    attracts = np.asarray(candidates.attracts)
    width = Extent.holding(attracts.sum(axis=1).max(initial=0), _USUAL_ATTRACTORS).capacity
    order = np.argsort(~attracts, axis=1, kind="stable")[:, :width]
    padding = (0, width - order.shape[1]), (0, 0)
    columns = Candidates._make(
        np.pad(np.take_along_axis(np.asarray(x), order, 1).T, padding) for x in candidates
    )
    return jax.tree.map(np.transpose, step.model.columns("labels", label)(columns, reason, basin_dfe))


def _outcomes(
    step: ReturnMap, infected: Flags, has_ended: Flags, ends: Limits
) -> UInt8[np.ndarray, "points starts"]:
    def one(infected: Flag, has_ended: Flag, endemic: Flag, oscillates: Flag, reason: Code) -> Code:
        return outcome_of(infected, has_ended, outcome_at(endemic, oscillates), reason)

    given = np.broadcast_arrays(infected, has_ended, is_endemic(step, ends), ends.returns != 1, ends.reason)
    return step.model.columns("outcome", one)(*map(np.ravel, given)).reshape(has_ended.shape)


def _reason(step: ReturnMap, census: PeriodicCensus, signs: np.ndarray, uninfected: np.ndarray) -> Reasons:
    reason = np.delete(census.ends.reason, uninfected, axis=1).max(axis=1, initial=0)
    present, doubtful = census.solutions.returns > 0, reason <= Reason.out_of_steps
    reason[doubtful & (present & (signs == 0)).any(axis=1)] = Reason.marginal
    reason[doubtful & lacks_dfe(step, census.solutions)] = Reason.no_dfe
    return reason


def _equilibria(step: ReturnMap, values: Values, census: PeriodicCensus) -> Equilibria:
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
    if model.r0 is not None and not step.structure.imported.any():
        return step.each("r0", step.model.field.given_r0, orbits.params)
    return (
        np.full(len(orbits.span), np.nan)
        if model.new_infections is None
        else periodic_r0(step, orbits, found)
    )


def _in_units(step: ReturnMap, values: Values, limits: Limits) -> Float[np.ndarray, "points columns n"]:
    states = np.maximum(step.shares(limits.point, limits.side), 0) * step.model.scales(values).T[:, None]
    return np.where((limits.returns != 0)[..., None] & step.structure.active, states, np.nan)
