"""What a trajectory must know of its point."""

from typing import NamedTuple

from .._numerics.linalg import Number
from .._system.coordinates import Point
from .._system.field import Params


class Setting(NamedTuple):
    params: Params
    # Below this share, each state's error counts as absolute.
    error_floor: Point
    # About the slowest of the equilibria's fastest rates. Its inverse is the model's own unit of time.
    rate_scale: Number
