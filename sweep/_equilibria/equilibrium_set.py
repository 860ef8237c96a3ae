"""The equilibria of a block of points, in order."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._numerics.lanewise import lanewise
from .._numerics.linalg import SMALL
from .._numerics.loops import for_each
from .._system.field import Params
from .newton import Deflated
from .search import Options, find_equilibria

# A first guess at the size of a state that is zero at every equilibrium, as a share of the largest.
_UNSEEN = 1e-3


class EquilibriumSet(NamedTuple):
    """Slots hold the DFE that R0 belongs to, the endemic equilibria by rising prevalence, and other DFEs."""

    state: Float[Array, "*points slots n"]
    present: Bool[Array, "*points slots"]
    endemic: Bool[Array, "*points slots"]
    prevalence: Float[Array, "*points slots"]
    # Each state's least positive value, and the largest of any. Unlike the domain, they are the model's own.
    smallest: Float[Array, "*points n"]
    largest: Float[Array, "*points"]
    lost: Bool[Array, "*points"]
    too_many: Bool[Array, "*points"]


def equilibrium_sets(
    equations: Deflated,
    tile: int,
    count: Int[Array, ""],
    params: Float[Array, "points params"],
    guesses: Float[Array, "points guesses n"],
    options: Options,
) -> EquilibriumSet:
    search = lanewise(
        lambda params, guesses: _one_set(equations, params, guesses, options), equations.size <= SMALL
    )
    return for_each(jnp.arange(len(params)) < count, tile, search, (params, guesses))


def _one_set(
    equations: Deflated, params: Params, guesses: Float[Array, "guesses n"], options: Options
) -> EquilibriumSet:
    roots = find_equilibria(equations, params, guesses, options)
    slots = np.arange(len(roots.state), dtype=np.int32)
    present = slots < roots.found
    endemic = jnp.any(equations.structure.infected & (roots.state > 0), axis=1)
    prevalence = jnp.stack([equations.field.prevalence(state, params) for state in roots.state])
    prevalence = jnp.where(endemic, prevalence, 0)
    key = jnp.where(endemic, jnp.nan_to_num(prevalence), jnp.where(present, 1e300, jnp.inf))
    key = jnp.where(slots == roots.reference, -jnp.inf, key)
    before = jnp.where(slots < slots[:, None], key <= key[:, None], key < key[:, None])
    moves = jnp.sum(before, axis=1, dtype=jnp.int32) + (roots.reference < 0) == slots[:, None]
    largest = jnp.where(jnp.any(roots.state > 0), jnp.max(roots.state), 1)
    smallest = jnp.min(jnp.where(roots.state > 0, roots.state, jnp.inf), axis=0)
    return EquilibriumSet(
        jnp.sum(jnp.where(moves[:, :, None], roots.state, 0), axis=1),
        jnp.any(moves & present, axis=1),
        jnp.any(moves & endemic, axis=1),
        jnp.sum(jnp.where(moves, prevalence, 0), axis=1),
        jnp.where(smallest < jnp.inf, smallest, _UNSEEN * jnp.minimum(largest, 1)),
        *(largest, roots.lost, roots.too_many),
    )
