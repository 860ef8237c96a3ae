"""Cycles, and other attractors that never come to rest, told apart by their extent."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._system.coordinates import Coordinates, Point
from .returns import TurnVerdict

MOST_CYCLES = 4
# The extremes of chaos vary from one stretch to the next by up to this share of its extent.
_SAME_CHAOS = 0.25


class Cycle(NamedTuple):
    """One, or a row of slots. An empty slot has a period of zero, and aperiodic motion an infinite one."""

    period: Float[Array, "*cycles"]
    endemic: Bool[Array, "*cycles"]
    mean_prevalence: Float[Array, "*cycles"]
    lowest_prevalence: Float[Array, "*cycles"]
    highest_prevalence: Float[Array, "*cycles"]
    # Of each coordinate.
    low: Float[Array, "*cycles kept"]
    high: Float[Array, "*cycles kept"]

    @classmethod
    def none(cls, size: int, *slots: int) -> "Cycle":
        number, point = np.zeros(slots), np.zeros((*slots, size))
        return cls._make((number, np.zeros(slots, bool), number, number, number, point, point))


def cycle_of(verdict: TurnVerdict) -> Cycle:
    extent, endemic = verdict.extent, ~verdict.disease_free
    return Cycle(
        period=jnp.where(verdict.aperiodic, jnp.inf, extent.time),
        endemic=endemic,
        mean_prevalence=endemic * extent.area / extent.time,
        lowest_prevalence=endemic * extent.lowest_prevalence,
        highest_prevalence=endemic * extent.highest_prevalence,
        low=extent.low,
        high=extent.high,
    )


def is_same_cycle(
    coordinates: Coordinates, error_floor: Point, known: Cycle, other: Cycle, within: float
) -> Bool[Array, " cycles"]:
    """For each that is known, whether the other's extremes match its own, to a share of its swing."""
    swing, unit = known.high - known.low, jnp.where(coordinates.logged, 1, jnp.abs(known.high) + error_floor)
    chaos = ((known.period == jnp.inf) & (other.period == jnp.inf))[:, None]
    amplitude = jnp.minimum(jnp.max(swing / unit, axis=1, keepdims=True), 1)
    slack = jnp.where(chaos, _SAME_CHAOS, within) * (swing + 0.1 * amplitude * unit)
    # The depth of its troughs varies most.
    depth = jnp.where(chaos & coordinates.logged, jnp.maximum(swing, other.high - other.low) / 2, 0)
    alike = (jnp.abs(known.low - other.low) <= jnp.maximum(slack, depth)) & (
        jnp.abs(known.high - other.high) <= slack
    )
    return (known.period > 0) & (known.endemic == other.endemic) & jnp.all(alike, axis=1)
