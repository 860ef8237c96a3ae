"""Probes: extra starts, just off each equilibrium that is not stable.

They follow its unstable manifold, and so find attractors that the user's starts miss.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.linalg import Vector
from .._numerics.trees import embed, take, tree_where
from .._system.field import Params
from .._system.structure import Structure
from .newton import EquilibriumEquations
from .seeds import corner_of_line
from .stability import Stability

# How far from an equilibrium a probe starts, as a share of the way to the next one.
_NUDGE = 0.03
_MOST_DIRECTIONS = 8


def probe_reach(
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


def probes_around(
    equations: EquilibriumEquations, params: Params, state: Vector, local: Stability, reach: Vector
) -> tuple[Float[Array, "probes kept"], Bool[Array, " probes"]]:
    """In the coordinates of trajectories, and whether each is wanted."""
    probes, wanted = _beside(equations, state, local, reach)
    if not equations.structure.has_dfe_continuum:
        return probes, wanted
    # Part of a continuum may attract where the state that R0 belongs to repels.
    infected, far = equations.structure.infected, corner_of_line(equations, params, fastest=False)
    far = equations.coordinates.of(_on_simplices(equations, jnp.where(infected, 1e-4 * reach, far)))
    is_free = ~jnp.any(infected & (state > 0))
    return tree_where(is_free, (probes.at[1].set(far), wanted.at[1].set(True)), (probes, wanted))


def probes_per_equilibrium(structure: Structure) -> int:
    return len(_directions(structure))


def _beside(
    equations: EquilibriumEquations, state: Vector, local: Stability, reach: Vector
) -> tuple[Float[Array, "probes kept"], Bool[Array, " probes"]]:
    structure, coordinates = equations.structure, equations.coordinates
    leaving = embed(jnp.where(jnp.isfinite(local.exit), local.exit, 1), structure.kept, len(state))
    leaving = coordinates.whole(take(leaving, structure.kept)) - coordinates.whole(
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


def _on_simplices(equations: EquilibriumEquations, state: Vector) -> Vector:
    for shared in equations.field.equations.simplices:
        state = jnp.where(np.isin(np.arange(len(state)), shared), state / jnp.sum(take(state, shared)), state)
    return state
