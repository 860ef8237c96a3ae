"""SciPy's LSODA through `odeint`, which has less overhead than `solve_ivp`, with the exact Jacobian."""

import warnings
from collections.abc import Iterator

import numpy as np
from problem import ATOL, MAX_STEPS, RTOL, SAVED_TIMES, Problem, Solve, highest, is_steady
from scipy.integrate import ODEintWarning, odeint

STRETCHES = (1e3, 1e4, 1e5, 1e6, 1e7)


def variants(problem: Problem) -> Iterator[tuple[str, Solve]]:
    rhs, jacobian, n = problem.function("rhs"), problem.function("jacobian"), len(problem.infected)
    times = np.linspace(0, problem.horizon, SAVED_TIMES)

    # Python's floats are several times as fast as NumPy's scalars.
    def rates(y: np.ndarray, t: float, p: list[float]) -> tuple[float, ...]:
        return rhs(y.tolist(), p)

    def slopes(y: np.ndarray, t: float, p: list[float]) -> np.ndarray:
        return np.array(jacobian(y.tolist(), p)).reshape(n, n)

    def one(p: list[float], y: np.ndarray) -> np.ndarray:
        for stretch in (problem.horizon,) if problem.horizon else STRETCHES:
            try:
                y = odeint(rates, y, [0, stretch], (p,), slopes, rtol=RTOL, atol=ATOL, mxstep=MAX_STEPS)[-1]
            except (ODEintWarning, ArithmeticError):
                break
            if problem.horizon or is_steady(rates(y, 0, p), y):
                return y
        return np.full(n, np.nan)

    def outbreak(p: list[float], y: np.ndarray) -> np.ndarray:
        path = odeint(rates, y, times, (p,), slopes, rtol=RTOL, atol=ATOL, mxstep=MAX_STEPS)
        return np.array([*highest(path[:, problem.peaked], problem.horizon), path[-1, -1]])

    def solve(p: np.ndarray, y: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings(action="error", category=ODEintWarning):
            return np.array(list(map(one if problem.peaked is None else outbreak, p.tolist(), y)))

    yield "LSODA", solve
