"""The vector field on blocks with a row per state and a column per point, as `Kernel` passes them.

In *reduced* form one uninfected state of each Simplex is left out, which removes the zero eigenvalue of a
conserved total.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import InputError
from .._model.equations import Equations
from .._numerics.linalg import Vector
from .field import Params, VectorField, picked, placed

States = Float[Array, "n points"]
Columns = Float[Array, "params points"]


class System:
    def __init__(self, equations: Equations, reduced: bool = True) -> None:
        self.equations, self.field = equations, VectorField(equations)
        self.simplices = equations.simplices if reduced else []
        self.dropped = np.array([uninfected_of(equations, rows)[0] for rows in self.simplices], int)
        self.kept = np.setdiff1d(np.arange(len(equations.labels)), self.dropped)
        self.size = len(self.kept)
        self.infected = equations.infected[self.kept]

    def expand(self, state: Float[np.ndarray, "n ..."], total: float = 1.0) -> Float[np.ndarray, "all ..."]:
        """Every row, on the host. A change of state has a `total` of 0."""
        full = np.zeros((len(self.equations.labels), *state.shape[1:]))
        full[self.kept] = state
        for row, rows in zip(self.dropped, self.simplices, strict=True):
            full[row] = total - full[rows].sum(axis=0)
        return full

    def rates(self, t: Float[Array, "..."] | float, state: States, params: Columns) -> States:
        def one(t: Array, x: Vector, p: Params) -> Vector:
            return picked(self.field.rates(t, self._whole(x), p), self.kept)

        return jax.vmap(one, -1, -1)(jnp.broadcast_to(t, state.shape[-1:]), state, params)

    def new_infections(self, state: States, params: Columns) -> States:
        return picked(self.at_each(self.field.new_infections, state, params), self.kept)

    def prevalence(self, state: States, params: Columns) -> Float[Array, " points"]:
        return self.at_each(self.field.prevalence, state, params)

    def scales(self, params: Columns) -> Float[Array, "all points"]:
        """Every row's scale, dropped rows included."""
        return jax.vmap(self.field.scales, -1, -1)(params)

    def given_dfe(self, params: Columns) -> States:
        return picked(jax.vmap(self.field.given_dfe, -1, -1)(params), self.kept)

    def given_r0(self, params: Columns) -> Float[Array, " points"]:
        return jax.vmap(self.field.given_r0, -1, -1)(params)

    def at_each(
        self, function: Callable[[Vector, Params], Array], state: States, params: Columns
    ) -> Float[Array, "... points"]:
        """Of a function of one whole state."""
        return jax.vmap(lambda x, p: function(self._whole(x), p), -1, -1)(state, params)

    def _whole(self, state: Vector) -> Vector:
        return completed(placed(state, self.kept, self.field.size), self.simplices, self.dropped)


def completed(state: Vector, simplices: list[np.ndarray], dropped: np.ndarray) -> Vector:
    """With the dropped state of each Simplex made up from the others."""
    if not simplices:
        return state
    rests = [
        1 - jnp.sum(picked(state, rows[rows != row])) for rows, row in zip(simplices, dropped, strict=True)
    ]
    return jnp.where(
        np.isin(np.arange(len(state)), dropped), placed(jnp.stack(rests), dropped, len(state)), state
    )


def uninfected_of(equations: Equations, rows: np.ndarray) -> np.ndarray:
    if equations.infected[rows].all():
        names = ", ".join(equations.labels[row] for row in rows)
        raise InputError(f"{names} share a total and are all infected, so there is no disease-free state.")
    return rows[~equations.infected[rows]]
