"""The highest value within one step, by Hermite's cubic through the values and slopes at its ends."""

from typing import NamedTuple

import jax.numpy as jnp

from .._numerics.linalg import Number


class Peak(NamedTuple):
    value: Number
    time: Number


class Highest(NamedTuple):
    value: Number
    # How far through the step it lies, and how far above both ends.
    share: Number
    bulge: Number


def highest_in_step(start: tuple[Number, Number], end: tuple[Number, Number], size: Number) -> Highest:
    """`start` and `end` each hold a value and its rate of change."""
    (first, leaving), (last, arriving) = ((value, size * rate) for value, rate in (start, end))
    cubic = leaving + arriving - 2 * (last - first)
    square = last - first - leaving - cubic
    # The root at which the slope falls, in the form that holds as the cubic term vanishes. NaN if none.
    share = leaving / (jnp.sqrt(square * square - 3 * cubic * leaving) - square)
    inner, outer = first + share * (leaving + share * (square + share * cubic)), jnp.maximum(first, last)
    within = (share > 0) & (share < 1) & (inner > outer)
    value = jnp.where(within, inner, outer)
    return Highest(value, jnp.where(within, share, (last > first).astype(share.dtype)), value - outer)
