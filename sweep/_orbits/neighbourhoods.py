"""What surrounds each equilibrium: a region that it captures if it is stable, and probes if it is not.

A probe is an extra start, just off the equilibrium. Probes find attractors that the user's starts miss.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._backend.lanewise import lanewise
from .._equilibria.equilibrium_set import EquilibriumSet
from .._equilibria.newton import Deflated
from .._equilibria.seeds import corner_of_line
from .._equilibria.stability import Stability, linear_stability
from .._numerics.linalg import TINY, Vector
from .._numerics.loops import Jobs, chosen, in_tiles, rows
from .._system.field import Params, picked, placed
from .._system.structure import Structure

# How far from an equilibrium a probe starts, as a share of the way to the next one.
_NUDGE = 0.03
_MOST_DIRECTIONS = 8


class Neighbourhood(NamedTuple):
    # 0 also where there is no Jacobian.
    sign: Int[Array, "*slots"]
    smooth: Bool[Array, "*slots"]
    signed_index: Float[Array, "*slots"]
    rate_scale: Float[Array, "*slots"]
    stiffness: Int[Array, "*slots"]
    region: Float[Array, "*slots kept kept"]
    # In the coordinates of trajectories.
    probes: Float[Array, "*slots probes kept"]
    probing: Bool[Array, "*slots probes"]


def neighbourhoods(
    equations: Deflated, tile: int, params: Float[Array, "points params"], found: EquilibriumSet
) -> Neighbourhood:
    shape = found.present.shape
    around = lanewise(lambda *lane: _neighbourhood(equations, *lane), equations.size <= TINY)

    def compute(jobs: Jobs) -> Neighbourhood:
        slot, point = lax.div(jobs, np.int32(shape[0])), lax.rem(jobs, np.int32(shape[0]))
        state, own = (
            rows(found.state.reshape(-1, equations.size), point * shape[1] + slot),
            rows(found, point),
        )
        others = own.present & (np.arange(shape[1], dtype=np.int32) != slot[:, None])
        offsets = own.state - state[:, None]
        reach = jax.vmap(partial(_reach, equations.structure))(state, own.smallest, offsets, others)
        local = around(rows(params, point), state, own.largest, reach)
        # A saturating term can hide from the region's own test. No other equilibrium may lie in or near it.
        images = jnp.sum(
            local.region[:, None] * picked(offsets.T, equations.structure.kept).T[:, :, None], -1
        )
        nearest = jnp.min(jnp.where(others, jnp.sum(images * images, axis=2), jnp.inf), axis=1)
        return local._replace(region=local.region * jnp.maximum(2 / jnp.sqrt(nearest), 1)[:, None, None])

    # A slot at a time, so that a tile's equilibria are alike and need the same work.
    flat = in_tiles(
        found.present.T.ravel(),
        tile,
        compute,
        place=lambda jobs: jobs % shape[0] * shape[1] + jobs // shape[0],
    )
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), flat)


def _reach(
    structure: Structure,
    state: Vector,
    smallest: Vector,
    offsets: Float[Array, "slots n"],
    others: Bool[Array, " slots"],
) -> Vector:
    """How far a probe may start from the equilibrium, in each state."""
    unit = jnp.where(state > 0, jnp.minimum(state, jnp.abs(structure.ceiling - state)), 0)
    unit = jnp.where(unit > 0, unit, jnp.minimum(smallest, 0.1 * structure.ceiling))
    gap = jnp.min(jnp.where(others, jnp.max(jnp.abs(offsets) / unit, axis=1), 1))
    return unit * _NUDGE * jnp.clip(gap, 1e-4, 1)


def _neighbourhood(
    equations: Deflated, params: Params, state: Vector, largest: Vector, reach: Vector
) -> Neighbourhood:
    local = linear_stability(equations, state, params, largest)
    probes, probing = _probes(equations, state, local, reach)
    if equations.structure.line:
        # Part of a line may attract where the state that R0 belongs to repels.
        infected, far = equations.structure.infected, corner_of_line(equations, params, fastest=False)
        far = equations.coordinates.of(_on_simplices(equations, jnp.where(infected, 1e-4 * reach, far)))
        free = ~jnp.any(infected & (state > 0))
        probes, probing = chosen(free, (probes.at[1].set(far), probing.at[1].set(True)), (probes, probing))
    facts = local.smooth, local.signed_index, local.rate_scale, local.stiffness
    return Neighbourhood(
        jnp.where(local.smooth, local.sign, 0), *facts, jnp.triu(local.region), probes, probing
    )


def _probes(
    equations: Deflated, state: Vector, local: Stability, reach: Vector
) -> tuple[Float[Array, "probes kept"], Bool[Array, " probes"]]:
    structure, coordinates = equations.structure, equations.coordinates
    leaving = placed(jnp.where(jnp.isfinite(local.exit), local.exit, 1), structure.kept, len(state))
    leaving = coordinates.whole(picked(leaving, structure.kept)) - coordinates.whole(
        jnp.zeros(coordinates.size)
    )
    offset = leaving / (jnp.max(jnp.abs(leaving) / reach) + 1e-300)
    absent = structure.logged & ((state == 0) | (state == structure.ceiling))
    probes, probing = [], []
    for at, leading in enumerate(_directions(structure)):
        side = (-1) ** at * offset
        # With no Jacobian the direction matters, so each absent state leads in turn.
        amount = jnp.where(
            local.smooth, jnp.maximum(jnp.abs(side), 1e-3 * reach), reach * np.where(leading, 1e-4, 1e-12)
        )
        probe = jnp.where(absent, state + jnp.where(state > 0, -amount, amount), state + side * local.smooth)
        probes.append(coordinates.of(_on_simplices(equations, jnp.abs(probe))))
        # One side will do where trajectories spiral out, or leave the face.
        wanted = (local.sign <= 0) & ((at == 0) | ((at == 1) & (local.signed_index < 0)))
        probing.append(jnp.where(local.smooth, wanted, jnp.any(leading & absent)))
    return jnp.stack(probes), jnp.stack(probing)


def _directions(structure: Structure) -> list[Bool[np.ndarray, " n"]]:
    """A mask per state that can vanish, or per run of them if there are many."""
    able = np.flatnonzero(structure.logged & (structure.invading | structure.infected))
    count = 2 if structure.smooth and structure.smooth_faces else np.clip(len(able), 2, _MOST_DIRECTIONS)
    return [np.isin(np.arange(len(structure.logged)), run) for run in np.array_split(able, count)]


def _on_simplices(equations: Deflated, state: Vector) -> Vector:
    for shared in equations.field.equations.simplices:
        state = jnp.where(
            np.isin(np.arange(len(state)), shared), state / jnp.sum(picked(state, shared)), state
        )
    return state
