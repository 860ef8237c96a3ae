"""The equilibria of a block of points, in order."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._backend.lanewise import lanewise
from .._numerics.linalg import TINY
from .._numerics.loops import for_first, rows
from .._system.field import Params
from .newton import Deflated
from .search import Options, Roots, find_equilibria, slots_for

# A first guess at the size of a state that is zero at every equilibrium, as a share of the largest.
_UNSEEN = 1e-3


class EquilibriumSet(NamedTuple):
    """Slots hold the DFE that R0 belongs to, the endemic equilibria by rising prevalence, and other DFEs."""

    state: Float[Array, "*points slots n"]
    present: Bool[Array, "*points slots"]
    endemic: Bool[Array, "*points slots"]
    prevalence: Float[Array, "*points slots"]
    # Each state's least positive value, and its largest. Unlike the domain, they are the model's own.
    smallest: Float[Array, "*points n"]
    largest: Float[Array, "*points n"]
    lost: Bool[Array, "*points"]
    too_many: Bool[Array, "*points"]


def equilibrium_sets(
    equations: Deflated,
    tile: int,
    slots: int,
    count: Int[Array, ""],
    params: Float[Array, "points params"],
    guesses: Float[Array, "points guesses n"],
    options: Options,
) -> EquilibriumSet:
    def one(params: Params, guesses: Float[Array, "guesses n"]) -> Roots:
        return find_equilibria(equations, slots, params, guesses, options)

    def of_tile(
        params: Float[Array, "tile params"], guesses: Float[Array, "tile guesses n"]
    ) -> EquilibriumSet:
        roots = lanewise(one, equations.size <= TINY and slots <= slots_for(equations.structure))(
            params, guesses
        )
        return jax.vmap(partial(_in_order, equations))(params, roots)

    return for_first(count, tile, of_tile, (params, guesses))


def _in_order(equations: Deflated, params: Params, roots: Roots) -> EquilibriumSet:
    slots, infected = np.arange(len(roots.state), dtype=np.int32), equations.structure.infected
    prevalence = jax.vmap(equations.field.prevalence, (0, None))(roots.state, params)
    endemic = jnp.any(infected & (roots.state > 0), axis=1)
    key = jnp.where(endemic, jnp.nan_to_num(prevalence), jnp.where(slots < roots.found, 1e300, jnp.inf))
    # With no DFE, the last slot, which is empty, stands in for it.
    key = jnp.where(slots == roots.reference % len(slots), -jnp.inf, key)
    before = jnp.where(slots < slots[:, None], key <= key[:, None], key < key[:, None])
    places = jnp.sum(before, axis=1, dtype=jnp.int32)
    order = jnp.sum(jnp.where(places == slots[:, None], slots, 0), axis=1, dtype=jnp.int32)
    state, endemic, prevalence = rows((roots.state, endemic, jnp.where(endemic, prevalence, 0)), order)
    largest = jnp.max(roots.state, axis=0)
    unseen = jnp.where(jnp.max(largest) > 0, jnp.max(largest), 1)
    largest = jnp.where(largest > 0, largest, unseen)
    smallest = jnp.min(jnp.where(roots.state > 0, roots.state, jnp.inf), axis=0)
    smallest = jnp.where(smallest < jnp.inf, smallest, _UNSEEN * jnp.minimum(unseen, 1))
    present = (order < roots.found) & ((slots > 0) | (roots.reference >= 0))
    return EquilibriumSet(state, present, endemic, prevalence, smallest, largest, roots.lost, roots.too_many)
