"""The answers that the product and its peers are judged against. It shares no method with either.

LSODA at tight tolerances, with the infected states in logarithms so that no trough is too deep, and run for
so long that no test for a steady state is needed.
"""

import warnings
from collections.abc import Callable

import numba
import numpy as np
from problem import Problem
from scipy.integrate import ODEintWarning, odeint, solve_ivp

FOREVER = 1e9
# Below exp(LINEAR) the infected are too few to act on the rest, so only their ratios matter.
LINEAR, GONE, PRESENT = -200.0, -1e3, -30.0


def reference(problem: Problem) -> np.ndarray:
    """Final states, if there is a horizon. Otherwise 1 persists, 0 dies out and NaN is unknown."""
    if problem.peaked is not None:
        return np.array(
            [_outbreak(problem, problem.peaked, *pair) for pair in zip(*problem.judged, strict=True)]
        )
    rates, infected = _logarithmic(problem), problem.infected
    ends = []
    for p, y in zip(*problem.judged, strict=True):
        start, times = np.where(infected, np.log(y), y), [0, problem.horizon or FOREVER]
        with warnings.catch_warnings(action="error", category=ODEintWarning):
            try:
                ends.append(odeint(rates, start, times, (p,), rtol=1e-9, atol=1e-11, mxstep=50_000)[-1])
            except ODEintWarning:
                ends.append(np.full_like(y, np.nan))
    final = np.array(ends)
    if problem.horizon:
        return np.where(infected, np.exp(final), final)
    level = final[:, infected].max(axis=1)
    return np.select([level < GONE, level > PRESENT], [0.0, 1.0], np.nan)


def _outbreak(problem: Problem, row: int, p: np.ndarray, y: np.ndarray) -> tuple[float, float, float]:
    """By DOP853, with each turning point located as an event."""
    rhs = problem.function("rhs")

    def rates(t: float, y: np.ndarray) -> tuple[float, ...]:
        return rhs(y.tolist(), p.tolist())

    path = solve_ivp(
        rates, (0, problem.horizon), y, "DOP853", events=lambda t, y: rates(t, y)[row], rtol=1e-10, atol=1e-18
    )
    times, states = [0, *path.t_events[0], problem.horizon], [y, *path.y_events[0], path.y[:, -1]]
    return *max((state[row], t) for state, t in zip(states, times, strict=True)), path.y[-1, -1]


def _logarithmic(problem: Problem) -> Callable[[np.ndarray, float, np.ndarray], np.ndarray]:
    rhs, rows = numba.njit(problem.function("rhs"), error_model="numpy"), np.flatnonzero(problem.infected)

    @numba.njit(error_model="numpy")
    def rates(z: np.ndarray, t: float, p: np.ndarray) -> np.ndarray:
        y, highest = z.copy(), -np.inf
        for row in rows:
            highest = max(highest, z[row])
        for row in rows:
            y[row] = np.exp(z[row] + max(0.0, LINEAR - highest))
        change = np.array(rhs(y, p))
        for row in rows:
            change[row] /= y[row]
        return change

    return rates
