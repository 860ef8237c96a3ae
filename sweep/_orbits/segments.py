"""A trajectory from one return to a Poincaré section to the next, or for a set time if it does not return."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._model.solver import Method
from .._numerics.linalg import Flag, Number
from .._numerics.stepping import attempt, first_step_size
from .._numerics.trees import tree_where
from .._system.coordinates import Coordinates, Point
from .setting import Setting

# As shares of the section's span: how near a step must land, and how far below it the orbit must have been.
_LANDING, _AWAY = 3e-4, 0.05


class Section(NamedTuple):
    """The plane normal . x = level, crossed upward. With a `normal` of zero there is none."""

    normal: Point
    level: Number
    # How far the orbit swings across it.
    span: Number
    return_timeout: Number

    def height(self, point: Point) -> Number:
        return jnp.sum(self.normal * point) - self.level


class Stretch(NamedTuple):
    """A stretch of trajectory: how long it lasts, and its extremes."""

    time: Number
    low: Point
    high: Point
    # The integral of the prevalence.
    area: Number
    lowest_prevalence: Number
    highest_prevalence: Number

    @classmethod
    def at(cls, point: Point) -> "Stretch":
        zero = jnp.zeros(())
        return cls(zero, point, point, zero, zero + jnp.inf, zero - jnp.inf)

    def joined(self, other: "Stretch") -> "Stretch":
        return Stretch(
            time=self.time + other.time,
            low=jnp.minimum(self.low, other.low),
            high=jnp.maximum(self.high, other.high),
            area=self.area + other.area,
            lowest_prevalence=jnp.minimum(self.lowest_prevalence, other.lowest_prevalence),
            highest_prevalence=jnp.maximum(self.highest_prevalence, other.highest_prevalence),
        )


class Segment(NamedTuple):
    point: Point
    # Zero before the first step.
    step_size: Number
    extent: Stretch
    # Whether it has been well below the section, and whether it has then come up to it.
    away: Flag
    landed: Flag
    # The last step's size, and the prevalence's slope before it.
    last_step_size: Number
    last_slope: Number


def new_segment(point: Point) -> Segment:
    zero, false = jnp.zeros(()), jnp.zeros((), bool)
    return Segment(
        point, zero, Stretch.at(point), away=false, landed=false, last_step_size=zero, last_slope=zero
    )


def prevalence_along(
    coordinates: Coordinates, setting: Setting, point: Point, rates: Point
) -> tuple[Number, Number]:
    """The prevalence, and its rate of change."""
    return jax.jvp(
        lambda x: coordinates.field.prevalence(coordinates.state(x), setting.params), (point,), (rates,)
    )


def stepped(
    coordinates: Coordinates,
    method: Method,
    rtol: Number,
    setting: Setting,
    section: Section,
    segment: Segment,
) -> Segment:
    """One attempt at a step. One that overshoots the section is tried again, shortened by the secant rule."""
    point, zero = segment.point, jnp.zeros(())
    field, unit = (
        partial(coordinates.rates, params=setting.params),
        partial(coordinates.unit, error_floor=setting.error_floor),
    )
    rates = field(zero, point)
    h = jnp.where(
        segment.step_size == 0,
        first_step_size(rates / unit(jnp.abs(point)), setting.rate_scale, rtol),
        segment.step_size,
    )
    new = attempt(method, field, zero, h, point, lambda x: rtol * unit(x))
    before, after, near = section.height(point), section.height(new.state), _LANDING * section.span
    running = ~segment.landed & (segment.extent.time < section.return_timeout)
    overshot = new.accepted & segment.away & (after > near)
    (value, slope), last = prevalence_along(coordinates, setting, point, rates), segment.last_step_size
    # This node's share of the trapezium rule with Hermite's correction.
    area = value * (last + h) / 2 + slope * (h - last) * (h + last) / 12
    # Where the slope changed sign in the last step, the vertex of the parabola with those slopes.
    extreme = value - jnp.where(
        slope * segment.last_slope < 0, 0.5 * slope**2 * last / (slope - segment.last_slope), 0
    )
    moved = Segment(
        point=new.state,
        step_size=h * new.factor,
        extent=segment.extent.joined(Stretch(h, new.state, new.state, area, extreme, extreme)),
        away=segment.away | (after < -_AWAY * section.span),
        landed=segment.away & (after >= -near),
        last_step_size=h,
        last_slope=slope,
    )
    retry = h * jnp.where(running, jnp.where(overshot, before / (before - after), new.factor), 1)
    return tree_where(running & new.accepted & ~overshot, moved, segment._replace(step_size=retry))
