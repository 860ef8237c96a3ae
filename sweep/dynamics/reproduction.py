"""R0, by the next-generation matrix (van den Driessche and Watmough, 2002)."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..spec.parameter import Parameter, is_allowed
from . import linalg
from .structure import NEXT_TO_NONE
from .system import System, take_rows

# The error falls as one over 2 to this power.
_SQUARINGS = 56


def r0_at(system: System, dfe: Any, values: Any) -> Any:
    model = system.equations.model
    if model.r0 is not None:
        return system.given_r0(values)
    if model.new_infections is None:
        return jnp.full_like(dfe[0], jnp.nan)
    rows = np.flatnonzero(system.infected)

    def derivative(function: Callable[[Any], Any]) -> Any:
        matrix = linalg.jacobian(function, dfe + NEXT_TO_NONE * system.infected[:, None])[1]
        return linalg.transposed(take_rows(linalg.transposed(take_rows(matrix, rows)), rows))

    gains = derivative(lambda state: system.new_infections(state, values))
    losses = gains - derivative(lambda state: system.rates(0.0, state, values))
    if len(rows) == 1:
        return gains[0, 0] / losses[0, 0]
    return _spectral_radius(linalg.solve(losses, gains))


def _spectral_radius(matrix: Any) -> Any:
    """Gelfand's formula: the k-th root of the size of the k-th power."""

    def square(_: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        power, logarithm, weight = carry
        size = linalg.largest(linalg.largest(jnp.abs(power)))
        power = power / jnp.where(size > 0, size, 1)
        return linalg.product(power, power), logarithm + weight * jnp.log(size), weight / 2

    return jnp.exp(lax.fori_loop(0, _SQUARINGS, square, (matrix, jnp.zeros_like(matrix[0, 0]), 1.0))[1])


def solve_for_r0(
    r0: Callable[[np.ndarray], np.ndarray], values: np.ndarray, row: int, parameter: Parameter, target: Any
) -> np.ndarray:
    """The row's value that gives each target, or NaN. R0 is often a power of it, hence a secant in logs."""
    target = np.broadcast_to(np.asarray(target, float), values.shape[1:])

    def r0_with(value: Any, columns: np.ndarray) -> np.ndarray:
        trial = values[:, columns]
        trial[row] = value
        return r0(trial)

    answer = np.full(target.shape, np.nan)
    none = np.flatnonzero(target == 0)
    answer[none[r0_with(0.0, none) == 0]] = 0
    at = np.flatnonzero(target > 0)
    old = np.log(
        np.where(values[row, at] > 0, values[row, at], parameter.default if parameter.default > 0 else 0.5)
    )
    old_miss, new = np.log(r0_with(np.exp(old), at) / target[at]), old - 0.1
    for _ in range(80):
        miss = np.log(r0_with(np.exp(new), at) / target[at])
        found = abs(miss) < np.where(abs(new - old) < 1e-10, 1e-9, 1e-14)
        answer[at[found]] = np.exp(new[found])
        # Past the value at which R0 turns negative or undefined, back off.
        lost = ~np.isfinite(miss)
        step = np.where(lost, (old - new) / 2, np.clip(miss * (old - new) / (miss - old_miss), -5, 5))
        old, old_miss = np.where(lost, old, new), np.where(lost, old_miss, miss)
        going = ~found & np.isfinite(step)
        at, old, old_miss, new = at[going], old[going], old_miss[going], (new + step)[going]
        if not len(at):
            break
    return np.where(is_allowed(parameter, answer), answer, np.nan)
