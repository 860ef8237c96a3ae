"""Follow orbits of a return map until each is on a cycle, or is seen to have none.

Returns that nearly repeat only suggest a cycle. It counts once Newton's method has found it, its multipliers
are stable, and the orbit closes in on it as they predict.
"""

import numpy as np
from jaxtyping import Float

from ..._model.labels import Reason
from .program import RECORDS
from .return_map import (
    Counts,
    Flags,
    Numbers,
    OrbitMasks,
    OrbitPoints,
    Orbits,
    ReturnMap,
    Returns,
    is_absent,
    is_live,
    put,
    stacked,
    take,
)
from .shooting import APERIODIC, MARGINAL, Limits, Shot, shoot

# The returns that are kept, which an aperiodic orbit is measured on, and the most in a cycle.
_WINDOW, _LONGEST = 512, 160
# The relative distance within which returns suggest a cycle, and may be captured by it.
_NEAR = 0.05
# Logarithms below which a falling state may be vanishing, and surely is too rare to matter.
_RARE, _NEGLIGIBLE = -5.0, -25.0
# Chaos is believed after this share of the returns allowed.
_EARLY = 0.2


def settle(step: ReturnMap, orbits: Orbits, patient: bool = False) -> Limits:
    """Unless `patient`, chaos is believed before the returns have run out."""
    count, width = len(orbits.span), 4096
    limits = Limits.none((count,), step.size)
    for first in range(0, count, width):
        block = np.s_[first : first + width]
        _settle(step, take(orbits, block), take(limits, block), patient)
    return limits


