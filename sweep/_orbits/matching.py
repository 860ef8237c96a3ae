"""Match the limit sets of trajectories with their points' equilibria and cycles, or add them as new."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._equilibria.equilibrium_set import EquilibriumSet
from .._numerics.loops import Count, Jobs, chosen, for_each, rows
from .._system.coordinates import Coordinates, Point
from .._system.field import picked
from .block import NOWHERE, Block, Ends, least_of
from .cycles import MOST_CYCLES, Cycles, from_rows, is_same_cycle
from .findings import Reason
from .limit_sets import AT_REST, ON_CYCLE, LimitSet, ranks_of

Columns = Bool[Array, " columns"]

GUESSES, _TILE = 2, 128
# How near a resting state must be to an equilibrium, and a cycle's extremes to another's.
_AT_EQUILIBRIUM, _SAME_CYCLE = 1e-3, 0.06


class Matched(NamedTuple):
    ends: Ends
    cycles: Cycles
    # States of rest that the search for equilibria missed. NaN where there are none.
    guesses: Float[Array, "*points guesses n"]
    # Whether the careful pass has been at the point.
    visited: Bool[Array, "*points"]


def matched(
    coordinates: Coordinates,
    block: Block,
    known: Matched,
    found: LimitSet,
    followed: Bool[Array, "points columns"],
) -> Matched:
    tables = block.equilibria, known, followed, ranks_of(followed)

    def one(equilibria: EquilibriumSet, known: Matched, followed: Columns, ranks: Jobs) -> Matched:
        return _at_point(coordinates, equilibria, known, rows(found, ranks), followed)

    return for_each(followed.any(axis=1), min(_TILE, len(followed)), jax.vmap(one), tables, known)


def _at_point(
    coordinates: Coordinates, equilibria: EquilibriumSet, known: Matched, found: LimitSet, followed: Columns
) -> Matched:
    structure, least = coordinates.structure, least_of(coordinates, equilibria)
    state = jax.vmap(coordinates.state)(found.point)
    centres, here = (picked(x.T, coordinates.kept).T for x in (equilibria.state, state))
    distance = jnp.max(jnp.abs(here[:, None] - centres) / (centres + 1e-2 * least), axis=2)
    distance = jnp.where(equilibria.present, distance, jnp.inf)
    slot, near = jnp.argmin(distance, axis=1), jnp.min(distance, axis=1) < _AT_EQUILIBRIUM
    unmatched = Reason.lost_curve
    if structure.line:
        free = from_rows(found.cycle).endemic == 0
        slot, near, unmatched = jnp.where(free, 0, slot), free | near, Reason.not_isolated
    resting, cycling = (followed & (found.attractor == kind) for kind in (AT_REST, ON_CYCLE))
    cycles, cycle = _with_cycles(coordinates, least, known.cycles, found.cycle, cycling)
    attractor = jnp.where(resting, jnp.where(near, slot, NOWHERE), found.attractor)
    attractor = jnp.where(cycling, jnp.where(cycle >= 0, len(centres) + cycle, NOWHERE), attractor)
    missed = resting & ~near
    reason = jnp.where(missed, unmatched, jnp.where(cycling & (cycle < 0), Reason.too_many, found.reason))
    ends = Ends(attractor.astype(jnp.int8), reason.astype(jnp.uint8), 0 * known.ends.doubt)
    # The first and the last that were missed.
    guesses = state[jnp.stack([jnp.argmax(missed), len(missed) - 1 - jnp.argmax(missed[::-1])])]
    guesses = jnp.where(guesses < 1e-10 * structure.logged * equilibria.smallest, 0, guesses)
    guesses = jnp.where(missed.any(), guesses, known.guesses)
    return Matched(chosen(followed, ends, known.ends), cycles, guesses, jnp.ones((), bool))


def _with_cycles(
    coordinates: Coordinates, least: Point, cycles: Cycles, new: Cycles, waiting: Columns
) -> tuple[Cycles, Int[Array, " columns"]]:
    """The cycles, and the slot of each that waited, or -1 if there is no room for it."""

    def fill(
        carry: tuple[Count, Cycles, Int[Array, " columns"]],
    ) -> tuple[Count, Cycles, Int[Array, " columns"]]:
        at, cycles, slots = carry
        left = waiting & (slots < 0)
        row = jnp.where(from_rows(cycles[at]).period == 0, new[jnp.argmax(left)], cycles[at])
        same = jax.vmap(partial(is_same_cycle, coordinates, least, from_rows(row), within=_SAME_CYCLE))
        cycles = jnp.where((np.arange(MOST_CYCLES) == at)[:, None] & left.any(), row, cycles)
        return at + 1, cycles, jnp.where(left & same(from_rows(new)), at, slots)

    first = jnp.int32(0), cycles, jnp.full(len(waiting), -1, jnp.int32)
    return lax.while_loop(lambda carry: carry[0] < MOST_CYCLES, fill, first)[1:]
