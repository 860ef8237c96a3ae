"""What the returns to a Poincaré section, or their absence, say of where a trajectory is going.

A cycle is a fixed point of the return map. Where the returns line up, a quasi-Newton step (Steffensen's) goes
toward it. The step is limited, and always the way that the returns move, so it finds the cycle that the
trajectory itself would, and never an unstable one.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._numerics.linalg import Flag, Number
from .._numerics.loops import Count, chosen, first_of
from .._system.coordinates import Coordinates, Point
from .block import Setting
from .segments import Extent, Section, Segment, extent_at, prevalence_at

# A state has vanished so many e-folds below the least that matters.
_VANISHED = 22.0
# The relative motion that counts as rest, and the least time, in the model's own, for which it must last.
_STILL, _LONG = 1e-6, 100.0
# As shares of a cycle's size: the drift per return of a closed one, the longest step toward it, and
# the drift below which the full tolerance is needed.
_CLOSED, _TRUSTED, NEARLY_CLOSED = 1e-5, 0.08, 1e-3
# Returns that neither close nor drift for so long are aperiodic.
_MANY_RETURNS, _MOST_REVERSALS = 128, 6


class History(NamedTuple):
    section: Section
    # Where the segment began, whether that was on the section, and the move of the return before.
    last: Point
    on_section: Flag
    move: Point
    period: Number
    # The size of the last oscillation, relative to the states, up to 1.
    amplitude: Number
    # The least that a whole turn has moved, relative to that size.
    drift: Number
    # The last step toward the cycle, and how often such steps have turned back.
    step: Point
    reversals: Count
    # A window of returns, doubled each time it fills (Brent, 1980), finds cycles that return many times.
    anchor: Point
    window: Extent
    returns: Count
    capacity: Count
    earlier_high: Point


class Review(NamedTuple):
    rests: Flag
    closed: Flag
    # Whether `extent` is a whole turn that no vanished state is growing out of.
    whole: Flag
    disease_free: Flag
    # With both extremes of a vanished state set to zero.
    extent: Extent
    aperiodic: Flag


def new_history(point: Point, rate_scale: Number) -> History:
    zero, none = jnp.zeros(()), jnp.int32(0)
    section = Section(jnp.zeros_like(point), zero, zero, 20 / rate_scale)
    return History(
        *(section, point, zero > 0, jnp.zeros_like(point), zero, zero + 1, zero, jnp.zeros_like(point), none),
        *(point, extent_at(point), none, none + 1, point),
    )


def scale_of(coordinates: Coordinates, least: Point, extent: Extent) -> tuple[Point, Number]:
    """What a change of each coordinate is measured against on a cycle, and the cycle's relative size."""
    swing, unit = extent.high - extent.low, _unit(coordinates, least, extent)
    amplitude = jnp.minimum(jnp.max(jnp.where(_has_vanished(coordinates, least, extent), 0, swing / unit)), 1)
    return swing + (0.1 * amplitude + 1e-12) * unit, amplitude


def reviewed(
    coordinates: Coordinates, setting: Setting, segment: Segment, history: History
) -> tuple[Segment, History, Review]:
    """For a segment that has ended, the next one."""
    section, least, landed = history.section, setting.least, segment.landed
    rates = coordinates.rates(0.0, segment.point, setting.params)
    # The last of the way to the section, along the flow.
    short = (section.level - jnp.sum(section.normal * segment.point)) / jnp.sum(section.normal * rates)
    short = jnp.where(landed & (jnp.abs(short) < 0.01 * segment.extent.time), short, 0)
    point, extent = segment.point + short * rates, segment.extent
    # The last node's share of the integral, which the next turn must not take.
    value, slope = jax.jvp(partial(prevalence_at, coordinates, setting), (segment.point,), (rates,))
    area = extent.area + value * (segment.last_size / 2 + short) - slope * segment.last_size**2 / 12
    extent = extent._replace(time=extent.time + short, area=area)
    (scale, amplitude), move = scale_of(coordinates, least, extent), point - history.last
    vanished = _has_vanished(coordinates, least, extent)
    gone = vanished & (move * point >= 0)
    whole = landed & history.on_section & (amplitude > _STILL)

    def length(change: Point, scale: Point = scale) -> Number:
        return jnp.max(jnp.where(gone, 0, jnp.abs(change) / scale))

    drift, remaining = length(move), length(move) / (length(move - history.move) + 1e-30)
    once = whole & (drift < _CLOSED) & ((remaining * drift < 10 * _CLOSED) | (drift < 0.1 * _CLOSED))
    window, returns = history.window.joined(extent), history.returns + landed
    wide = scale_of(coordinates, least, window)[0]
    fading = _has_vanished(coordinates, least, window) & ((point - history.anchor) * point >= 0)
    apart = jnp.max(jnp.where(fading, 0, jnp.abs(point - history.anchor) / wide))
    again = whole & (returns > 1) & (apart < _CLOSED * jnp.minimum(returns, 16))
    full = landed & (returns >= history.capacity)
    steady = jnp.all(fading | (jnp.abs(window.high - history.earlier_high) < 0.1 * wide))
    aperiodic = full & (returns >= _MANY_RETURNS) & steady & (amplitude > _STILL)
    # Until then the tolerance may have been loose.
    once, again = (x & (history.drift <= NEARLY_CLOSED) for x in (once, again))
    rests = ~landed & _is_at_rest(coordinates, setting, point, rates, extent, gone)
    shown = chosen((again & (drift > 100 * _CLOSED)) | (aperiodic & ~once), window, extent)
    review = _review(
        coordinates, least, shown, rests, once | again | aperiodic, whole & jnp.all(gone == vanished)
    )._replace(aperiodic=aperiodic & ~once & ~again)

    ahead = jnp.minimum(
        remaining,
        jnp.min(jnp.where(gone, jnp.inf, _reach(coordinates, least, extent, scale) / jnp.abs(move))),
    )
    # The period grows fast near a saddle, beyond which lies another basin.
    ahead = jnp.minimum(ahead, 0.03 * extent.time / jnp.abs(extent.time - history.period))
    # Returns that spiral in do not line up, and such steps would keep them from ever closing.
    zigzags = history.reversals >= _MOST_REVERSALS
    leaps = whole & (ahead > 1.5) & (ahead < 1e9) & ~review.closed & ~zigzags
    step = jnp.where(gone, 0, move / scale)
    point = jnp.where(leaps, point + ahead * move, point)
    fresh = _new_section(coordinates, least, extent, move, ~landed & (section.normal > 0))
    off_centre = (
        jnp.abs(jnp.sum(section.normal * _level(coordinates, extent)) - section.level) > 0.2 * section.span
    )
    keeps = landed & (amplitude > _STILL) & ~(leaps & off_centre)
    span = jnp.where(
        whole, 2 * jnp.sum(section.normal * (extent.high - _level(coordinates, extent))), section.span
    )
    section = chosen(
        keeps,
        section._replace(span=span, patience=jnp.maximum(0.8 * section.patience, 2.5 * extent.time)),
        fresh,
    )
    amplitude = jnp.where(jnp.any(section.normal > 0), amplitude, 1)
    going_on = (history.anchor, window, returns, history.capacity, history.earlier_high)
    restarted = (point, extent_at(point), 0 * returns, jnp.where(leaps, 1, 2 * history.capacity), window.high)
    history = History(
        *(section, point, keeps, jnp.where(whole & ~leaps, move, 0), extent.time, amplitude),
        jnp.where(whole, jnp.minimum(history.drift, jnp.minimum(drift, apart)), history.drift),
        jnp.where(leaps, step, history.step),
        history.reversals + (leaps & (jnp.sum(step * history.step) < 0)),
        *chosen(full | leaps, restarted, going_on),
    )
    false = jnp.zeros((), bool)
    segment = segment._replace(point=point, extent=extent_at(point), away=false, landed=false)
    return segment._replace(last_size=jnp.zeros(())), history, review


