"""The fast path: step explicitly until a stable equilibrium's region captures the trajectory.

What it cannot settle soon (a stiff point, a cycle, a deep trough) it hands back unlabelled.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._equilibria.stability import distance_squared
from .._numerics import linalg
from .._numerics.columns import Points, ranks
from .._numerics.fusion import keep
from .._numerics.lanes import refilled, rows_at
from .._numerics.sizes import Sizes
from .._numerics.stepping import stepper
from .._spec.solver import EXPLICIT, Solver
from .._system.structure import Structure, tolerance
from .._system.system import System
from .toolkit import Toolkit

# Stable equilibria per point that the kernel knows of. Any others are reached the slow way.
SLOTS = 2
UNSETTLED = SLOTS
_BUDGET = 1024
# Below these, products of two infected states would soon underflow.
_DEEPEST = {"float64": 1e-100, "float32": 1e-15}


class Targets(NamedTuple):
    """Axes of state, slot and point. Empty slots hold NaN."""

    state: np.ndarray
    region: np.ndarray
    # Per point, an infected total below which no slot can help.
    floor: np.ndarray


def sprint(
    kit: Toolkit, points: Points, targets: Targets, owner: np.ndarray, states: np.ndarray, precision: str
) -> tuple[np.ndarray, np.ndarray]:
    """For each start (a row of `states`), the slot that captured it, and where it stopped."""
    solver, sizes = kit.solver, kit.sizes
    name = f"sprint/{solver.method}/{solver.rtol}/{solver.atol}/{kit.structure.describe()}/{sizes.lanes}"
    function = partial(race, kit.system, kit.structure, solver, sizes)
    table = _padded(as_table(points, targets), sizes.points, precision)
    # With an implicit method, one round gives each empty infected state a value that has a logarithm.
    budget = np.int32(min(_BUDGET, solver.max_steps // 2) if solver.method in EXPLICIT else 1)
    ends = []
    for first in range(0, len(owner), sizes.jobs):
        part = slice(first, first + sizes.jobs)
        jobs = _padded(owner[part], sizes.jobs + 1, "int32"), _padded(states[part], sizes.jobs + 1, precision)
        count = len(owner[part])
        ends.append(kit.program(name, function)(np.int32(count), budget, table, *jobs)[:count])
    end = ends[0] if len(ends) == 1 else np.concatenate(ends)
    return end[:, 0].astype(np.int8), end[:, 1:]


def as_targets(
    count: int, owner: np.ndarray, state: np.ndarray, region: np.ndarray, floor: np.ndarray
) -> tuple[Targets, np.ndarray]:
    """From stable equilibria sorted by owner. Also gives each slot's index among them, or -1."""
    index = np.full((SLOTS, count), -1)
    rank = ranks(owner)
    index[rank[rank < SLOTS], owner[rank < SLOTS]] = np.flatnonzero(rank < SLOTS)
    state, region = (
        np.concatenate([x, np.full((*x.shape[:-1], 1), np.nan)], axis=-1) for x in (state, region)
    )
    return Targets(state.take(index, axis=-1), region.take(index, axis=-1), floor), index


def shrunk_to_exclude(targets: Targets, owner: np.ndarray, state: np.ndarray) -> Targets:
    """A last guard for models whose curvature the regions misjudged: none may hold another equilibrium."""
    for slot in range(SLOTS):
        own, region = targets.state[:, slot], targets.region[:, :, slot]
        others = np.flatnonzero(abs(state - own[:, owner]).max(axis=0) > 0)
        at = owner[others]
        nearness = distance_squared(region.take(at, axis=-1), state[:, others] - own[:, at])
        for point, squared in zip(at[nearness < 1.2], nearness[nearness < 1.2], strict=True):
            region[..., point] *= 2 / np.sqrt(squared)
    return targets


def race(
    system: System,
    structure: Structure,
    solver: Solver,
    sizes: Sizes,
    count: Any,
    budget: Any,
    table: Any,
    owner: Any,
    states: Any,
) -> Any:
    """The kernel. It returns a row per job: the slot, then the last state."""
    method = solver.method if solver.method in EXPLICIT else EXPLICIT[0]
    attempt, allowed = stepper(method, system.rates), tolerance(structure, solver.rtol, solver.atol)
    infected, parameters = system.infected[:, None], len(system.equations.names)

    def in_pieces(*blocks: Any) -> tuple[list[Any], ...]:
        by_row = sizes.by_row and system.size <= linalg.SHORT
        return tuple([row[None] for row in block] if by_row else [block] for block in blocks)

    def fresh(job: Any) -> tuple[Any, ...]:
        return rows_at(states, job), jnp.zeros(job.shape, states.dtype), jnp.zeros_like(job)

    def advance(job: Any, lanes: tuple[Any, ...], results: Any) -> tuple[Any, ...]:
        state, size, steps = lanes
        row = rows_at(table, rows_at(owner, job))
        values, (pace, floor) = keep(row[:parameters]), row[parameters : parameters + 2]

        def step(_: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            state, slope, size = carry
            new = attempt(0.0, size, jnp.concatenate(state), jnp.concatenate(slope), values, allowed)
            taken = jax.tree.map(partial(jnp.where, new.accepted), in_pieces(new.state, new.slope), carry[:2])
            return *taken, new.next_size

        slope, size = keep(system.rates(0.0, state, values)), jnp.where(steps == 0, 0.2 / pace, size)
        pieces, _, size = lax.fori_loop(0, sizes.steps, step, (*in_pieces(state, slope), size))
        state = jnp.concatenate(pieces)
        slot, steps = _capturing_slot(state, row[parameters + 2 :]), steps + sizes.steps
        amounts = jnp.where(infected, jnp.abs(state), 0)
        shallow = linalg.every((amounts == 0) | (amounts > _DEEPEST[state.dtype.name]))
        going = (slot == UNSETTLED) & (steps < budget) & shallow & (linalg.total(amounts) > floor)
        end = jnp.concatenate([slot[None].astype(state.dtype), state]).T
        return (state, size, steps), ~going, results.at[job].set(end, mode="promise_in_bounds")

    return refilled(
        count, sizes.lanes, fresh, advance, jnp.zeros((len(states), system.size + 1), states.dtype)
    )


def _capturing_slot(state: Any, rows: Any) -> Any:
    size, slot = len(state), jnp.full(state.shape[1:], UNSETTLED, jnp.int32)
    ends = size + np.cumsum([0, *range(size, 0, -1)])
    for at, block in enumerate(jnp.split(rows, SLOTS)):
        offset = state - block[:size]
        mapped = [linalg.total(block[ends[row] : ends[row + 1]] * offset[row:]) for row in range(size)]
        slot = jnp.where(sum(x * x for x in mapped) < 1, at, slot)
    return keep(slot)


def as_table(points: Points, targets: Targets) -> np.ndarray:
    """A row per point: parameters, pace and floor, then each slot's state and its region's triangle."""
    slots = np.concatenate([targets.state, targets.region[np.triu_indices(len(targets.state))]])
    return np.concatenate([points.values, [points.pace, targets.floor], *slots.swapaxes(0, 1)]).T


def _padded(rows: np.ndarray, length: int, dtype: str) -> np.ndarray:
    padded = np.zeros((length, *rows.shape[1:]), dtype)
    padded[: len(rows)] = rows
    return padded
