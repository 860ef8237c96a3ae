"""States with the infected as logarithms, in which no trough is too deep to come back from."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._numerics import linalg
from .._numerics.fusion import keep
from .structure import Structure, over
from .system import System

# The logarithm that stands for a state that is zero for good.
DEAD = -1e300
_LINEAR_BELOW, _WIDEST_GAP = np.log(1e-30), np.log(1e40)


def to_logarithms(system: System, structure: Structure, state: np.ndarray, alive: np.ndarray) -> np.ndarray:
    """An empty row that is alive starts far below those that feed it."""
    feeding = structure.upstream.astype(float) @ abs(state)
    logarithms = np.where(alive, np.log(np.where(state == 0, 1e-20 * feeding, abs(state))), DEAD)
    return np.where(system.infected[:, None], logarithms, state)


def from_logarithms(system: System, state: Any, exp: Any = np.exp) -> Any:
    where = np.where if exp is np.exp else jnp.where
    return where(system.infected[:, None], exp(state), state)


def log_rates(system: System, structure: Structure, state: Any, values: Any, alive: Any) -> Any:
    """Growth per head for the infected, and plain rates for the rest.

    So few infected that they would underflow are lifted to a level at which the model is still linear in
    them, which leaves their growth per head as it is.
    """
    infected = system.infected[:, None]
    lifted = state
    if system.infected.sum() == 1:
        lifted = jnp.maximum(state, _LINEAR_BELOW)
    else:
        for sets, floor in ((structure.linked, None), (structure.mutual, structure.linked)):
            top = over(sets, linalg.largest, lifted, 0.0)
            least = _LINEAR_BELOW if floor is None else over(floor, linalg.largest, lifted, 0.0) - _WIDEST_GAP
            lifted = keep((lifted - top) + jnp.maximum(top, least))
        lifted = jnp.maximum(lifted, over(structure.mutual, linalg.largest, lifted, 0.0) - _WIDEST_GAP)
    amounts = keep(jnp.where(infected, jnp.exp(jnp.where(infected, lifted, 0)), 1))
    rates = system.rates(0.0, keep(jnp.where(alive, jnp.where(infected, amounts, state), 0)), values)
    return jnp.where(alive, rates / amounts, 0)
