"""Whether an equilibrium is stable, with no eigensolver, and a region that it is known to capture.

Cayley's transform turns the Jacobian into a matrix whose powers vanish exactly when it is stable.
Repeated squaring settles that, and sums Lyapunov's matrix on the way (Smith, 1968).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._numerics import linalg
from .._numerics.linalg import Flag, Matrix, Number, Vector
from .._numerics.trees import Count, item, take
from .._system.field import Params
from .newton import EquilibriumEquations
from .search import can_be_invaded, signed_index

# Enough to resolve a real part near 1e-11 of the largest eigenvalue. Beyond that, rounding decides.
_SQUARINGS = 40
_CLEAR_GROWTH = 1e-6
_MANY_STATES, _BLENDS, _RETRIES = 12, 4, 12
# A region may reach this share of each state's room. One that can vanish has its own value as room. The
# others have more, and much more at a DFE, where the model is close to linear in them.
_WIDEST = 0.8
_ABSENT_ROOM, _ENDEMIC_SLACK, _DFE_SLACK, _PULL = 0.2, 0.2, 10.0, 1.0


class Stability(NamedTuple):
    """Vectors and matrices are over the states that are integrated."""

    # 1 stable, -1 unstable, 0 too close to tell.
    sign: Count
    # Whether there is a Jacobian. If not, `sign` holds for one direction of approach only.
    smooth: Flag
    # Whether it is stable in the limit of few infected, as with an incidence of I^p for p > 1. Its basin
    # may then be too small for any probe.
    stable_in_limit: Flag
    signed_index: Number
    rate_scale: Number
    # Where stable, about the ratio of the fastest rate to the slowest decay, as a power of 2.
    stiffness: Count
    # Where unstable, a direction in which trajectories leave.
    exit: Vector
    # Where stable, every state with |region @ (state - equilibrium)| < 1 converges to it. Upper triangular.
    region: Matrix


def linear_stability(
    equations: EquilibriumEquations, equilibrium: Vector, params: Params, typical: Vector
) -> Stability:
    """`typical` is the size of each state when it is not small, as a share."""
    structure, coordinates = equations.structure, equations.coordinates
    state, fixed = (take(x, structure.kept) for x in (equilibrium, equations.is_fixed(equilibrium)))
    slack = jnp.where(jnp.any(structure.infected & (equilibrium > 0)), _ENDEMIC_SLACK, _DFE_SLACK)
    plain, typical = equations.jacobian(equilibrium, params), take(typical, structure.kept)
    rate = linalg.rate_scale(plain)
    rate = jnp.where(rate > 1e-30, rate, 1)
    room = jnp.where(state > 0, state, _ABSENT_ROOM * typical)
    room = jnp.where(coordinates.logged, room, state + slack * typical)
    for _ in range(2):
        # An absent state has no size of its own. It gets one at which it moves no other beyond its room.
        strongest = jnp.max(jnp.abs(plain) / room[:, None], axis=0)
        room = jnp.where(state > 0, room, jnp.minimum(room, _PULL * rate / strongest))
    # A slow state gets a larger unit. The region is then about as wide along it as along the fast ones.
    unit = room / jnp.sqrt(jnp.sqrt(jnp.sum(jnp.abs(plain * plain.T), axis=0)) / rate + 1e-8)
    balance = unit / (rate * unit[:, None])
    smooth, origin = _has_jacobian(equations, equilibrium, params, plain), equations.off_faces(equilibrium)

    def by_squaring() -> tuple[Count, Count, Vector, Matrix]:
        squarings, sign, power, lyapunov = square_until_clear(plain * balance)
        captures, root = (sign > 0) & smooth, jnp.triu(linalg.cholesky(lyapunov))
        axes = linalg.factorise(root, pivoting=False).solve(jnp.eye(len(state))) * unit[:, None]

        def strain(offset: Vector) -> Number:
            there = take(origin, structure.kept) + offset
            jacobian = linalg.jacobian(lambda x: coordinates.linear_rates(x, params), there)[1]
            change = lyapunov @ ((jacobian - plain) * balance)
            return jnp.sum((change + change.T) ** 2)

        widest = _WIDEST / jnp.max(jnp.sqrt(jnp.sum(axes * axes, axis=1)) / room)
        lowest = jnp.where(coordinates.logged, -0.999 * state, -jnp.inf)
        radius = _radius(strain, axes, widest, lowest, captures)
        # Uneven weights, so that no symmetry cancels the unstable direction.
        leaving = power @ np.sqrt(np.arange(2.0, len(state) + 2)) * unit
        return squarings, sign, leaving, jnp.where(captures, root / (unit * radius), jnp.nan)

    if len(state) <= _MANY_STATES:
        squarings, sign, leaving, region = by_squaring()
    else:
        # There squaring costs far more than a test of whether anything clearly invades.
        is_invaded = can_be_invaded(plain - _CLEAR_GROWTH * rate * np.eye(len(state)), fixed)
        invaded = jnp.int32(0), jnp.int32(-1), fixed * unit, jnp.full(plain.shape, jnp.nan)
        squarings, sign, leaving, region = lax.cond(is_invaded & smooth, lambda: invaded, by_squaring)
    in_limit = (sign > 0) & _has_limit(equations, equilibrium, params)
    return Stability(sign, smooth, in_limit, signed_index(plain, fixed), rate, squarings, leaving, region)


def _has_jacobian(equations: EquilibriumEquations, state: Vector, params: Params, jacobian: Matrix) -> Flag:
    """It has if the derivatives are the same when the face is approached from another direction."""
    structure = equations.structure
    if structure.smooth and structure.smooth_faces:
        return jnp.ones((), bool)
    other = equations.jacobian(jnp.maximum(state, 1e-30 * 3.0 ** -(np.arange(len(state)) % 8)), params)
    size = jnp.abs(jacobian) + jnp.abs(other) + linalg.rate_scale(jacobian)
    return jnp.all(jnp.abs(other - jacobian) <= 1e-7 * size)


def _has_limit(equations: EquilibriumEquations, state: Vector, params: Params) -> Flag:
    """Whether the Jacobian depends less on the direction of approach, the fewer the infected are."""
    if equations.structure.smooth:
        return jnp.zeros((), bool)
    absent = equations.structure.infected & (state == 0)

    def spread(share: float) -> Number:
        directions = (1.0, 3.0 ** -(1 + np.arange(len(state)) % 8))
        one, other = (equations.jacobian(jnp.where(absent, share * x, state), params) for x in directions)
        return jnp.max(jnp.abs(one - other)) / linalg.rate_scale(one)

    shallow = spread(1e-30)
    return (shallow > 1e-12) & (spread(1e-75) < 0.5 * shallow)


def square_until_clear(jacobian: Matrix) -> tuple[Count, Count, Matrix, Matrix]:
    """The squarings, the sign of stability, a high power of the transform, and P with `J.T P + P J = -I`."""
    eye = np.eye(len(jacobian))
    # Many rates add up to a scale far above each. Halving the shift then saves a squaring.
    saved = 3 if len(jacobian) > _MANY_STATES else 0
    shift = 0.1 * np.pi / 2**saved * linalg.rate_scale(jacobian) + 1e-9
    resolvent = linalg.factorise(jacobian - shift * eye).solve(jnp.asarray(eye))

    def square(carry: tuple[Count, Count, Matrix, Matrix]) -> tuple[Count, Count, Matrix, Matrix]:
        count, _, power, lyapunov = carry
        more, higher = lyapunov + power.T @ (lyapunov @ power), power @ power
        # A norm below 1 bounds every eigenvalue, and a trace above the size needs one beyond 1.
        vanishes, grows = jnp.sum(higher * higher) < 1e-6, jnp.abs(jnp.sum(higher * eye)) > 30 * len(eye)
        return count + 1, vanishes.astype(jnp.int32) - grows.astype(jnp.int32), higher, more

    def is_unclear(carry: tuple[Count, Count, Matrix, Matrix]) -> Flag:
        return (carry[0] < _SQUARINGS) & (carry[1] == 0) & jnp.isfinite(carry[2][0, 0])

    first = (
        jnp.int32(saved),
        jnp.int32(0),
        2 * shift * resolvent + eye,
        2 * shift * resolvent.T @ resolvent,
    )
    return lax.while_loop(is_unclear, square, first)


def _radius(
    strain: Callable[[Vector], Number],
    axes: Float[Array, "n k"],
    widest: Number,
    lowest: Vector,
    wanted: Flag,
) -> Number:
    """How far the Lyapunov function keeps falling. NaN if that cannot be told.

    It falls while the Jacobian's mean change on the way out, weighted by P, has a norm below 1. With
    mass action that change is linear, so its size along the ellipsoid's axes bounds it everywhere. For
    other models it is measured again at both ends of each axis, and the smallest radius is kept.
    """
    size, weight, reaches = len(axes), 1.0, np.array([1e-5, 1.0, -1.0])
    if size > _MANY_STATES:
        # Random blends estimate the same sum (Hutchinson, 1989); doubled, to be safe.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (size, _BLENDS))
        axes, weight = axes @ signs / np.sqrt(size), 2 * size / _BLENDS

    def add(carry: tuple[Count, Count, Count, Number, Number]) -> tuple[Count, Count, Count, Number, Number]:
        trial, retries, axis, total, radius = carry
        reach = radius * item(reaches, trial)
        offset = reach * item(axes.T, axis)
        total += strain(
            jnp.where(
                trial == 0, jnp.where(lowest == 0, jnp.abs(offset), offset), jnp.maximum(offset, lowest)
            )
        )
        last = axis == axes.shape[1] - 1
        # The mean change is half the final one, which would allow 2.
        allowed = jnp.minimum(radius, 1.6 * jnp.abs(reach) / jnp.sqrt(weight * total))
        # A model may be undefined outside its domain, as with a power of S.
        undefined = last & jnp.isnan(total)
        radius = jnp.where(undefined, 0.3 * radius, jnp.where(last, allowed, radius))
        axis, total = jnp.where(last, 0, axis + 1), jnp.where(last, 0, total)
        return trial + (last & ~undefined), retries + undefined, axis, total, radius

    none = jnp.int32(0)
    trial, *_, radius = lax.while_loop(
        lambda carry: wanted & (carry[0] < len(reaches)) & (carry[1] < _RETRIES),
        add,
        (none, none, none, jnp.zeros(()), widest),
    )
    return jnp.where(trial == len(reaches), radius, jnp.nan)
