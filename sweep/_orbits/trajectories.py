"""Trajectories at given times."""

from collections.abc import Iterator, Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._backend.lanewise import lanewise
from .._model.solver import EXPLICIT, Solver
from .._numerics.linalg import SMALL, Flag, Number, Vector
from .._numerics.loops import Count, Jobs, repeated, rows, solve_loop
from .._numerics.stepping import Tolerance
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
    # Few sizes, so that few programs are compiled.
    slots = 4 ** int(np.ceil(np.log(max(len(times), 4)) / np.log(4)))
    stops = np.append(times, np.full(slots + 1 - len(times), np.inf))
    # A lane that reaches one of its times waits for the round to end.
    steps = {4: 2 * model.sizes.steps, 16: model.sizes.steps}.get(slots, 1)
    for method, tolerance in passes(model.solver):
        width = model.sizes.lanes if len(left) > 16 else min(model.sizes.lanes, 4)
        jobs = max(min(64 * width, 2**22 // (slots * model.field.size)), 1)
        name, fixed = f"trajectories/{method}/{width}/{steps}", (model.transient, method, width, steps)
        for at, tables in padded_blocks(left, jobs, (values.T, shares.T), model.solver.precision):
            found = model.launch(name, _integrate, fixed, np.int32(len(at)), tolerance, stops, *tables)
            result[at] = np.asarray(found)[: len(at), : len(times)]
        left = np.flatnonzero(np.isnan(result[:, -1, 0]))
    return result


def padded_blocks(
    wanted: Int[np.ndarray, " some"], jobs: int, tables: Sequence[Float[np.ndarray, "rows _"]], precision: str
) -> Iterator[tuple[Int[np.ndarray, " block"], list[Float[np.ndarray, "jobs _"]]]]:
    """The wanted rows a block at a time, with their part of each table padded to `jobs` rows."""
    for first in range(0, len(wanted), jobs):
        at = wanted[first : first + jobs]
        blocks = [np.zeros((jobs, table.shape[1]), precision) for table in tables]
        for block, table in zip(blocks, tables, strict=True):
            block[: len(at)] = table[at]
        yield at, blocks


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
        def step(course: Course) -> Course:
            rates, jump = transient.rates_from(course.t, params)
            return transient.attempt(method, tolerance, rates, jnp.minimum(stop, jump), course).course

        course = repeated(steps, step, transient.sized(tolerance, params, stop, course))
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
