"""Trajectories at given times."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, PyTree

from .._backend.tables import Extent, Table
from .._backend.tracing import repeated
from .._backend.work import Round, Rounds, Work
from .._model.solver import Method, Solver, is_explicit
from .._numerics.linalg import Number, Vector
from .._numerics.stepping import Tolerance
from .._numerics.trees import Count
from .._system.compiled import CompiledModel, StateColumns, Values
from .._system.field import Params
from .._system.transient import Course, Transient

_EXPLICIT_BUDGET = 8192
# In one call: the numbers that it returns, and the times that it usually has room for.
_MOST_NUMBERS, _USUAL_TIMES = 2**23, 1024


class Task(NamedTuple):
    job: Count
    params: Params


class _Lane(NamedTuple):
    course: Course
    # The next of the times, and its number.
    stop: Number
    slot: Count
    steps: Count


def passes(solver: Solver) -> list[tuple[Method, Tolerance]]:
    """What an explicit method cannot finish in its budget is stiff, and starts again."""
    explicit = (
        [(solver.method, min(_EXPLICIT_BUDGET, solver.max_steps))] if is_explicit(solver.method) else []
    )
    return [
        (method, Tolerance.of(solver.rtol, solver.atol, budget))
        for method, budget in [*explicit, (solver.stiff_method, solver.max_steps)]
    ]


def in_blocks(
    wanted: Int[np.ndarray, " some"], capacity: int, arrays: PyTree[np.ndarray], precision: str, most: int = 0
) -> Iterator[tuple[Int[np.ndarray, " block"], Table[Any]]]:
    """The wanted rows of the arrays, as tables of that capacity, with at `most` so many rows each."""
    for first in range(0, len(wanted), most := most or capacity):
        at = wanted[first : first + most]
        # A slice copies nothing, and usually every row is wanted.
        rows = slice(at[0], at[-1] + 1) if at[-1] - at[0] < len(at) else at
        yield at, Table.of(jax.tree.map(lambda x: np.ascontiguousarray(x[rows], precision), arrays), capacity)  # noqa: B023


def trajectories(
    model: CompiledModel, values: Values, shares: StateColumns, times: Float[np.ndarray, " times"]
) -> Float[np.ndarray, "points times n"]:
    """In shares. NaN from where a trajectory ran out of steps or broke."""
    result, left, sizes = (
        np.empty((values.shape[1], len(times), len(shares))),
        np.arange(values.shape[1]),
        model.sizes,
    )
    stops = Table[Number](np.asarray(times, float), Extent.holding(len(times), _USUAL_TIMES))
    room = Extent.holding(len(times), min(_MOST_NUMBERS // len(shares), 16 * sizes.jobs)).capacity
    steps, most = sizes.steps_toward(len(times)), min(sizes.jobs, room // len(times))
    for method, tolerance in passes(model.solver):
        work = partial(_work, model.transient, method, steps, sizes.few_lanes)
        for at, table in in_blocks(left, sizes.jobs, (values.T, shares.T), model.solver.precision, most):
            kernel = model.kernel(f"trajectories/{method!r}/{steps}", work)
            found = kernel(
                table.extent,
                table,
                stops,
                np.int32(len(times)),
                tolerance,
                rows=Extent(len(at) * len(times), room),
            )
            result[at] = found.fetch().reshape(len(at), len(times), -1)
        left = np.flatnonzero(np.isnan(result[:, -1, 0]))
    return result


def _work(transient: Transient, method: Method, steps: int, lanes: int) -> Work:
    def begin(
        job: Count,
        table: Table[tuple[Params, Vector]],
        times: Table[Number],
        count: Count,
        tolerance: Tolerance,
    ) -> tuple[Task, _Lane]:
        params, state = table[job]
        course = transient.start(tolerance, params, times[count - 1], state)
        return Task(job, params), _Lane(course, times[0], jnp.int32(0), jnp.int32(0))

    def advance(
        task: Task, lane: _Lane, _: object, times: Table[Number], count: Count, tolerance: Tolerance
    ) -> Round:
        def step(course: Course) -> Course:
            rates, jump = transient.rates_from(course.t, task.params)
            return transient.attempt(method, tolerance, rates, jnp.minimum(lane.stop, jump), course).course

        course = repeated(steps, step, lane.course)
        arrived = course.t >= lane.stop
        slot, taken = lane.slot + arrived, lane.steps + steps
        done = (slot == count) | (taken > tolerance.steps + (steps + 4) * slot)
        state = lax.cond(arrived, lambda: transient.state(course), lambda: course.state)
        after = _Lane(transient.rescaled(course), times[slot], slot, taken)
        return Round(after, done, state, jnp.where(arrived, task.job * count + lane.slot, -1))

    return Work(Rounds(begin, advance), blank=(np.nan,), lanes=lanes)
