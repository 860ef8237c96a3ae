"""Tell a limit cycle from a slow spiral, by where successive laps cross one plane."""

from typing import NamedTuple

import numpy as np

from .._system.system import System
from .legs import Leg, Orders

_FIRST_REACH = 0.5
# A lap has closed if each row returns to within this share of its range.
_CLOSED = 1e-6
# From this share on, the tolerance is tightened, so that its noise stays below `_CLOSED`.
_NEARLY_CLOSED = 3e-3
_TIGHTENING = 1e-3
_SMALLEST_CYCLE = 1e-3
# Infected rows this far, in logarithms, below the highest do not shape the cycle.
_FAINT = 35.0


class History(NamedTuple):
    # The last lap's move across the plane; zero if there was none.
    gap: np.ndarray
    closed_laps: np.ndarray


def without_plane(state: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, History]:
    """The weight, normal, reach and history of a first leg."""
    count = state.shape[1]
    none = np.zeros_like(state)
    return none.copy(), none.copy(), np.full(count, _FIRST_REACH), History(none, np.zeros(count, int))


def after_leg(
    system: System, rtol: float, orders: Orders, leg: Leg, history: History
) -> tuple[Orders, History]:
    """Where the next leg starts and the plane it looks for. Two `closed_laps` make a cycle."""
    infected, span = system.infected[:, None], (leg.high - leg.low)[:-1]
    unit = np.where(infected, 1, np.maximum(abs(leg.high[:-1]), 1e-3))
    faint = infected & (leg.high[:-1] < np.where(infected, leg.high[:-1], -np.inf).max(axis=0) - _FAINT)
    gap = np.where(leg.lapped, leg.state - orders.state, 0)
    # A faint row need not return, but it must not be rising: that is an invasion under way.
    miss = np.maximum(np.where(faint, gap, abs(gap)) - 10 * orders.rtol * unit, 0) / (span + 1e-300)
    miss = np.where(leg.lapped, miss.max(axis=0), np.inf)
    # In proportion to a small orbit, or the solver's own error could sustain a spiral as if it were a cycle.
    extent = np.where(faint, 0, span / unit).max(axis=0)
    shrink = np.clip(10 * extent, _SMALLEST_CYCLE, 1)
    tight = np.minimum(shrink * np.clip(rtol * _TIGHTENING, 1e-10, 1e-8), rtol)
    was_tight = orders.rtol <= 2 * tight
    lap_rtol = np.where(was_tight | (miss < _NEARLY_CLOSED), tight, np.maximum(shrink * rtol, tight))
    closed = (miss < _CLOSED) & was_tight & (extent > _SMALLEST_CYCLE)
    jump, alternating = _trend(
        orders.weight * gap, orders.weight * history.gap, gap, np.where(faint, np.inf, span)
    )
    jump = np.where(
        closed | (system.expand(np.where(infected, 0, leg.state + jump * gap)) < 0).any(axis=0), 0, jump
    )
    weight = np.where(faint, 0, 1 / (span + 1e-4 * unit))
    heading = np.nan_to_num((leg.state - leg.before) / (leg.last_size + 1e-300))
    returned = np.sqrt(((orders.weight * gap) ** 2).sum(axis=0)) / leg.farthest
    # Laps that alternate may be the halves of one cycle, so ask for a closer return.
    reach = np.where(alternating & (miss > _NEARLY_CLOSED), 0.5 * returned, orders.reach)
    orders = orders._replace(
        state=leg.state + jump * gap,
        weight=np.where(leg.lapped & ~faint, orders.weight, weight),
        normal=np.where(leg.lapped & ~faint, orders.normal, weight**2 * heading),
        reach=np.where(leg.lapped, reach, _FIRST_REACH),
        # One missed lap does not undo the tightening.
        rtol=np.where(leg.lapped, lap_rtol, np.minimum(10 * orders.rtol, rtol)),
    )
    # The lap after a jump also mends the jump's error, so it shows no trend.
    settling = history.closed_laps < 0
    closed_laps = np.where(jump > 0, -1, np.where(closed, np.maximum(history.closed_laps, 0) + 1, 0))
    return orders, History(np.where((jump > 0) | settling, 0, gap), closed_laps)


def _trend(
    new: np.ndarray, old: np.ndarray, gap: np.ndarray, span: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How many laps' worth to skip, and whether the laps alternate.

    Near a Hopf point the laps creep along one line. Aitken's extrapolation says how far they have to go.
    A skip falls short of that and is a small part of the orbit, so that it passes no other cycle.
    """
    overlap, old_size, new_size = (new * old).sum(axis=0), (old * old).sum(axis=0), (new * new).sum(axis=0)
    ratio, aligned = overlap / old_size, overlap**2 > 0.995 * old_size * new_size
    remaining = np.where(ratio < 1, 0.85 * ratio / (1 - ratio), np.inf)
    laps = np.minimum(np.minimum(remaining, 100), 0.1 / (abs(gap) / (span + 1e-300)).max(axis=0))
    return np.where(aligned & (ratio > 0) & (laps > 2), laps, 0), aligned & (ratio < -0.9)
