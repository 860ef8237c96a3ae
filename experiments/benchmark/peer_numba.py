"""A scalar Numba loop that allocates nothing per step: Tsit5, or a Rosenbrock method for stiff problems."""

from collections.abc import Callable, Iterator

import numba
import numpy as np
from problem import ATOL, MAX_STEPS, RTOL, STEADY_ATOL, STEADY_RTOL, Problem, Solve

# Every fast-math licence but those that assume there is no NaN or infinity.
compiled = numba.njit(fastmath={"nsz", "arcp", "contract", "afn", "reassoc"}, error_model="numpy")
inlined = numba.njit(inline="always")

# Shampine's fourth-order Rosenbrock method, as (state weights, stage weights) per stage.
GAMMA = 0.5
TO_STATE = np.array([[0, 0, 0], [2, 0, 0], [48 / 25, 6 / 25, 0], [48 / 25, 6 / 25, 0]])
TO_STAGE = np.array([[0, 0, 0], [-8, 0, 0], [372 / 25, 12 / 5, 0], [-112 / 125, -54 / 125, -2 / 5]])
SOLUTION = np.array([19 / 9, 1 / 2, 25 / 108, 125 / 108])
ERROR = np.array([17 / 54, 7 / 36, 0, 125 / 108])

Rates = tuple[float, ...]
Step = Callable[..., Rates]


def variants(problem: Problem) -> Iterator[tuple[str, Solve]]:
    if not problem.stiff:
        yield "Tsit5", _loop(problem, _tsit5(problem), order=5)
    yield "Rosenbrock", _loop(problem, _rosenbrock(problem), order=4)


def _loop(problem: Problem, step: Step, order: int) -> Solve:
    """`step` starts from `y` and its rates, fills in `new` and `error`, and returns the rates at `new`."""
    rhs, n, end = inlined(problem.function("rhs")), len(problem.infected), problem.horizon or np.inf
    to_steady_state, has_peak, row = not problem.horizon, problem.peaked is not None, problem.peaked or 0

    @compiled
    def solve(parameters: np.ndarray, starts: np.ndarray) -> np.ndarray:
        final = np.full((len(starts), 3 if has_peak else n), np.nan)
        y, new, error, stages, matrix = (
            np.empty(n),
            np.empty(n),
            np.empty(n),
            np.empty((7, n)),
            np.empty((n, n)),
        )
        for pair in range(len(starts)):
            p, t, dt = parameters[pair], 0.0, 0.01
            for i in range(n):
                y[i] = starts[pair, i]
            rates, peak = rhs(y, p), (y[row], 0.0)
            for _ in range(MAX_STEPS):
                dt = min(dt, end - t)
                new_rates = step(y, rates, p, dt, new, error, stages, matrix)
                excess = speed = size = 0.0
                for i in range(n):
                    excess += (error[i] / (ATOL + RTOL * max(abs(y[i]), abs(new[i])))) ** 2 / n
                    speed += new_rates[i] ** 2 / n
                    size += new[i] ** 2 / n
                if excess <= 1:
                    if has_peak and rates[row] > 0:
                        top, share = _highest(y[row], new[row], dt * rates[row], dt * new_rates[row])
                        if top > peak[0]:
                            peak = top, t + share * dt
                    t, rates = t + dt, new_rates
                    for i in range(n):
                        y[i] = new[i]
                    if t >= end or (to_steady_state and speed**0.5 < STEADY_ATOL + STEADY_RTOL * size**0.5):
                        if has_peak:
                            final[pair, 0], final[pair, 1], final[pair, 2] = peak[0], peak[1], y[n - 1]
                        else:
                            for i in range(n):
                                final[pair, i] = y[i]
                        break
                dt *= min(10.0, max(0.2, 0.9 * excess ** (-0.5 / order))) if np.isfinite(excess) else 0.2
        return final

    return solve


@inlined
def _highest(first: float, last: float, leaving: float, arriving: float) -> tuple[float, float]:
    """In a step that starts by rising, and how far through it, by Hermite's cubic."""
    if arriving >= 0:
        return last, 1.0
    cubic = leaving + arriving - 2 * (last - first)
    square = last - first - leaving - cubic
    share = leaving / (np.sqrt(square * square - 3 * cubic * leaving) - square)
    return first + share * (leaving + share * (square + share * cubic)), share


def _tsit5(problem: Problem) -> Step:
    """Written out stage by stage, so that every stage stays in registers."""
    (weights, errors), states = problem.tableau, range(len(problem.infected))

    def combined(row: np.ndarray, i: int) -> str:
        return " + ".join(f"{float(weight)!r} * k{at}[{i}]" for at, weight in enumerate(row) if weight)

    lines = ["def step(y, k0, p, dt, new, error, stages, matrix):"]
    for stage in range(1, 7):
        lines.append("at = " + ", ".join(f"y[{i}] + dt * ({combined(weights[stage], i)})" for i in states))
        lines.append(f"k{stage} = rhs(at, p)")
    lines += [f"new[{i}], error[{i}] = at[{i}], dt * ({combined(errors, i)})" for i in states]
    names = {"rhs": compiled(problem.function("rhs"))}
    exec("\n    ".join([*lines, "return k6"]), names)
    return inlined(names["step"])


def _rosenbrock(problem: Problem) -> Step:
    rhs, jacobian = (compiled(problem.function(name)) for name in ("rhs", "jacobian"))
    n = len(problem.infected)

    @inlined
    def step(
        y: np.ndarray,
        rates: Rates,
        p: np.ndarray,
        dt: float,
        new: np.ndarray,
        error: np.ndarray,
        stages: np.ndarray,
        matrix: np.ndarray,
    ) -> Rates:
        slopes = jacobian(y, p)
        for i in range(n):
            for j in range(n):
                matrix[i, j] = (i == j) / (GAMMA * dt) - slopes[i * n + j]
        _factorise(matrix, n)
        for stage in range(4):
            if 0 < stage < 3:
                for i in range(n):
                    new[i] = y[i]
                    for j in range(stage):
                        new[i] += TO_STATE[stage, j] * stages[j, i]
                rates = rhs(new, p)
            for i in range(n):
                stages[stage, i] = rates[i]
                for j in range(stage):
                    stages[stage, i] += TO_STAGE[stage, j] * stages[j, i] / dt
            _substitute(matrix, stages, stage, n)
        for i in range(n):
            new[i], error[i] = y[i], 0.0
            for j in range(4):
                new[i] += SOLUTION[j] * stages[j, i]
                error[i] += ERROR[j] * stages[j, i]
        return rhs(new, p)

    return step


@inlined
def _factorise(matrix: np.ndarray, n: int) -> None:
    """LU in place, with reciprocals on the diagonal. A bad pivot only gets the step rejected."""
    for k in range(n):
        matrix[k, k] = 1 / matrix[k, k]
        for i in range(k + 1, n):
            matrix[i, k] *= matrix[k, k]
            for j in range(k + 1, n):
                matrix[i, j] -= matrix[i, k] * matrix[k, j]


@inlined
def _substitute(matrix: np.ndarray, stages: np.ndarray, stage: int, n: int) -> None:
    for i in range(n):
        for j in range(i):
            stages[stage, i] -= matrix[i, j] * stages[stage, j]
    for i in range(n - 1, -1, -1):
        for j in range(i + 1, n):
            stages[stage, i] -= matrix[i, j] * stages[stage, j]
        stages[stage, i] *= matrix[i, i]
