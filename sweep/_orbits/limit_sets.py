"""The careful pass: follow trajectories at full tolerance to their limit sets, whatever those are."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._backend.lanewise import gathered, lanewise, spread_out
from .._numerics.linalg import SMALL, Flag
from .._numerics.loops import (
    Count,
    Jobs,
    as_table,
    chosen,
    first_of,
    repeated,
    rows,
    running_count,
    solve_loop,
)
from .._numerics.sizes import Sizes
from .._numerics.stepping import Tolerance
from .._system.coordinates import ABSENT, Coordinates, Point
from .block import NOWHERE, Block, Setting, captured_by, first_points, settings_of
from .cycles import Cycles, as_row, cycle_of, from_rows, is_same_cycle
from .findings import Reason
from .returns import NEARLY_CLOSED, History, new_history, reviewed
from .segments import Segment, extent_at, stepped

# What `LimitSet.attractor` holds, other than a slot, until it is matched with one.
AT_REST, ON_CYCLE = -2, -3
# Cycles that a trajectory is checked against as it runs, and how nearly one turn must match.
_CYCLE_TARGETS, _NEAR = 2, 0.02
_JOBS_PER_POINT, _MOST_SLACK, _FIRST_ALLOWANCE = 2, 100, 768
_HUGE, _DEEPEST = 1e15, 1e9


class LimitSet(NamedTuple):
    attractor: Int[Array, "*jobs"]
    reason: Int[Array, "*jobs"]
    point: Float[Array, "*jobs kept"]
    cycle: Cycles


class _Lane(NamedTuple):
    segment: Segment
    history: History
    steps: Count
    negative: Flag
    # After a long trough a section's patience may last a thousand turns, so its steps are limited too.
    waited: Count
    allowance: Count


# The steps taken, of which none mean a new start, and the lane.
_Flat = tuple[Count, list[Array] | None]


def find_limit_sets(
    coordinates: Coordinates,
    sizes: Sizes,
    method: str,
    tolerance: Tolerance,
    block: Block,
    cycles: Cycles,
    pending: Bool[Array, "points columns"],
) -> tuple[LimitSet, Bool[Array, "points columns"]]:
    """A row for each trajectory that was followed, and which those are: all of as many points as fit."""
    capacity = max(_JOBS_PER_POINT * len(pending), pending.shape[1])
    wanted = pending & (ranks_of(pending)[:, -1:] < capacity)
    saddles = jnp.any(block.equilibria.present & (block.around.signed_index < 0), axis=1)
    targets = cycles[:, :_CYCLE_TARGETS]
    table, unpacked = as_table((settings_of(coordinates, block), targets, saddles.astype(float)))
    starts, columns = jax.vmap(coordinates.of)(block.starts.state), wanted.shape[1]
    slots = block.equilibria.present.shape[1]

    def one_round(
        row: Float[Array, " columns"], first: Point, is_probe: Flag, lane: _Lane
    ) -> tuple[_Lane, Flag, LimitSet]:
        setting, targets, has_saddle = unpacked(row)
        known = from_rows(targets)
        lane = chosen(lane.steps == 0, _new_lane(first, setting, is_probe), lane)
        # A small oscillation must be resolved, or an implicit method would damp it.
        rtol = tolerance.rtol * jnp.maximum(lane.history.amplitude, 1e-4)
        # With no saddle to pass, an error matters only beside the way that is still to go.
        slack = jnp.where(has_saddle > 0, 1, jnp.clip(lane.history.drift / NEARLY_CLOSED, 1, _MOST_SLACK))
        rtol = jnp.maximum(rtol * slack, 1e-14)
        step = partial(stepped, coordinates, method, rtol, setting, lane.history.section)
        segment = repeated(sizes.careful_steps, step, lane.segment, sizes.unroll)
        overdue = lane.waited >= lane.allowance
        ended = segment.landed | (segment.extent.time >= lane.history.section.patience) | overdue
        waiting = jnp.where(ended, 0, lane.waited + sizes.careful_steps), lane.allowance * (1 + overdue)
        after, history, review = reviewed(coordinates, setting, segment, lane.history)
        below = jnp.any(~coordinates.logged & (segment.extent.low < -1e-3 * setting.least))
        below |= jnp.any(coordinates.state(segment.point) < -1e-4)
        after, history = chosen(ended, (after, history), (segment, lane.history))
        lane = _Lane(after, history, lane.steps + sizes.careful_steps, below, *waiting)
        cycle, slot = cycle_of(review), captured_by(coordinates, setting, segment.point)
        same = jax.vmap(lambda other: is_same_cycle(coordinates, setting.least, other, cycle, _NEAR))(known)
        same &= ended & review.whole & (jnp.abs(known.period - cycle.period) < _NEAR * cycle.period)
        found = jnp.where(ended & review.rests, AT_REST, jnp.where(ended & review.closed, ON_CYCLE, NOWHERE))
        found = jnp.where(slot >= 0, slot, jnp.where(jnp.any(same), slots + first_of(same), found))
        reason = _failure(coordinates, setting, lane, tolerance.steps)
        reason = jnp.where(
            found == NOWHERE, reason, jnp.where(below & (found < 0), Reason.negative, Reason.none)
        )
        found = jnp.where(reason == Reason.none, found, NOWHERE).astype(jnp.int32)
        return (
            lane,
            (found != NOWHERE) | (reason != Reason.none),
            LimitSet(found, reason.astype(jnp.int32), segment.point, as_row(cycle)),
        )

    like = jax.eval_shape(lambda: _new_lane(starts[0], unpacked(table[0])[0], wanted[0, 0]))
    small = coordinates.field.size <= SMALL

    def flat_round(
        row: Float[Array, " columns"], first: Point, is_probe: Flag, flat: _Flat
    ) -> tuple[_Flat, Flag, LimitSet]:
        lane = gathered(flat[1] or [], like)._replace(steps=flat[0])
        lane, done, found = one_round(row, first, is_probe, lane)
        return (lane.steps, spread_out(lane, small)), done, found

    def advance(jobs: Jobs, lanes: _Flat) -> tuple[_Flat, Bool[Array, " lanes"], LimitSet]:
        point, column = lax.div(jobs, np.int32(columns)), lax.rem(jobs, np.int32(columns))
        given = rows(table, point), first_points(starts, block, jobs), column >= len(starts), lanes
        return lanewise(flat_round, small)(*given)

    width = sizes.careful_lanes
    shapes = jax.eval_shape(partial(spread_out, small=small), like)
    empty: _Flat = jnp.zeros(width, jnp.int32), [jnp.zeros((width, *x.shape)) for x in shapes]
    none, point = jnp.zeros(capacity, jnp.int32), jnp.zeros((capacity, coordinates.size))
    cycle = jnp.zeros((capacity, cycles.shape[2]))
    results, ranks = LimitSet(none, none, point, cycle), ranks_of(wanted).ravel()

    def place(jobs: Jobs, _: _Flat) -> tuple[Jobs]:
        return (ranks.at[jobs].get(mode="fill", fill_value=capacity),)

    return solve_loop(
        wanted.ravel(), width, lambda jobs: (0 * jobs, None), advance, results, place, empty
    ), wanted


def ranks_of(followed: Bool[Array, "points columns"]) -> Int[Array, "points columns"]:
    """The row of each trajectory's limit set."""
    return running_count(followed.ravel()).reshape(followed.shape) - 1


