"""From equilibria and the ends of trajectories to each point's regime, and what must be followed first."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt8

from .._model.labels import Outcome, Regime
from .._orbits.block import NOWHERE, Block
from .._orbits.cycles import from_rows
from .._orbits.findings import Reason
from .._orbits.matching import Matched
from .._system.structure import Structure

Points = Float[Array, " points"]


class Labels(NamedTuple):
    """As in `Classification`."""

    regime: UInt8[Array, " points"]
    reason: UInt8[Array, " points"]
    prevalence: Points
    basin_dfe: Points
    n_attractors: Points
    n_cycles: Points
    cycle_range: Float[Array, "points 2"]
    outcome: UInt8[Array, "points starts"]
    outcome_reason: UInt8[Array, "points starts"]
    final_prevalence: Float[Array, "points starts"]


class Tally(NamedTuple):
    labels: Labels
    stability: Array
    # Whether the search for equilibria is known to have missed none.
    complete: Bool[Array, " points"]
    # What the careful pass should follow next, and whether there is any.
    pending: Bool[Array, "points columns"]
    unfinished: Bool[Array, ""]


def is_complete(structure: Structure, block: Block) -> Bool[Array, " points"]:
    found, around = block.equilibria, block.around
    # Hofbauer's sum needs a Jacobian that is not singular at each.
    untold = structure.line | jnp.any(found.present & (around.sign == 0), axis=1)
    # With no births, no state of rest holds an invader, so there is no curve to lose.
    lost = found.lost & (not structure.line)
    return found.present[:, 0] & ~lost & ~found.too_many & (untold | (around.signed_index.sum(axis=1) == 1))


def tally(structure: Structure, block: Block, known: Matched) -> Tally:
    """One trajectory of each point is followed first. Its cycle then captures the others."""
    found, around, wanted = block.equilibria, block.around, block.wanted
    ends, cycles, visited = known.ends, from_rows(known.cycles), known.visited
    slots = found.present.shape[1]
    places = np.arange(slots + cycles.period.shape[1], dtype=np.int8)
    reached = jnp.any((ends.attractor[:, None] == places[:, None]) & block.generic, axis=2)
    # Where there is no Jacobian, or it is singular by the model's form, only trajectories can tell.
    untold = found.present & (~around.smooth | (structure.line & (around.sign == 0)))
    stable = (around.sign > 0) | (reached[:, :slots] & (untold | structure.line))
    attracts = jnp.concatenate([stable, reached[:, slots:]], axis=1)
    endemic = jnp.concatenate([found.endemic, cycles.endemic > 0], axis=1)
    prevalence = jnp.concatenate([found.prevalence, cycles.mean], axis=1)
    counts = [
        jnp.sum(x, axis=1) for x in (attracts & ~endemic, attracts & endemic, (attracts & endemic)[:, slots:])
    ]
    free, others, oscillations = counts

    telling = jnp.concatenate([block.starts.infected, jnp.ones(around.probing[0].size, bool)])
    # A cycle goes round an equilibrium.
    complete = is_complete(structure, block) & (found.endemic.any(axis=1) | (oscillations == 0))
    reason = _reason(block, jnp.where(telling, ends.reason, 0), complete)
    # A probe that stays where it began has a cycle about it too small to resolve.
    own = np.repeat(np.arange(slots, dtype=np.int8), around.probing.shape[2])
    stayed = (ends.attractor[:, -len(own) :] == own).reshape(around.probing.shape) | ~around.probing
    # At R0 = 1 exactly, a DFE that its probes leave for another attractor is known to repel.
    elsewhere = (ends.attractor[:, -len(own) :] >= 0).reshape(stayed.shape) & ~stayed
    repels = ~found.endemic & (elsewhere | ~around.probing).all(axis=2)
    hidden_cycle = found.endemic & (around.sign < 0) & stayed.all(axis=2)
    unclear = found.present & ~untold & (((around.sign == 0) & ~repels) | hidden_cycle)
    doubtful = (reason == Reason.none) | (reason == Reason.lost_curve) | (reason == Reason.out_of_steps)
    marginal = (jnp.any(unclear, axis=1) & doubtful) | ((free + others == 0) & (reason == Reason.none))
    reason = jnp.where(marginal, Reason.marginal, reason).astype(jnp.uint8)
    regime = jnp.select(
        [_is_failure(reason), reason != Reason.none, others == 0, free > 0, others > 1, oscillations > 0],
        [
            Regime.failed,
            Regime.undecided,
            Regime.dfe,
            Regime.bistable,
            Regime.multi_endemic,
            Regime.oscillatory,
        ],
        Regime.endemic,
    )
    outcomes = _outcomes(block, known, endemic, prevalence)
    basin = jnp.sum((outcomes[0] == Outcome.dfe) & block.starts.infected, axis=1) / jnp.sum(
        block.starts.infected, dtype=float
    )
    shown = (attracts & endemic)[:, slots:]
    extremes = (
        jnp.nanmin(jnp.where(shown, cycles.least, jnp.nan), axis=1),
        jnp.nanmax(jnp.where(shown, cycles.most, jnp.nan), axis=1),
    )
    highest = jnp.max(jnp.where(attracts, prevalence, -jnp.inf), axis=1)
    summary = [
        jnp.where(reason == Reason.none, x, jnp.nan)
        for x in (highest, basin, free + others, oscillations, *extremes)
    ]
    labels = Labels._make(
        [regime.astype(jnp.uint8), reason, *summary[:4], jnp.stack(summary[4:], axis=1), *outcomes]
    )

    unsettled = wanted & (ends.attractor == NOWHERE) & (ends.reason == Reason.none)
    divided = (free + others > 1) | jnp.any(_is_failure(ends.reason), axis=1)
    pending = unsettled | ((ends.doubt > 0) & divided[:, None])
    # Later columns are probes, which are never on a face. The slowest of a point stands for its others.
    urgency = jnp.where(
        unsettled, 2**20 + np.arange(wanted.shape[1]), jnp.where(ends.doubt > 1, ends.doubt, 0)
    )
    one = (np.arange(wanted.shape[1]) == jnp.argmax(urgency, axis=1)[:, None]) & (urgency > 0)
    pending = jnp.where(visited[:, None], pending, one | (pending & ~unsettled))
    stability = jnp.where(around.smooth | ~found.present, around.sign, jnp.where(stayed.all(axis=2), 1, -1))
    return Tally(labels, stability.astype(jnp.int8), complete, pending, pending.any())


def _is_failure(reason: UInt8[Array, "*shape"]) -> Bool[Array, "*shape"]:
    return (reason == Reason.not_finite) | (reason == Reason.unbounded)


def _reason(block: Block, of_ends: UInt8[Array, "points columns"], complete: Bool[Array, " points"]) -> Array:
    """What went wrong with a trajectory comes first, since it also explains a search that failed."""
    found, reason = block.equilibria, jnp.max(of_ends, axis=1)
    own = _is_failure(reason) | (reason > Reason.lost_curve)
    return jnp.select(
        [own, ~found.present[:, 0], found.too_many, (reason == Reason.none) & ~complete],
        [reason, np.uint8(Reason.no_dfe), np.uint8(Reason.too_many), np.uint8(Reason.lost_curve)],
        reason,
    )


def _outcomes(
    block: Block,
    known: Matched,
    endemic: Bool[Array, "points places"],
    prevalence: Float[Array, "points places"],
) -> tuple[Array, Array, Array]:
    infected, slots = block.starts.infected, block.equilibria.present.shape[1]
    place, reason = (x[:, : len(infected)] for x in known.ends[:2])
    codes = jnp.where(
        endemic,
        np.where(np.arange(endemic.shape[1]) < slots, Outcome.endemic, Outcome.oscillating),
        Outcome.dfe,
    )
    outcome, final = (
        jnp.take_along_axis(x, jnp.maximum(place, 0).astype(jnp.int32), 1, mode="promise_in_bounds")
        for x in (codes.astype(jnp.uint8), prevalence)
    )
    outcome = jnp.where(
        place >= 0, outcome, jnp.where(_is_failure(reason), Outcome.failed, Outcome.undecided)
    )
    return (
        jnp.where(infected, outcome, Outcome.dfe).astype(jnp.uint8),
        jnp.where(infected, reason, 0),
        jnp.where(infected, jnp.where(place >= 0, final, jnp.nan), 0),
    )
