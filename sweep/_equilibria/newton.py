"""Newton's method for equilibria, and for the curve that joins them.

With a `target`, the infected are held at that total, and the `entry` states are allowed to grow at a
common rate. That rate, as a function of the target, is zero exactly at the endemic equilibria.
Infected states that start at zero stay there, so the same iteration finds the DFE.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics import linalg
from .._numerics.fusion import keep
from .._system.structure import NEXT_TO_NONE
from .._system.system import System

# As a share of the model's pace. It makes a line of equilibria solvable, and moves no root.
_REGULARISATION = 1e-13
# An infected state with less than this share of the infected is on its way to zero.
_TRACE = 1e-24


class Root(NamedTuple):
    state: Any
    converged: Any
    growth: Any
    # Derivatives by the logarithm of the target.
    state_slope: Any
    growth_slope: Any


def newton(system: System, state: Any, values: Any, entry: Any, settings: Any) -> Root:
    """`settings` has rows for the pace, the target (0 for none), the tolerance and the most iterations."""
    pace, target, tolerance, most = settings
    infected = system.infected[:, None]
    absent = infected & (state == 0)
    entry = entry & (target > 0)

    def iterate(carry: tuple[Any, Root]) -> tuple[Any, Root]:
        count, root = carry
        solution = _linear_step(system, root.state, values, absent, entry, pace, target)
        moved, slope, growth, growth_slope = solution
        # The infected stay positive: a step that would cross zero goes most of the way instead.
        after = jnp.where(infected, jnp.maximum(root.state + moved, 0.01 * root.state), root.state + moved)
        trace = _TRACE * linalg.total(jnp.where(infected, root.state, 0))
        small = jnp.abs(moved) <= tolerance * jnp.abs(root.state) + jnp.where(
            infected, trace, 1e-5 * tolerance
        )
        new = Root(after, linalg.every(small), growth, slope, growth_slope)
        waiting = is_waiting(count, root)
        return count + 1, Root(*(jnp.where(waiting, x, y) for x, y in zip(new, root, strict=True)))

    def is_waiting(count: Any, root: Root) -> Any:
        return ~root.converged & (count < most) & linalg.every(jnp.isfinite(root.state))

    zero = jnp.zeros_like(pace)
    start = Root(state, zero > 0, zero, jnp.zeros_like(state), zero)
    return lax.while_loop(lambda carry: is_waiting(*carry).any(), iterate, (0, start))[1]


def without_traces(system: System, state: np.ndarray) -> np.ndarray:
    infected = system.infected[:, None]
    return np.where(infected & (state < 10 * _TRACE * (state * infected).sum(axis=0)), 0, state)


def _linear_step(
    system: System, state: Any, values: Any, absent: Any, entry: Any, pace: Any, target: Any
) -> tuple[Any, ...]:
    infected, held = system.infected[:, None], target > 0
    rates, jacobian = linalg.jacobian(
        lambda x: system.rates(0.0, x, values), keep(jnp.where(absent, NEXT_TO_NONE**2, state))
    )
    # The largest ratio, as in Noda's iteration, leads to the positive eigenvector.
    growth = keep(jnp.where(held, linalg.largest(jnp.where(entry, rates / state, -jnp.inf)), 0))
    eye = linalg.identity_like(jacobian)
    # Infected unknowns are relative changes, since they may be twelve decades below the rest.
    unit = jnp.where(infected, state, 1)
    shift = jnp.where(entry, growth, 0) + _REGULARISATION * pace
    matrix = keep(jnp.where(absent[:, None] | absent[None], eye, (jacobian - eye * shift) * unit))
    row_size = linalg.largest(linalg.transposed(jnp.abs(matrix)))
    row_size = keep(jnp.where(row_size > 0, 1 / row_size, 1))
    gained = jnp.where(entry, state, 0)
    residual = jnp.where(absent, 0, growth * gained - rates)
    upper = jnp.concatenate([matrix, -pace * gained[:, None], residual[:, None], 0 * unit[:, None]], axis=1)
    shares = jnp.where(held & infected, state / target, 0)
    corner = [
        jnp.where(held, 0.0, 1.0),
        jnp.where(held, 1 - linalg.total(shares), 0),
        jnp.where(held, 1.0, 0.0),
    ]
    lower = jnp.concatenate([shares, jnp.stack(corner)])
    table = jnp.concatenate([upper * row_size[:, None], lower[None]])
    size = system.size
    answer = keep(linalg.solve(table[:, : size + 1], table[:, size + 1 :]))
    moved, slope = (answer[:size, column] * unit for column in np.arange(2))
    return moved, slope, growth + pace * answer[size, 0], pace * answer[size, 1]