def _settle(step: ReturnMap, orbits: Orbits, limits: Limits, patient: bool) -> None:
    at, history, done, rounds = np.arange(len(orbits.span)), None, 0, 0
    tangent = step.unit(orbits.point, orbits.least) * np.cos(np.arange(step.size)) * ~is_absent(orbits.point)
    while len(at) and done < step.most_returns:
        length = RECORDS * int(np.clip(done // (3 * RECORDS), 1, 8))
        new, tangent, limits.reason[at] = step.iterate(orbits, tangent, step.rtol, length)
        history = new if history is None else take(stacked([history, new], 1), np.s_[:, -_WINDOW:])
        orbits, done, rounds = orbits._replace(point=new.point[:, -1]), done + length, rounds + 1
        # A slow fall may end at a low level or at none, so each is tried in turn.
        found = _cycles(step, orbits, history, _RARE if rounds % 2 else _NEGLIGIBLE)
        last = done >= step.most_returns
        if done > _WINDOW and (last or (not patient and done >= _EARLY * step.most_returns)):
            rest = np.flatnonzero(found.returns == 0)
            put(found, rest, _aperiodic(step, take(orbits, rest), take(history, rest), last))
        ended = found.returns != 0
        put(limits, at[ended], take(found, ended))
        going = ~ended & (limits.reason[at] == 0)
        at, orbits, history, tangent = take((at, orbits, history, tangent), going)
    limits.reason[at] = Reason.out_of_steps


def _depth(step: ReturnMap, point: OrbitPoints) -> OrbitPoints:
    """The logarithm of the way to the nearer face."""
    return np.where(step.coordinates.capped, -abs(point), point)


def _sides(step: ReturnMap, point: OrbitPoints, leaving: OrbitMasks) -> OrbitPoints:
    full = leaving & step.coordinates.capped & (point > 0)
    return full * 1.0 - step.unfed(leaving & ~full, point)


def _cycles(step: ReturnMap, orbits: Orbits, history: Returns, rare: float) -> Limits:
    x, found = history.point, Limits.none((len(orbits.span),), step.size)
    lags = np.arange(1, min((x.shape[1] - 1) // 3, _LONGEST) + 1)
    now, before, earlier = (_depth(step, y) for y in (x[:, -1:], x[:, -1 - lags], x[:, -1 - 2 * lags]))
    falling = step.logged & (now < rare) & (now < before - 1e-4) & (before < earlier - 1e-4)
    # What a vanished state feeds comes to a halt, far down, where the rates per head are floored.
    falling |= falling.any(axis=2, keepdims=True) & step.logged & (now < 2 * _NEGLIGIBLE) & ~is_absent(now)
    unit = step.unit(orbits.point, orbits.least)[:, None]
    moves = np.maximum(abs(x[:, -1:] - x[:, -1 - lags]), abs(x[:, -1 - lags] - x[:, -1 - 2 * lags]))
    apart = np.max(~falling * moves / unit, axis=2)
    # An orbit that stretches its tangent is only passing a cycle.
    stretch = np.cumsum(history.growth[:, ::-1], axis=1)[:, np.maximum(3 * lags, RECORDS) - 1]
    apart[stretch > 4] = np.inf
    bound = np.full(len(x), _NEAR)
    for _attempt in range(3):
        if not len(at := np.flatnonzero((near := apart < bound[:, None]).any(axis=1))):
            break
        lag = near[at].argmax(axis=1)
        side = _sides(step, x[at, -1], falling[at, lag])
        guesses = take(orbits, at)._replace(point=x[at, -2 - lag], side=side)
        shot = shoot(step, guesses, lag + 1, 8, 4 * _NEAR)
        stable = (shot.limits.returns > 0) & (np.maximum(shot.along, shot.across) < -MARGINAL)
        taken = stable & _is_captured(step, x[at], unit[at, 0], lag + 1, shot)
        put(found, at[taken], take(shot.limits, taken))
        bound[at] = np.where(stable, 0, apart[at, lag] / 2)
    return found


def _is_captured(
    step: ReturnMap, x: Float[np.ndarray, "orbits returns kept"], unit: OrbitPoints, lag: Counts, shot: Shot
) -> Flags:
    each, live, side = np.arange(len(x)), shot.local.live, shot.local.side
    turns = 2 * np.maximum(8 // lag, 1)
    now, then = x[:, -1], x[each, -1 - turns * lag]
    moves = now - x[each, -1 - lag], then - x[each, -1 - (turns + 1) * lag]

    def length(change: OrbitPoints) -> Numbers:
        return np.max(np.where(live, abs(change) / unit, 0), axis=1)

    # An unstable cycle born at a bifurcation is about the square root of the damping away.
    radius = np.minimum(_NEAR, 0.5 * np.sqrt(-shot.along))
    near = np.maximum(length(now - shot.limits.point), length(then - shot.limits.point)) < radius
    modes = np.linalg.pinv(np.linalg.eig(shot.local.block(live)[0] * unit[:, None] / unit[:, :, None])[1])
    late, early = (np.linalg.norm(modes @ (live * move / unit)[..., None], axis=(1, 2)) for move in moves)
    still = length(moves[0]) < 10 * (step.rtol + length(shot.first_image - now))
    closing = still | (late < early * np.exp(shot.along * turns / 2))
    # The vanishing states must fall at the rate that they would have on the face.
    fall = np.where(side * moves[0] > 0, -side * moves[0], -np.inf).max(axis=1)
    negligible = ((side == 0) | (_depth(step, now) < _NEGLIGIBLE)).all(axis=1)
    return near & closing & (negligible | (abs(fall / shot.across - 1) < 0.1))


def _aperiodic(step: ReturnMap, orbits: Orbits, history: Returns, last: bool) -> Limits:
    """Chaos stretches the tangent throughout. Motion on a torus does not, but keeps its extent."""
    x, half, found = history.point, _WINDOW // 2, Limits.none((len(orbits.span),), step.size)
    depth = _depth(step, x)
    falling = depth[:, -half // 2 :].max(axis=1) < np.minimum(depth[:, : half // 2].min(axis=1), _NEGLIGIBLE)
    falling |= falling.any(axis=1, keepdims=True) & (depth.max(axis=1) < 4 * _NEGLIGIBLE)
    side = _sides(step, x[:, -1], step.logged & falling & ~is_absent(x[:, -1]))
    live, centre = is_live(x[:, -1], side), x.mean(axis=1)
    y = np.where(live[:, None], x / step.unit(centre, orbits.least)[:, None], 0)
    extent = np.ptp(y, axis=1)
    width = extent.max(axis=1, initial=0)
    shift = abs(y[:, :half].mean(axis=1) - y[:, half:].mean(axis=1))
    steady = (shift <= 0.25 * extent + 1e-5).all(axis=1) & (width > 1e-4)
    growth = history.growth.reshape(len(x), 4, _WINDOW // 4).sum(axis=2)
    believed = (growth > 1).all(axis=1) & (growth.sum(axis=1) > 12)
    if last:
        lags = np.arange(1, _LONGEST)
        # The slow approach to a cycle has a lag at which it all but repeats.
        repeats = abs(y[:, -1:] - y[:, -1 - lags]).max(axis=2) < 0.02 * width[:, None] / lags**2
        change = abs(np.ptp(y[:, :half], axis=1) - np.ptp(y[:, half:], axis=1)).max(axis=1)
        believed |= ~repeats.any(axis=1) & (growth.sum(axis=1) > np.where(change < 0.01 * width, -4, 8))
    time, endemic = history.time.sum(axis=1), (live & step.infected).any(axis=1)
    for at in np.flatnonzero(steady & believed):
        found.cloud[at] = x[at].astype(np.float32)
    return found._replace(
        returns=np.where(steady & believed, APERIODIC, 0),
        point=x[:, -1],
        side=side,
        centre=centre,
        period=np.full(len(x), np.inf),
        exponent=np.maximum(growth.sum(axis=1) / time, 0),
        mean=endemic * history.area.sum(axis=1) / time,
        low=endemic * history.low.min(axis=1),
        high=endemic * history.high.max(axis=1),
    )
