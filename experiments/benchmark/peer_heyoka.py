"""heyoka's batch mode: a Taylor method, a SIMD lane per trajectory. It has no method for stiff problems."""

from collections.abc import Iterator
from functools import partial

import heyoka
import numpy as np
from problem import ATOL, MAX_STEPS, RTOL, Generated, Problem, Solve, is_steady

FIRST_STRETCH, GROWTH, STRETCHES = 50.0, 2.0, 20
# On a stiff problem stability sets its steps: it needs many, and a loose tolerance never lets it settle.
STIFF_TOLERANCE, STIFF_STEPS = 1e-11, 200_000


def variants(problem: Problem) -> Iterator[tuple[str, Solve]]:
    y = [heyoka.make_vars(f"y{at}") for at in range(len(problem.infected))]
    p = [heyoka.par[at] for at in range(problem.timed[0].shape[1])]
    system = list(zip(y, problem.function("rhs")(y, p), strict=True))
    # Its one tolerance is absolute for states below 1, so it is tried at each of the other peers' two.
    for tolerance in (STIFF_TOLERANCE,) if problem.stiff else (RTOL, ATOL):
        for lanes in (2 * heyoka.recommended_simd_size(), 4 * heyoka.recommended_simd_size()):
            state = np.zeros((len(y), lanes))
            if problem.peaked is not None:
                yield f"tol {tolerance:g}, {lanes} lanes", _Outbreaks(system, state, tolerance, problem)
                continue
            integrator = heyoka.taylor_adaptive_batch(system, state, tol=tolerance, fast_math=True)
            yield (
                f"tol {tolerance:g}, {lanes} lanes",
                partial(_solve, integrator, problem, problem.function("rhs")),
            )


class _Outbreaks:
    """An event notes the state's height whenever it stops rising."""

    def __init__(
        self,
        system: list[tuple[heyoka.expression, heyoka.expression]],
        state: np.ndarray,
        tolerance: float,
        problem: Problem,
    ) -> None:
        row = self._row = problem.peaked or 0
        peaks = self._peaks = np.zeros((2, state.shape[1]))
        self._horizon = problem.horizon

        # heyoka copies a callback, but not what a function closes over.
        def note(integrator: heyoka.taylor_adaptive_batch_dbl, t: float, direction: int, lane: int) -> None:
            # Once the outbreak is over, rounding errors turn too.
            if not peaks[0, lane]:
                peaks[0, lane], peaks[1, lane] = integrator.update_d_output(t)[row, lane], t

        event = heyoka.nt_event_batch(system[row][1], note, direction=heyoka.event_direction.negative)
        self._integrator = heyoka.taylor_adaptive_batch(
            system, state, tol=tolerance, fast_math=True, nt_events=[event]
        )

    def __call__(self, p: np.ndarray, y: np.ndarray) -> np.ndarray:
        integrator, count = self._integrator, len(y)
        state, parameters = integrator.state, integrator.pars
        p, y = _in_batches(p, integrator.batch_size), _in_batches(y, integrator.batch_size)
        peaks, last = np.empty((2, *y[:, 0].shape)), np.empty_like(y)
        for batch in range(len(y)):
            state[:], parameters[:], self._peaks[:] = y[batch], p[batch], 0
            integrator.set_time(0.0)
            integrator.propagate_until(self._horizon, max_steps=MAX_STEPS)
            peaks[:, batch], last[batch] = self._peaks, state
        heights, times = peaks
        for ends, t in ((y[:, self._row], 0), (last[:, self._row], self._horizon)):
            heights, times = np.maximum(heights, ends), np.where(ends > heights, t, times)
        return np.column_stack([heights.ravel(), times.ravel(), last[:, -1].ravel()])[:count]


def _in_batches(rows: np.ndarray, lanes: int) -> np.ndarray:
    padded = np.pad(rows, ((0, -len(rows) % lanes), (0, 0)), "edge")
    return padded.reshape(-1, lanes, rows.shape[1]).transpose(0, 2, 1).copy()


def _solve(
    integrator: heyoka.taylor_adaptive_batch_dbl,
    problem: Problem,
    rhs: Generated,
    p: np.ndarray,
    y: np.ndarray,
) -> np.ndarray:
    steps = STIFF_STEPS if problem.stiff else MAX_STEPS
    if problem.horizon:
        return _advance(integrator, p, y, problem.horizon, steps)
    # An event would halt the whole batch. Instead, those still moving are repacked after each stretch.
    final, moving = np.full_like(y, np.nan), np.arange(len(y))
    for stretch in range(STRETCHES):
        y = _advance(integrator, p, y, FIRST_STRETCH * GROWTH**stretch, steps)
        steady = is_steady(rhs(y.T, p.T), y.T)
        final[moving[steady]] = y[steady]
        going = ~steady & np.isfinite(y).all(axis=1)
        moving, p, y = moving[going], p[going], y[going]
        if not len(moving):
            break
    return final


def _advance(
    integrator: heyoka.taylor_adaptive_batch_dbl, p: np.ndarray, y: np.ndarray, duration: float, steps: int
) -> np.ndarray:
    lanes, state, parameters, clock = (
        integrator.batch_size,
        integrator.state,
        integrator.pars,
        integrator.time,
    )
    count, p, y = len(y), _in_batches(p, lanes), _in_batches(y, lanes)
    reached = np.empty((len(y), 1, lanes))
    for batch in range(len(y)):
        state[:], parameters[:] = y[batch], p[batch]
        integrator.set_time(0.0)
        integrator.propagate_until(duration, max_steps=steps)
        y[batch], reached[batch] = state, clock
    return np.where(reached == duration, y, np.nan).transpose(0, 2, 1).reshape(-1, len(state))[:count]
