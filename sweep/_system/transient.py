"""A model integrated in time, for results that hold at given times rather than in the long run.

Every state is kept as it is, since one that is empty may be filled later, and one may turn negative.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._model.equations import Equations
from .._model.solver import Method
from .._numerics.linalg import Flag, Number, Vector
from .._numerics.stepping import RightHandSide, Tolerance, attempt, first_step_size
from .._numerics.trees import take, tree_where
from .field import Params, VectorField
from .trials import Trials, transitive_closure

Links = Bool[np.ndarray, "n n"]
Clock = Callable[[Number], Number]

NEVER = 1e30
# To prevent underflow, infected below `1 / lift ** 2` are multiplied by `lift`, and a scaling exponent is
# stored.
_LIFT = {"float64": 1e30, "float32": 1e9}
# Past so many e-folds they are let go, or a strain that dies out fast would use up every step.
_DEEPEST = 4000
# The rates are taken this far to one side of a jump, as a share of its time.
_MARGIN = {"float64": 1e-13, "float32": 1e-6}


class Course(NamedTuple):
    """Time is in double precision, whatever the states are in."""

    state: Vector
    scale_exponent: Vector
    t: Number
    step_size: Number


class Attempted(NamedTuple):
    course: Course
    moved: Flag
    # The step that was tried, and the state at its end, whether or not it was taken.
    step_size: Number
    end: Vector


class Transient:
    def __init__(self, field: VectorField, trials: Trials) -> None:
        self.field, infected = field, field.infected
        with np.errstate(all="ignore"):
            feeds = trials.closures_with_each(~infected, infected) & infected
        # For each infected state, those that lead to it, and those joined to it in either direction.
        self._upstream, self._linked = feeds.T, transitive_closure(feeds | feeds.T)

    def start(self, tolerance: Tolerance, params: Params, stop: Number, state: Vector) -> Course:
        zero, own = jnp.zeros(()), state[: self.field.size]
        relative = self.rates_from(zero, params)[0](zero, own) / (jnp.abs(own) + 1e-3)
        return Course(
            state, jnp.zeros_like(state), zero, first_step_size(relative, 1 / (stop + 1e-30), tolerance.rtol)
        )

    def state(self, course: Course) -> Vector:
        if self.field.equations.uses_time:
            return course.state
        return course.state * jnp.exp(-float(np.log(_LIFT[course.state.dtype.name])) * course.scale_exponent)

    def between_jumps(self, t: Number, params: Params) -> tuple[Clock, Number]:
        """What holds a time between the jumps on either side of `t`, and the time of the next."""
        if not has_jumps(self.field.equations):
            return lambda t: t, jnp.full_like(t, NEVER)
        since, until = jumps_around(self.field.equations, t, params)
        return held_between(since.astype(params.dtype), until.astype(params.dtype)), until

    def rates_from(self, t: Number, params: Params) -> tuple[RightHandSide, Number]:
        """The rates between the jumps on either side of `t`, and the time of the next."""
        inside, jump = self.between_jumps(t, params)
        return lambda t, state: self.field.rates(inside(t.astype(state.dtype)), state, params), jump

    def attempt(
        self, method: Method, tolerance: Tolerance, rates: RightHandSide, stop: Number, course: Course
    ) -> Attempted:
        """One step toward `stop`. Rows past the model's own are quadratures, and set no step's size."""
        state, scale_exponent, t, size = course
        rtol, atol = (x.astype(state.dtype) for x in tolerance[:2])
        lands = size >= stop - t
        used = jnp.where(lands, stop - t, size)
        # Where infection is imported into an empty state, no step is short enough to keep its digits.
        collapsed = size < 1e4 * _MARGIN[state.dtype.name] * t

        def allowed(size: Vector) -> Vector:
            """The infected keep four digits or more however few: a trough's depth sets when it ends."""
            own, digits = size[: self.field.size], jnp.minimum(100 * rtol, 1e-4)
            few = _totals(self._upstream, digits * own, jnp.inf) + jnp.finfo(size.dtype).tiny * 1e4
            errors = rtol * own + jnp.where(collapsed, atol, jnp.minimum(atol, few))
            return jnp.pad(errors, (0, len(size) - len(own)), constant_values=jnp.inf)

        new = attempt(method, rates, t.astype(state.dtype), used.astype(state.dtype), state, allowed)
        moves = new.accepted & (t < stop)
        size = jnp.where(lands & (new.accepted | (t >= stop)), size, used * new.factor)
        state, t = tree_where(moves, (new.state, jnp.where(lands, stop, t + used)), (state, t))
        return Attempted(Course(state, scale_exponent, t, size), moves, used, new.state)

    def stalled(self, course: Course) -> Flag:
        """Whether the steps have shrunk to nothing, as they do where the rates are not finite."""
        return ~(course.step_size > 1e-18 * course.t + 1e-100)

    def rescaled(self, course: Course) -> Course:
        """Against underflow in a trough. An import would be wrongly scaled, so not if time matters."""
        if self.field.equations.uses_time:
            return course
        state, scale_exponent, lift = course.state, course.scale_exponent, _LIFT[course.state.dtype.name]
        total = _totals(self._linked, jnp.abs(state[: self.field.size]), 1.0)
        total = jnp.pad(total, (0, len(state) - len(total)), constant_values=1)
        up, down = (total > 0) & (total < lift**-2), (scale_exponent > 0) & (total > 10 / lift)
        up &= scale_exponent < _DEEPEST / float(np.log(lift))
        state = jnp.where(up, state * lift, jnp.where(down, state / lift, state))
        return course._replace(state=state, scale_exponent=scale_exponent + up - down)


def has_jumps(equations: Equations) -> bool:
    return equations.model.jumps is not None or equations.model.period is not None


def jumps_around(equations: Equations, t: Number, params: Params) -> tuple[Number, Number]:
    """The last jump up to `t`, and the next. With a period they repeat, and its ends count as jumps."""
    jumps = equations.jumps(tuple(params)).astype(t.dtype)
    if equations.model.period is None:
        before, after = jnp.where(jumps <= t, jumps, -NEVER), jnp.where(jumps > t, jumps, NEVER)
    else:
        period, jumps = equations.period(tuple(params)), jnp.pad(jumps, (0, 1))
        # A step that ended on a jump must count as past it, however the division rounds.
        before = jumps + period * jnp.floor((t - jumps) / period + 1e-9)
        after = before + period
    return jnp.max(before, initial=-NEVER), jnp.min(after, initial=NEVER)


def held_between(since: Number, until: Number) -> Clock:
    """Times just inside two jumps, so that it is no matter whether a model writes < or <=."""
    margin = _MARGIN[since.dtype.name]
    first, last = since + margin * jnp.abs(since) + 1e-30, until - margin * jnp.abs(until) - 1e-30
    # The clock still runs there: a Rosenbrock step needs the rates' derivative in time.
    return lambda t: t + lax.stop_gradient(jnp.clip(t, first, last) - t)


def _totals(sets: Links, x: Float[Array, " n"], otherwise: float) -> Float[Array, " n"]:
    result = jnp.full_like(x, otherwise)
    for members in np.unique(sets[sets.any(axis=1)], axis=0):
        result = jnp.where((sets == members).all(axis=1), jnp.sum(take(x, np.flatnonzero(members))), result)
    return result
