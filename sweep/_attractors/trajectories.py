"""Trajectories at given times, on refilled lanes."""

import dataclasses
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics import linalg
from .._numerics.lanes import refilled, rows_at
from .._numerics.stepping import stepper
from .._spec.solver import EXPLICIT, Solver
from .._system.structure import Structure, over, tolerance
from .._system.system import System
from .toolkit import Toolkit

_EXPLICIT_BUDGET = 8192
# Infected that fall below `1 / lift ** 2` are multiplied by `lift`, and the debt is kept as a count.
_LIFT = {"float64": 1e30, "float32": 1e9}


def trajectories(kit: Toolkit, values: np.ndarray, shares: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Shares, by trajectory, time and state. NaN from where a trajectory ran out of steps or broke."""
    pace, solver = kit.basics(values)[0].pace, kit.solver
    table = np.concatenate([values, pace[None], shares]).T
    result, unfinished = np.empty((len(table), len(times), len(shares))), np.arange(len(table))
    passes = [(solver.method, min(_EXPLICIT_BUDGET, solver.max_steps))] if solver.method in EXPLICIT else []
    for method, budget in [*passes, (solver.stiff_method, solver.max_steps)]:
        if len(unfinished):
            result[unfinished] = _one_pass(kit, method, budget + 4 * len(times), table[unfinished], times)
            unfinished = np.flatnonzero(np.isnan(result[:, -1, 0]))
    return result


def _one_pass(kit: Toolkit, method: str, budget: int, table: np.ndarray, times: np.ndarray) -> np.ndarray:
    solver, structure = kit.solver, _on_every_row(kit.system, kit.structure)
    # Few sizes, so that few kernels are compiled.
    slots = 4 ** int(np.ceil(np.log(max(len(times), 4)) / np.log(4)))
    width = kit.sizes.lanes if len(table) > 16 else min(kit.sizes.lanes, 4)
    jobs = max(min(64 * width, 2**22 // (slots * kit.whole.size)), 1)
    # A lane that reaches one of its times waits for the round to end.
    steps = {4: 3 * kit.sizes.steps, 16: kit.sizes.steps}.get(slots, 1)
    name = f"trajectories/{method}/{solver.rtol}/{solver.atol}/{structure.describe()}/{width}/{steps}"
    function = partial(
        _integrate, kit.whole, structure, dataclasses.replace(solver, method=method), width, steps
    )
    stops, pieces = np.append(times, np.full(slots + 1 - len(times), np.inf)), []
    for first in range(0, len(table), jobs):
        rows = table[first : first + jobs]
        padded = np.pad(rows, ((0, jobs + 1 - len(rows)), (0, 0)), "edge").astype(solver.precision)
        result = kit.program(name, function)(np.int32(len(rows)), np.int32(budget), stops, padded)
        pieces.append(result[: len(rows), : len(times)])
    return np.concatenate(pieces)


def _on_every_row(system: System, structure: Structure) -> Structure:
    def widened(matrix: np.ndarray) -> np.ndarray:
        full = np.zeros((len(system.equations.labels),) * 2, bool)
        full[np.ix_(system.kept, system.kept)] = matrix
        return full

    return dataclasses.replace(
        structure, upstream=widened(structure.upstream), linked=widened(structure.linked)
    )


def _integrate(
    system: System,
    structure: Structure,
    solver: Solver,
    width: int,
    steps: int,
    count: Any,
    budget: Any,
    times: Any,
    table: Any,
) -> Any:
    attempt, allowed = stepper(solver.method, system.rates), tolerance(structure, solver.rtol, solver.atol)
    parameters, lift = len(system.equations.names), _LIFT[table.dtype.name]

    def fresh(job: Any) -> tuple[Any, ...]:
        row = rows_at(table, job)
        state, none = row[parameters + 1 :], jnp.zeros_like(job)
        return row[:parameters], state, 0 * state, 0.01 / row[parameters], jnp.zeros(job.shape), none, none

    def advance(job: Any, lanes: tuple[Any, ...], results: Any) -> tuple[Any, ...]:
        values, state, debt, size, t, slot, taken = lanes
        stop = rows_at(times, slot)

        def step(_: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            state, slope, size, t = carry
            lands = size >= stop - t
            used = jnp.where(lands, stop - t, size).astype(size.dtype)
            new = attempt(
                t.astype(size.dtype) if system.equations.uses_time else 0.0,
                used,
                state,
                slope,
                values,
                allowed,
            )
            moves = new.accepted & (t < stop)
            size = jnp.where(lands & (new.accepted | (t >= stop)), size, new.next_size)
            t = jnp.where(moves, jnp.where(lands, stop, t + used), t)
            return jnp.where(moves, new.state, state), jnp.where(moves, new.slope, slope), size, t

        start = (state, system.rates(t.astype(size.dtype), state, values), size, t)
        state, _, size, t = lax.fori_loop(0, steps, step, start)
        arrived = t >= stop
        true = state * jnp.exp(-np.log(lift) * debt)
        results = results.at[jnp.where(arrived, job, count), slot].set(true.T, mode="promise_in_bounds")
        if not system.equations.uses_time:
            total = over(structure.linked, linalg.total, jnp.abs(state), 1.0)
            up, down = (total > 0) & (total < lift**-2), (debt > 0) & (total > 10 / lift)
            state, debt = jnp.where(up, state * lift, jnp.where(down, state / lift, state)), debt + up - down
        slot, taken = slot + arrived, taken + steps
        done = jnp.isinf(rows_at(times, slot)) | (taken > budget + steps * slot)
        return (values, state, debt, size, t, slot, taken), done, results

    empty = jnp.full((len(table), len(times) - 1, system.size), jnp.nan, table.dtype)
    return refilled(count, width, fresh, advance, empty)
