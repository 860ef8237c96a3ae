"""Trajectories at given times."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.lanewise import lanewise
from .._numerics.linalg import SMALL, Flag, Number, Vector
from .._numerics.loops import Count, Jobs, repeated, rows, solve_loop
from .._numerics.stepping import Tolerance
from .._spec.solver import EXPLICIT, Solver
from .._system.field import Params
from .._system.transient import Course, Transient
from .compiled import CompiledModel, Values

_EXPLICIT_BUDGET = 8192
# The course, the next of the times, and the steps taken.
_Lane = tuple[Course, Count, Count]


def passes(solver: Solver) -> list[tuple[str, Tolerance]]:
    """What an explicit method cannot finish in its budget is stiff, and starts again."""
    explicit = [(solver.method, min(_EXPLICIT_BUDGET, solver.max_steps))] if solver.method in EXPLICIT else []
    return [
        (method, Tolerance.of(solver.rtol, solver.atol, budget))
        for method, budget in [*explicit, (solver.stiff_method, solver.max_steps)]
    ]


def trajectories(
    model: CompiledModel,
    values: Values,
    shares: Float[np.ndarray, "n points"],
    times: Float[np.ndarray, " times"],
) -> Float[np.ndarray, "points times n"]:
    """In shares. NaN from where a trajectory ran out of steps or broke."""
    result, left = np.empty((values.shape[1], len(times), len(shares))), np.arange(values.shape[1])
    for method, tolerance in passes(model.solver):
        if len(left):
            result[left] = _one_pass(model, method, tolerance, (values.T[left], shares.T[left]), times)
            left = np.flatnonzero(np.isnan(result[:, -1, 0]))
    return result


def _one_pass(
    model: CompiledModel,
    method: str,
    tolerance: Tolerance,
    tables: tuple[np.ndarray, np.ndarray],
    times: np.ndarray,
) -> Float[np.ndarray, "points times n"]:
    # Few sizes, so that few programs are compiled.
    total, slots = len(tables[0]), 4 ** int(np.ceil(np.log(max(len(times), 4)) / np.log(4)))
    width = model.sizes.lanes if total > 16 else min(model.sizes.lanes, 4)
    jobs = max(min(64 * width, 2**22 // (slots * model.field.size)), 1)
    # A lane that reaches one of its times waits for the round to end.
    steps = {4: 2 * model.sizes.steps, 16: model.sizes.steps}.get(slots, 1)
    stops, pieces = np.append(times, np.full(slots + 1 - len(times), np.inf)), []
    name, fixed = f"trajectories/{method}/{width}/{steps}", (model.transient, method, width, steps)
    for first in range(0, total, jobs):
        count = min(jobs, total - first)
        padded = [
            np.pad(x[first : first + count], ((0, jobs - count), (0, 0))).astype(model.solver.precision)
            for x in tables
        ]
        result = model.launch(name, _integrate, fixed, np.int32(count), tolerance, stops, *padded)
        pieces.append(np.asarray(result)[:count, : len(times)])
    return np.concatenate(pieces)


def _integrate(
    transient: Transient,
    method: str,
    width: int,
    steps: int,
    count: Count,
    tolerance: Tolerance,
    times: Float[Array, " times"],
    params: Float[Array, "jobs params"],
    states: Float[Array, "jobs n"],
) -> Float[Array, "jobs times n"]:
    each = partial(lanewise, small=transient.field.size <= SMALL)

    def start(jobs: Jobs) -> _Lane:
        return each(transient.start)(rows(states, jobs)), 0 * jobs, 0 * jobs

    def one_round(params: Params, stop: Number, course: Course) -> tuple[Course, Flag, Vector]:
        course = repeated(
            steps, lambda course: transient.step(method, tolerance, params, stop, course)[0], course
        )
        arrived = course.t >= stop
        return transient.rescaled(course), arrived, jnp.where(arrived, transient.state(course), jnp.nan)

    def advance(jobs: Jobs, lanes: _Lane) -> tuple[_Lane, Bool[Array, " lanes"], Float[Array, "lanes n"]]:
        course, slot, taken = lanes
        course, arrived, state = each(one_round)(rows(params, jobs), rows(times, slot), course)
        slot, taken = slot + arrived, taken + steps
        done = jnp.isinf(rows(times, slot)) | (taken > tolerance.steps + (steps + 4) * slot)
        return (course, slot, taken), done, state

    empty = jnp.full((len(states), len(times) - 1, states.shape[1]), jnp.nan, states.dtype)
    wanted = np.arange(len(states)) < count
    return solve_loop(wanted, width, start, advance, empty, lambda jobs, lanes: (jobs, lanes[1]))
