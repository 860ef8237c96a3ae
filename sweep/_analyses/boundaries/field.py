"""The model as a vector field in logarithms, with its derivatives up to the third.

In logarithms no state's size matters, and an equilibrium that nears a face of the orthant stays apart
from the one on it. A state that is zero keeps its share of its scale as its coordinate.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._backend.columns import Columns, OnePoint
from ..._regimes.engine import Engine

State = Float[np.ndarray, " state"]
Roles = Int[np.ndarray, " state"]
Params = Float[np.ndarray, " parameter"]
States = Float[np.ndarray, "point state"]

# Stands in for a state that is zero, where a model may divide by it.
NEXT_TO_ZERO = 1e-70


class Role(IntEnum):
    positive = 0
    zero = 1
    accumulator = 2


class VectorField:
    """Derivatives have a column per state, and then one per parameter in `rows`."""

    def __init__(self, engine: Engine, rows: Sequence[int]) -> None:
        self._equations, self._rows = engine.equations, list(rows)
        # The rate at which a Simplex's total returns to its value: any rate typical of the model.
        self.damping = 0.0
        digest, device = f"{self._equations.digest}/{self._rows}", engine.device
        self._first = OnePoint("boundaries/first", digest, self._first_derivative, device)
        self._second = OnePoint("boundaries/second", digest, self._second_derivative, device)
        self._third = OnePoint("boundaries/third", digest, self._third_derivative, device)
        self._many = Columns("boundaries/many", digest, self._describe, device, 128)

    def linearise(
        self, x: State, roles: Roles, params: Params
    ) -> tuple[State, Float[np.ndarray, "state column"]]:
        return self._first(x, roles, params, np.float64(self.damping))

    def second(
        self, x: State, roles: Roles, params: Params, directions: Float[np.ndarray, "2 state"]
    ) -> Float[np.ndarray, "2 state column"]:
        """The derivative of the Jacobian times each direction."""
        return self._second(x, roles, params, np.float64(self.damping), directions)

    def third(
        self, x: State, roles: Roles, params: Params, triples: Float[np.ndarray, "4 3 state"]
    ) -> States:
        """The third derivative along each triple of directions."""
        return self._third(x, roles, params, np.float64(self.damping), triples)

    def at_many(
        self, x: States, roles: Int[np.ndarray, "point state"], params: Float[np.ndarray, "parameter point"]
    ) -> tuple[States, Float[np.ndarray, "point state state"], Float[np.ndarray, " point"]]:
        """The rates, the Jacobian and the prevalence."""
        found = self._many(x.T, roles.T, params, np.full(len(x), self.damping))
        rates, jacobian, prevalence = (np.moveaxis(part, -1, 0) for part in found)
        return rates, jacobian, prevalence

    def _shares(self, x: Array, roles: Array) -> Array:
        return jnp.where(roles == Role.positive, jnp.exp(x), x)

    def _scale(self, params: Sequence[Array]) -> Array:
        sizes = zip(self._equations.scales(tuple(params)), self._equations.shapes.values(), strict=True)
        return jnp.concatenate([jnp.broadcast_to(jnp.asarray(s, float), shape).ravel() for s, shape in sizes])

    def _rates(self, x: Array, roles: Array, params: Sequence[Array], damping: Array) -> Array:
        equations, shares, scale = self._equations, self._shares(x, roles), self._scale(params)
        parts = equations.rates(jnp.zeros(()), equations.split(shares * scale), tuple(params))
        rates = jnp.concatenate([part.ravel() for part in parts]) / scale
        rates /= jnp.where(roles == Role.positive, shares, 1)
        sizes = jnp.where(roles == Role.positive, shares, 1)
        for rows in equations.simplices:
            # Pull the total back to 1. That changes nothing on the Simplex, and keeps every face invariant.
            total = shares[rows].sum()
            pull = ((rates * sizes)[rows].sum() + damping * (total - 1)) / total
            pull = jnp.where((roles[rows] == Role.accumulator).any(), 0, pull)
            rates -= np.isin(np.arange(len(x)), rows) * pull * jnp.where(roles == Role.positive, 1, shares)
        return rates

    def _of_unknowns(
        self, x: Array, roles: Array, params: Array, damping: Array
    ) -> tuple[Callable[[Array], Array], Array]:
        """The rates as a function of the state and the moving parameters, and the value of these."""

        def rates(unknowns: Array) -> Array:
            moved = dict(zip(self._rows, unknowns[len(x) :], strict=True))
            merged = [moved.get(row, params[row]) for row in range(len(params))]
            return self._rates(unknowns[: len(x)], roles, merged, damping)

        return rates, jnp.concatenate([x, params[np.array(self._rows)]])

    def _first_derivative(self, x: Array, roles: Array, params: Array, damping: Array) -> tuple[Array, Array]:
        rates, unknowns = self._of_unknowns(x, roles, params, damping)
        return rates(unknowns), jax.jacfwd(rates)(unknowns)

    def _second_derivative(
        self, x: Array, roles: Array, params: Array, damping: Array, along: Array
    ) -> Array:
        rates, unknowns = self._of_unknowns(x, roles, params, damping)
        padded = jnp.pad(along, ((0, 0), (0, len(self._rows))))
        return jax.vmap(lambda direction: jax.jacfwd(_along(rates, direction))(unknowns))(padded)

    def _third_derivative(
        self, x: Array, roles: Array, params: Array, damping: Array, triples: Array
    ) -> Array:
        rates = partial(self._rates, roles=roles, params=list(params), damping=damping)
        return jax.vmap(lambda t: _along(_along(_along(rates, t[0]), t[1]), t[2])(x))(triples)

    def _describe(self, x: Array, roles: Array, params: Array, damping: Array) -> tuple[Array, Array, Array]:
        rates = partial(self._rates, roles=roles, params=list(params), damping=damping)
        state = jnp.where(roles == Role.zero, 0, self._shares(x, roles)) * self._scale(list(params))
        prevalence = self._equations.prevalence(self._equations.split(state), tuple(params))
        return rates(x), jax.jacfwd(rates)(x), prevalence


def _along(function: Callable[[Array], Array], direction: Array) -> Callable[[Array], Array]:
    return lambda x: jax.jvp(function, (x,), (direction,))[1]