def _review(
    coordinates: Coordinates, least: Point, extent: Extent, rests: Flag, closed: Flag, whole: Flag
) -> Review:
    vanished = _has_vanished(coordinates, least, extent)
    free = jnp.all(vanished & (extent.high < 0) | ~coordinates.structure.infected[coordinates.kept])
    extent = extent._replace(low=jnp.where(vanished, 0, extent.low), high=jnp.where(vanished, 0, extent.high))
    return Review(rests, closed, whole, free, extent, jnp.zeros((), bool))


def _unit(coordinates: Coordinates, least: Point, extent: Extent) -> Point:
    return jnp.where(coordinates.logged, 1, jnp.abs(extent.high) + least)


def _has_vanished(coordinates: Coordinates, least: Point, extent: Extent) -> Point:
    """Or has reached its ceiling."""
    low = extent.high < jnp.log(jnp.minimum(least, 1)) - _VANISHED
    return coordinates.logged & (low | (coordinates.capped & (extent.low > _VANISHED)))


def _is_at_rest(
    coordinates: Coordinates, setting: Setting, point: Point, rates: Point, extent: Extent, gone: Point
) -> Flag:
    still = extent.high - extent.low < _STILL * _unit(coordinates, setting.least, extent)
    rests = jnp.all(jnp.where(gone, rates * point >= 0, still)) & (extent.time * setting.rate_scale > _LONG)
    if coordinates.structure.smooth and coordinates.structure.smooth_faces:
        return rests
    # With no Jacobian the proportions of the vanished matter, so none may gain on another until far ahead.
    falling = gone & (point < 0) & (point > -1e7)
    gaining = (point[:, None] < point + _VANISHED) & (rates[:, None] - rates > _STILL * jnp.abs(rates))
    return rests & ~jnp.any(falling[:, None] & falling & gaining)


def _reach(coordinates: Coordinates, least: Point, extent: Extent, scale: Point) -> Point:
    """How far one step may move each coordinate. A state too rare to matter may go half way to mattering."""
    rare = jnp.where(coordinates.logged, 0.5 * (jnp.log(least) - 3 - extent.high), 0)
    return jnp.maximum(_TRUSTED * scale, rare)


def _level(coordinates: Coordinates, extent: Extent) -> Point:
    """Mid-swing, or just below the peak if the troughs are deep, since their depth varies most."""
    half = (extent.high - extent.low) / 2
    return extent.high - jnp.where(coordinates.logged & ~coordinates.capped, jnp.minimum(half, 2), half)


def _new_section(
    coordinates: Coordinates, least: Point, extent: Extent, move: Point, failed: Bool[Array, " kept"]
) -> Section:
    """Across the coordinate that swings most, apart from its drift. One that has just `failed` comes last."""
    swing, unit = extent.high - extent.low, _unit(coordinates, least, extent)
    live = ~_has_vanished(coordinates, least, extent) & (swing > _STILL * unit)
    score = jnp.where(live, (1.001 * swing - jnp.abs(move)) / unit, 0) * jnp.where(failed, 1e-3, 1)
    normal = jnp.where(np.arange(len(move)) == first_of(live & (score >= jnp.max(score))), 1.0, 0.0)
    level = jnp.sum(normal * _level(coordinates, extent))
    return Section(normal, level, 2 * (jnp.sum(normal * extent.high) - level), 2 * extent.time)
