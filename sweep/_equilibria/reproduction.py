"""R0, by the next-generation matrix (van den Driessche and Watmough, 2002)."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from .._backend.tracing import repeated
from .._numerics import linalg
from .._numerics.linalg import Matrix, Number, Vector
from .._numerics.trees import embed, take
from .._system.field import NEXT_TO_NONE, Params, VectorField

# The error falls as one over 2 to this power.
_SQUARINGS = 56


def r0_at(field: VectorField, dfe: Vector, params: Params) -> Number:
    model, rows = field.equations.model, np.flatnonzero(field.infected)
    if model.r0 is not None:
        return field.given_r0(params)
    if model.new_infections is None:
        return jnp.full((), jnp.nan)

    def derivative(function: Callable[[Vector], Vector]) -> Matrix:
        def of_infected(infected: Vector) -> Vector:
            return take(function(dfe + embed(infected, rows, field.size)), rows)

        return linalg.jacobian(of_infected, jnp.full(len(rows), NEXT_TO_NONE))[1]

    gains = derivative(lambda state: field.new_infections(state, params))
    losses = gains - derivative(lambda state: field.rates(0.0, state, params))
    # A count of cases may be listed as infected. It never leaves, and infects no one.
    idle = jnp.all((losses == 0) & (gains == 0), axis=0)
    losses += idle * np.eye(len(rows))
    if len(rows) == 1:
        return gains[0, 0] / losses[0, 0]
    return spectral_radius(linalg.factorise(losses).solve(gains))


def spectral_radius(matrix: Matrix) -> Number:
    """Gelfand's formula: the k-th root of the size of the k-th power."""

    def square(carry: tuple[Matrix, Number, Number]) -> tuple[Matrix, Number, Number]:
        power, logarithm, weight = carry
        size = jnp.max(jnp.abs(power))
        power = power / jnp.where(size > 0, size, 1)
        return power @ power, logarithm + weight * jnp.log(size), weight / 2

    return jnp.exp(repeated(_SQUARINGS, square, (matrix, jnp.zeros(()), jnp.ones(())))[1])
