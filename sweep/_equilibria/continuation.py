"""From an equilibrium on a face to those that an invader leads to.

The invader is held still by removing it at a rate per head, its `growth`. The states at which all else is at
rest then form a curve, which begins on the face, and meets an equilibrium wherever the growth is zero. It is
followed by pseudo-arclength (Keller, 1977) in the logarithm of every state, so it may turn back.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics import linalg
from .._numerics.linalg import Flag, Number, Vector
from .._numerics.trees import Count, tree_where
from .._system.field import Params
from .newton import EquilibriumEquations, Rows

# The curve begins at this share, and ends where a state leaves the range.
_FIRST, _LEAST, _MOST = 1e-18, 1e-20, 1e15
# It begins here instead if the invader's proportions hang on terms that are lost to rounding at the first.
_SECOND = 1e-7
_SETTLED, _ROUNDING, _FULL = 1e-4, 1e-11, 1 - 1e-7
# Steps, in the logarithm that changes most: at a kink, where the growth varies, and where it is a power law.
_SHORTEST, _USUAL, _LONGEST = 1e-5, 1.2, 12.0
_CORRECTIONS, _FIRST_CORRECTIONS, _BUDGET = 8, 50, 1500


class Node(NamedTuple):
    state: Vector
    growth: Number
    # Derivatives along the curve, of the states' logarithms and of the growth.
    tangent: Vector
    slope: Number


class Curve(NamedTuple):
    invader: Rows
    node: Node
    # Zero until the first node has been found.
    step: Number
    solves: Count
    going: Flag
    lost: Flag


class _Corrector(NamedTuple):
    curve: Curve
    state: Vector
    growth: Number
    corrections: Count
    # The size of the last correction, or zero before the first.
    change: Number
    # Then `state` is near the equilibrium.
    crossed: Flag


def new_curve(equilibrium: Vector, invader: Rows, brought: Rows, going: Flag) -> Curve:
    """`brought` marks the other states that the invader fills."""
    zero = jnp.zeros(())
    node = Node(jnp.where(invader | brought, _FIRST, equilibrium), zero, jnp.zeros_like(equilibrium), zero)
    return Curve(invader, node, zero, jnp.int32(0), going, jnp.zeros((), bool))


def to_next_equilibrium(
    equations: EquilibriumEquations, curve: Curve, params: Params, strict: Flag
) -> tuple[Curve, Vector, Flag]:
    """The curve just past its next equilibrium or at its end, a guess at that, and whether there is one.

    If `strict`, each node is corrected to full precision, as a hairpin bend needs.
    """

    def iterate(corrector: _Corrector) -> _Corrector:
        curve, state, growth, count, before, _ = corrector
        old, step, begun = curve.node, curve.step, curve.step > 0
        new, change, sensitivity = _corrected(equations, curve, state, growth, params)
        resolved = change * sensitivity < 0.2 * (jnp.abs(new.growth) + jnp.abs(new.slope))
        # A long step is taken only where the curve is nearly straight.
        at_once = jnp.where((step > _USUAL) & (count == 0), 0.03, 2e-3)
        contracts = (change < 0.05) & (change < 0.25 * before + at_once)
        converged = (contracts & resolved & ~strict) | (change < 1e-7)
        sound, crossed, next_step = _judged(old, new, step, 1e-12 * sensitivity)
        forced = step < _SHORTEST
        accepted = converged & (sound | forced)
        # A state that a kink has just switched on leaps from zero.
        strayed = (change > 0.8) & (change < 1e15) & ~forced
        limit = jnp.where(begun, _CORRECTIONS, _FIRST_CORRECTIONS)
        rejected = ~accepted & (converged | strayed | (count >= limit) | jnp.isnan(change))
        shorter = jnp.where(step > _USUAL, jnp.maximum(step / 3, _USUAL), step / 2.5)
        step = jnp.where(accepted, jnp.where(begun, next_step, _LONGEST), jnp.where(rejected, shorter, step))
        faint = rejected & ~begun & (old.state == _FIRST)
        old = old._replace(state=jnp.where(faint, _SECOND, old.state))
        lost = (rejected & forced & ~jnp.any(faint)) | (curve.solves > _BUDGET)
        ended = lost | (accepted & begun & _has_ended(equations, new))
        # A state that vanishes can be the difference of two large ones.
        lost &= ~_is_vanishing(old, _ROUNDING)
        curve = Curve(curve.invader, tree_where(accepted, new, old), step, curve.solves + 1, ~ended, lost)
        levelling = jnp.where(accepted & begun, (old.slope - new.slope) / (new.growth - old.growth), 0)
        state, growth = tree_where(accepted | rejected, _predicted(curve, levelling), (new.state, new.growth))
        between, crossed = _equilibrium_between(equations, curve.invader, old, new, crossed)
        crossed &= accepted & begun
        count, change = (jnp.where(accepted | rejected, 0, x) for x in (count + 1, change))
        return _Corrector(curve, jnp.where(crossed, between, state), growth, count, change, crossed)

    first = _Corrector(curve, *_predicted(curve), jnp.int32(0), jnp.zeros(()), jnp.zeros((), bool))
    last = lax.while_loop(lambda corrector: corrector.curve.going & ~corrector.crossed, iterate, first)
    return last.curve, last.state, last.crossed


def _equilibrium_between(
    equations: EquilibriumEquations, invader: Rows, old: Node, new: Node, crossed: Flag
) -> tuple[Vector, Flag]:
    """Where the growth is zero, or else where the invader reaches its ceiling, and whether either happens."""
    ceiling, share = equations.structure.ceiling, old.growth / (old.growth - new.growth)
    if not np.isfinite(ceiling).any():
        return old.state + (new.state - old.state) * share, crossed
    full = invader & (new.state > _FULL * ceiling)
    up_to = jnp.min(jnp.where(full, (ceiling - old.state) / (new.state - old.state), 1))
    full &= ~(crossed & (share < up_to))
    between = old.state + (new.state - old.state) * jnp.where(jnp.any(full), up_to, share)
    return jnp.where(full, ceiling, between), crossed | jnp.any(full)


def _predicted(curve: Curve, levelling: Number | float = 0.0) -> tuple[Vector, Number]:
    """Toward a curve's end the growth levels off exponentially, at about this rate."""
    node, step = curve.node, curve.step
    along = jnp.where(levelling > 0.1, (1 - jnp.exp(-levelling * step)) / levelling, step)
    return node.state * jnp.exp(step * node.tangent), node.growth + along * node.slope


