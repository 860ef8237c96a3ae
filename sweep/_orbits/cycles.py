"""Cycles, and other attractors that never come to rest, told apart by their extent."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.linalg import Flag
from .._system.coordinates import Coordinates, Point
from .returns import Review

MOST_CYCLES = 4
# The extremes of chaos vary from one stretch to the next by up to this share of its extent.
_SAME_CHAOS = 0.25


class Cycle(NamedTuple):
    """An empty slot has a period of zero, and aperiodic motion an infinite one."""

    period: Float[Array, "*cycles"]
    # 1 or 0.
    endemic: Float[Array, "*cycles"]
    # Of the prevalence.
    mean: Float[Array, "*cycles"]
    least: Float[Array, "*cycles"]
    most: Float[Array, "*cycles"]
    low: Float[Array, "*cycles kept"]
    high: Float[Array, "*cycles kept"]


# As a table, which takes one kernel to move.
Cycles = Float[Array, "*cycles columns"]


def no_cycles(points: int, size: int) -> Cycles:
    return jnp.zeros((points, MOST_CYCLES, 5 + 2 * size))


def as_row(cycle: Cycle) -> Cycles:
    return jnp.concatenate([jnp.stack(cycle[:5]), cycle.low, cycle.high])


def from_rows(table: Cycles) -> Cycle:
    return Cycle._make([*(table[..., at] for at in range(5)), *jnp.split(table[..., 5:], 2, axis=-1)])


def cycle_of(review: Review) -> Cycle:
    extent, endemic = review.extent, jnp.where(review.disease_free, 0.0, 1.0)
    mean, least, most = (endemic * x for x in (extent.area / extent.time, extent.least, extent.most))
    return Cycle(
        jnp.where(review.aperiodic, jnp.inf, extent.time), endemic, mean, least, most, extent.low, extent.high
    )


def is_same_cycle(coordinates: Coordinates, least: Point, known: Cycle, other: Cycle, within: float) -> Flag:
    swing, unit = known.high - known.low, jnp.where(coordinates.logged, 1, jnp.abs(known.high) + least)
    chaos = (known.period == jnp.inf) & (other.period == jnp.inf)
    slack = jnp.where(chaos, _SAME_CHAOS, within) * (
        swing + 0.1 * jnp.minimum(jnp.max(swing / unit), 1) * unit
    )
    # The depth of its troughs varies most.
    depth = jnp.where(chaos & coordinates.logged, jnp.maximum(swing, other.high - other.low) / 2, 0)
    alike = jnp.abs(known.low - other.low) <= jnp.maximum(slack, depth)
    alike &= jnp.abs(known.high - other.high) <= slack
    return (known.period > 0) & (known.endemic == other.endemic) & jnp.all(alike)