def _new_lane(point: Point, setting: Setting, is_probe: Flag) -> _Lane:
    zero, false = jnp.zeros(()), jnp.zeros((), bool)
    segment = Segment(point, zero, extent_at(point), false, false, zero, zero)
    history = new_history(point, setting.rate_scale)._replace(drift=jnp.where(is_probe, 0.0, 1.0))
    return _Lane(segment, history, jnp.int32(0), false, jnp.int32(0), jnp.int32(_FIRST_ALLOWANCE))


def _failure(coordinates: Coordinates, setting: Setting, lane: _Lane, budget: Count) -> Count:
    point, size = lane.segment.point, lane.segment.size * setting.rate_scale
    largest = jnp.max(jnp.abs(coordinates.linear(point)))
    broken = ~(size > 1e-200) | (~(size > 1e-14) & (lane.steps >= budget))
    rising = coordinates.rates(0.0, point, setting.params) > 0
    # As on the way to a heteroclinic cycle, whose troughs deepen for ever.
    endless = jnp.any(coordinates.logged & rising & (point < -_DEEPEST) & (point > ABSENT / 2))
    reason = jnp.where((lane.steps >= budget) | endless, Reason.out_of_steps, Reason.none)
    reason = jnp.where(largest > _HUGE, Reason.unbounded, jnp.where(broken, Reason.not_finite, reason))
    return jnp.where(lane.negative & (reason != Reason.none), np.int32(Reason.negative), reason)
