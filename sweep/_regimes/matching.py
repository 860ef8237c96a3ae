"""Match the limit sets of trajectories with their points' equilibria and cycles."""

import jax.numpy as jnp
from jax import lax

from .._backend.tables import Table
from .._equilibria.neighbourhoods import NOWHERE
from .._model.labels import Reason
from .._numerics.trees import Count, first_true, take, with_item
from .._orbits.cycles import Cycle, is_same_cycle
from .._system.coordinates import Coordinates
from .block import Block, End
from .careful_pass import AT_REST, ON_CYCLE, LimitSet
from .tally import PassProgress, is_pending

# How near a resting state must be to an equilibrium, and a cycle's extremes to another's.
_AT_EQUILIBRIUM, _SAME_CYCLE = 1e-3, 0.06


def with_new_cycles(
    coordinates: Coordinates,
    point: Count,
    block: Block,
    progress: PassProgress,
    cycles: Table[Cycle],
    limits: Table[LimitSet],
) -> Cycle:
    """The point's cycles, with those that the careful pass has just found, while there is room."""
    error_floor = block.surveys[point].setting.error_floor

    def add(column: Count, known: Cycle) -> Cycle:
        limit = limits[job := point * block.columns + column]
        is_known = jnp.any(is_same_cycle(coordinates, error_floor, known, limit.cycle, _SAME_CYCLE))
        is_new = is_pending(job, block, progress) & (limit.attractor == ON_CYCLE) & ~is_known
        return with_item(known, jnp.where(is_new, first_true(known.period == 0), NOWHERE), limit.cycle)

    return lax.fori_loop(jnp.int32(0), block.columns, add, cycles[point])


def matched(
    coordinates: Coordinates,
    job: Count,
    block: Block,
    _: PassProgress,
    cycles: Table[Cycle],
    limits: Table[LimitSet],
) -> End:
    point, limit = block.place_of(job)[0], limits[job]
    equilibria, error_floor = block.equilibria[point], block.surveys[point].setting.error_floor
    centres = take(equilibria.state.T, coordinates.kept).T
    apart = jnp.abs(coordinates.linear(limit.point) - centres) / (centres + 1e-2 * error_floor)
    distance = jnp.where(equilibria.present, jnp.max(apart, axis=1), jnp.inf)
    slot, unmatched = (
        jnp.where(jnp.min(distance) < _AT_EQUILIBRIUM, jnp.argmin(distance), NOWHERE),
        Reason.lost_curve,
    )
    if coordinates.structure.has_dfe_continuum:
        slot, unmatched = jnp.where(limit.cycle.endemic, slot, 0), Reason.not_isolated
    same = is_same_cycle(coordinates, error_floor, cycles[point], limit.cycle, _SAME_CYCLE)
    cycle = jnp.where(jnp.any(same), len(centres) + first_true(same), NOWHERE)
    rests, circles = limit.attractor == AT_REST, limit.attractor == ON_CYCLE
    attractor = jnp.where(rests, slot, jnp.where(circles, cycle, limit.attractor))
    reason = jnp.where(rests, unmatched, jnp.where(circles, Reason.too_many, limit.reason))
    return End.certain(attractor, jnp.where(attractor == NOWHERE, reason, Reason.none))