def _corrected(
    equations: EquilibriumEquations, curve: Curve, state: Vector, growth: Number, params: Params
) -> tuple[Node, Number, Number]:
    """One Newton step across the curve: its result, its size, and how strongly the growth depends on it."""
    invader, begun, evaluated = curve.invader, curve.step > 0, equations.off_faces(state)
    removal = jnp.where(equations.is_fixed(state), 0, equations.removal(evaluated, invader))
    # The largest ratio, as in Noda's (1971) iteration, leads to the positive eigenvector.
    ratios = jnp.where(invader, equations.residual(evaluated, params) / removal, -jnp.inf)
    growth = jnp.where(begun, growth, jnp.max(ratios))

    def held(x: Vector) -> Vector:
        return equations.residual(x, params) - growth * equations.removal(x, invader)

    local, normal = equations.linearised(held, state), jnp.where(begun, curve.node.tangent, removal)
    zero, column = jnp.zeros(1), -removal * local.weight
    upper = jnp.concatenate([column[:, None], local.matrix], axis=1)
    solve = linalg.factorise(jnp.concatenate([upper, jnp.concatenate([zero, normal])[None]])).solve
    correction = solve(jnp.concatenate([-local.residual, zero]))
    along = solve(jnp.concatenate([jnp.zeros_like(state), zero + 1]))
    moving = (state > 0) & ~equations.is_fixed(state)
    tangent = jnp.where(moving, along[1:], 0)
    length = jnp.max(jnp.abs(tangent))
    state, change = equations.moved(state, correction[1:])
    node = Node(state, growth + correction[0], tangent / length, along[0] / length)
    return node, change, 1 / jnp.max(removal * local.weight)


def _judged(old: Node, new: Node, step: Number, noise: Number) -> tuple[Flag, Flag, Number]:
    """Whether the step can hide no equilibrium, whether it passed one, and the next step."""
    rise, turn = new.growth - old.growth, jnp.max(jnp.abs(new.tangent - old.tangent))
    flat = jnp.minimum(jnp.abs(old.growth), jnp.abs(new.growth)) <= noise
    crossed = (old.growth * new.growth < 0) & ~flat
    # The cubic through both ends is then monotone (Fritsch and Carlson, 1980).
    slopes = jnp.stack([old.slope, new.slope]) * step / rise
    once = jnp.all((slopes > 0.25) & (slopes < 2.6))
    # And here its control points, drawn out a little, keep clear of zero.
    powers = jnp.stack([old.slope / old.growth, new.slope / new.growth])
    clear = (powers[0] * step > -2) & (powers[1] * step < 2)
    mean = jnp.log(new.growth / old.growth) / step
    steady = (mean > jnp.min(powers) - 1e-3) & (mean < jnp.max(powers) + 1e-3)
    bend = jnp.maximum(turn, jnp.where(flat, 0, jnp.abs(powers[1] - powers[0])))
    sound = jnp.where(step > _USUAL, flat | (steady & (bend < 1)), flat | jnp.where(crossed, once, clear))
    # Corrections to a power law grow as the exponential of the step.
    longer = jnp.clip(jnp.log(0.4 / (bend + 1e-30)), _USUAL, _LONGEST)
    return sound & (turn < 0.8), crossed, jnp.where(step < _USUAL, jnp.minimum(2.5 * step, _USUAL), longer)


def _is_vanishing(node: Node, share: float) -> Flag:
    return jnp.any((node.state < share) & (node.tangent < -0.2))


def _has_ended(equations: EquilibriumEquations, node: Node) -> Flag:
    """It has left the range, or all has come to rest but states that vanish."""
    settled = (jnp.abs(node.slope) < _SETTLED * jnp.abs(node.growth)) & (jnp.max(node.tangent) < _SETTLED)
    full = (node.state > _FULL * equations.structure.ceiling) & (node.tangent != 0)
    beyond = (node.state > _MOST) | full
    return jnp.any(beyond) | _is_vanishing(node, _LEAST) | (settled & _is_vanishing(node, _SETTLED))
