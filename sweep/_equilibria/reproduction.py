"""R0, by the next-generation matrix (van den Driessche and Watmough, 2002)."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics import linalg
from .._system.structure import NEXT_TO_NONE
from .._system.system import System, take_rows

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
