"""Whether an equilibrium is stable, with no eigensolver, and a region that it is known to capture.

Cayley's transform turns the Jacobian into a matrix whose powers vanish exactly when it is stable.
Repeated squaring settles that, and sums Lyapunov's matrix on the way (Smith, 1968).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics import linalg
from .._numerics.fusion import keep
from .._system.structure import NEXT_TO_NONE
from .._system.system import System

# Enough to resolve a real part near 1e-10 of the largest eigenvalue. Beyond that, rounding decides.
_SQUARINGS = 36
_MOST_DIRECTIONS, _RETRIES = 8, 12
# A region may reach this share of each state's room. The infected have their own value as room. The others
# have more, and much more at the DFE, where the model is close to linear in them.
_WIDEST = 0.8
_ABSENT_ROOM, _ENDEMIC_SLACK, _DFE_SLACK = 0.04, 0.2, 10.0


class Verdict(NamedTuple):
    # 1 stable, -1 unstable, 0 too close to tell.
    stability: Any
    # Where unstable, a direction in which trajectories leave.
    exit: Any
    # Where stable, every state with |region @ (state - equilibrium)| < 1 converges to it. Upper triangular.
    region: Any


def judge(system: System, state: Any, values: Any, ignored: Any, pace: Any) -> Verdict:
    """The rows marked `ignored` are held fixed."""
    infected = system.infected[:, None]
    free = linalg.every(~infected | (state == 0))
    slack = jnp.where(free, _DFE_SLACK, _ENDEMIC_SLACK)
    room = keep(jnp.where(infected, jnp.where(state > 0, state, _ABSENT_ROOM), jnp.abs(state) + slack))
    state = keep(jnp.where(infected & (state == 0), NEXT_TO_NONE, state))

    def plain_jacobian(x: Any) -> Any:
        matrix = linalg.jacobian(lambda y: system.rates(0.0, y, values), keep(x))[1] / pace
        return keep(jnp.where(ignored[:, None] | ignored[None], -linalg.identity_like(matrix), matrix))

    # A slow state gets a larger unit. The region is then about as wide along it as along the fast ones.
    plain = plain_jacobian(state)
    own_pace = jnp.sqrt(linalg.total(jnp.abs(plain * linalg.transposed(plain))))
    unit = keep(room / jnp.sqrt(own_pace + 1e-8))

    def jacobian_at(x: Any) -> Any:
        return keep(plain_jacobian(x) * unit / unit[:, None])

    jacobian = keep(plain * unit / unit[:, None])
    stability, power, lyapunov = _square_until_clear(jacobian)
    # Uneven weights, so that no symmetry cancels the unstable direction.
    leaving = linalg.apply(power, np.sqrt(np.arange(2.0, system.size + 2))[:, None]) * unit
    lyapunov = keep(jnp.where(stability > 0, lyapunov, linalg.identity_like(lyapunov)))
    root = linalg.cholesky(lyapunov)
    axes = keep(linalg.inverse(root) * jnp.where(ignored, 0, unit)[:, None])

    def strain(offset: Any) -> Any:
        change = linalg.product(lyapunov, keep(jacobian_at(state + offset) - jacobian))
        return linalg.squared_norm(change + linalg.transposed(change))

    widest = _WIDEST / linalg.largest(jnp.sqrt(linalg.total(linalg.transposed(axes * axes))) / room)
    radius = _radius(strain, axes, widest, jnp.where(infected, -state * 0.999, -jnp.inf))
    return Verdict(stability, leaving, jnp.where(stability > 0, root / (unit * radius), jnp.nan))


def _square_until_clear(jacobian: Any) -> tuple[Any, Any, Any]:
    """The stability, a high power of the transform, and P with `J.T P + P J = -I`."""
    eye = linalg.identity_like(jacobian)
    shift = keep(0.1 * np.pi * linalg.pace(jacobian) + 1e-9)
    resolvent = linalg.inverse(jacobian - shift * eye)

    def square(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, stability, power, lyapunov = carry
        more = lyapunov + linalg.product(linalg.transposed(power), linalg.product(lyapunov, power))
        higher = linalg.product(power, power)
        # A norm below 1 bounds every eigenvalue, and a trace above the size needs one beyond 1.
        vanishes, grows = linalg.squared_norm(higher) < 1e-6, jnp.abs(linalg.trace(higher)) > 30 * len(power)
        waiting = stability == 0
        verdict = jnp.where(waiting, vanishes.astype(jnp.int8) - grows.astype(jnp.int8), stability)
        return count + 1, verdict, jnp.where(waiting, higher, power), jnp.where(waiting, more, lyapunov)

    def unclear(carry: tuple[Any, ...]) -> Any:
        return (carry[0] < _SQUARINGS) & ((carry[1] == 0) & jnp.isfinite(carry[2][0, 0])).any()

    first = 2 * shift * linalg.product(linalg.transposed(resolvent), resolvent)
    start = (0, jnp.zeros(shift.shape, jnp.int8), eye + 2 * shift * resolvent, first)
    return lax.while_loop(unclear, square, start)[1:]


def _radius(strain: Any, axes: Any, widest: Any, lowest: Any) -> Any:
    """How far the Lyapunov function keeps falling.

    It falls while the Jacobian's mean change on the way out, weighted by P, has a norm below 1. With
    mass action that change is linear, so its size along the ellipsoid's axes bounds it everywhere. For
    other models it is measured again at both ends of each axis, and the smallest radius is kept.
    """
    size, weight = len(axes), 1.0
    if size > _MOST_DIRECTIONS:
        # Random blends estimate the same sum (Hutchinson, 1989); doubled, to be safe.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (size, _MOST_DIRECTIONS))
        axes, weight = jnp.einsum("ikl,kj->ijl", axes, signs) / np.sqrt(size), 2 * size / _MOST_DIRECTIONS

    def shrink(trial: Any, radius: Any) -> Any:
        reach = radius * jnp.asarray([1e-5, 1.0, -1.0])[trial]

        def add(axis: Any, sum_so_far: Any) -> Any:
            offset = reach * lax.dynamic_index_in_dim(axes, axis, 1, keepdims=False)
            return sum_so_far + strain(jnp.where(trial == 0, offset, jnp.maximum(offset, lowest)))

        size_at_reach = jnp.sqrt(weight * lax.fori_loop(0, axes.shape[1], add, jnp.zeros_like(radius)))
        # The mean change is half the final one, which would allow 2.
        return jnp.minimum(radius, 1.6 * jnp.abs(reach) / size_at_reach)

    def shrink_to_where_defined(trial: Any, radius: Any) -> Any:
        """A model may be undefined outside its domain, as with a power of S."""

        def retry(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            count, tried, found = carry
            return count + 1, 0.3 * tried, jnp.where(jnp.isnan(found), shrink(trial, tried), found)

        def is_undefined(carry: tuple[Any, ...]) -> Any:
            return (carry[0] < _RETRIES) & (jnp.isnan(carry[2]) & jnp.isfinite(radius)).any()

        return lax.while_loop(is_undefined, retry, (0, radius, jnp.full_like(radius, jnp.nan)))[2]

    return lax.fori_loop(0, 3, shrink_to_where_defined, widest)


def is_captured(region: np.ndarray, offset: np.ndarray) -> np.ndarray:
    return distance_squared(region, offset) < 1


def distance_squared(region: np.ndarray, offset: np.ndarray) -> np.ndarray:
    return ((region * offset[None]).sum(axis=1) ** 2).sum(axis=0)
