"""A trajectory from one return to a Poincaré section to the next, or for a set time if it does not return."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._numerics.linalg import Flag, Number
from .._numerics.stepping import attempt, first_size
from .._system.coordinates import Coordinates, Point
from .block import Setting

# As shares of the section's span: how near a step must land, and how far it must have been away first.
_LANDING, _AWAY = 3e-4, 0.05


class Section(NamedTuple):
    """Where one coordinate rises through a level. With a `normal` of zero there is none."""

    normal: Point
    level: Number
    span: Number
    # How long to wait for a return.
    patience: Number


class Extent(NamedTuple):
    """Of a stretch of trajectory."""

    time: Number
    low: Point
    high: Point
    # The integral of the prevalence, and its extremes.
    area: Number
    least: Number
    most: Number

    def joined(self, other: "Extent") -> "Extent":
        return Extent(
            *(self.time + other.time, jnp.minimum(self.low, other.low), jnp.maximum(self.high, other.high)),
            *(
                self.area + other.area,
                jnp.minimum(self.least, other.least),
                jnp.maximum(self.most, other.most),
            ),
        )


def extent_at(point: Point) -> Extent:
    zero = jnp.zeros(())
    return Extent(zero, point, point, zero, zero + jnp.inf, zero - jnp.inf)


class Segment(NamedTuple):
    point: Point
    size: Number
    extent: Extent
    away: Flag
    landed: Flag
    # The last step's size, and the prevalence's slope before it.
    last_size: Number
    last_slope: Number


def prevalence_at(coordinates: Coordinates, setting: Setting, point: Point) -> Number:
    return coordinates.field.prevalence(coordinates.state(point), setting.params)


def stepped(
    coordinates: Coordinates, method: str, rtol: Number, setting: Setting, section: Section, segment: Segment
) -> Segment:
    point, size, extent = segment[:3]
    field, zero = partial(coordinates.rates, params=setting.params), jnp.zeros(())
    rates = field(zero, point)
    first = first_size(rates / coordinates.unit(jnp.abs(point), setting.least), setting.rate_scale, rtol)
    size = jnp.where(size == 0, first, size)
    new = attempt(method, field, zero, size, point, lambda x: rtol * coordinates.unit(x, setting.least))
    before, after = (jnp.sum(section.normal * x) - section.level for x in (point, new.state))
    running, near = ~segment.landed & (extent.time < section.patience), _LANDING * section.span
    overshot = new.accepted & segment.away & (after > near)
    moves = running & new.accepted & ~overshot
    value, slope = jax.jvp(partial(prevalence_at, coordinates, setting), (point,), (rates,))
    last = segment.last_size
    # The trapezium rule with Hermite's correction, gathered by node, and the parabola through a turn.
    area = value * (last + size) / 2 + slope * (size - last) * (size + last) / 12
    turn = value - jnp.where(
        slope * segment.last_slope < 0, 0.5 * slope**2 * last / (slope - segment.last_slope), 0
    )
    longer = extent.joined(Extent(size, new.state, new.state, area, turn, turn))
    moved = Segment(
        *(new.state, size * new.factor, longer),
        *(segment.away | (after < -_AWAY * section.span), segment.away & (after >= -near), size, slope),
    )
    retry = size * jnp.where(running, jnp.where(overshot, before / (before - after), new.factor), 1)
    return jax.tree.map(partial(jnp.where, moves), moved, segment._replace(size=retry))
