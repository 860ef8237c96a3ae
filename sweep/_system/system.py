"""The states that remain once one uninfected state of each Simplex is left out.

That removes the zero eigenvalue of a conserved total.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._errors import InputError
from .._model.equations import Equations
from .._numerics.linalg import Vector
from .._numerics.trees import embed, take
from .field import VectorField


class System:
    def __init__(self, equations: Equations) -> None:
        self.equations, self.field = equations, VectorField(equations)
        self.simplices = equations.simplices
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

    def whole(self, state: Vector) -> Vector:
        """The same, for one lane."""
        return completed(embed(state, self.kept, self.field.size), self.simplices, self.dropped)


def completed(state: Vector, simplices: list[np.ndarray], dropped: np.ndarray) -> Vector:
    """With the dropped state of each Simplex made up from the others."""
    if not simplices:
        return state
    rests = [
        1 - jnp.sum(take(state, rows[rows != row])) for rows, row in zip(simplices, dropped, strict=True)
    ]
    return jnp.where(
        np.isin(np.arange(len(state)), dropped), embed(jnp.stack(rests), dropped, len(state)), state
    )


def uninfected_of(equations: Equations, rows: np.ndarray) -> np.ndarray:
    if equations.infected[rows].all():
        names = ", ".join(equations.labels[row] for row in rows)
        raise InputError(f"{names} share a total and are all infected, so there is no disease-free state.")
    return rows[~equations.infected[rows]]
