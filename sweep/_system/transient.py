"""A model integrated in time, for results that hold at given times rather than in the long run.

Every state is kept as it is, since one that is empty may be filled later, and one may turn negative.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.linalg import Flag, Number, Vector
from .._numerics.loops import chosen
from .._numerics.stepping import Tolerance, attempt, first_size
from .field import Params, VectorField, picked
from .trials import Trials

Links = Bool[np.ndarray, "n n"]

# Infected that fall below `1 / lift ** 2` are multiplied by `lift`, and the debt is kept as a count.
_LIFT = {"float64": 1e30, "float32": 1e9}
# The rates are taken this far to one side of a jump, as a share of its time.
_MARGIN = {"float64": 1e-13, "float32": 1e-6}


class Course(NamedTuple):
    """Time is in double precision, whatever the states are in."""

    state: Vector
    debt: Vector
    t: Number
    size: Number


class Transient:
    def __init__(self, field: VectorField, trials: Trials) -> None:
        self.field, infected = field, field.infected
        units = np.eye(field.size, dtype=bool)
        with np.errstate(all="ignore"):
            feeds = np.array([trials.closure(~infected | unit) & infected & infected[unit] for unit in units])
        # For each infected state, those that lead to it, and those joined to it in either direction.
        self._upstream, self._linked = feeds.T, _closure(feeds | feeds.T)

    def start(self, state: Vector) -> Course:
        return Course(state, jnp.zeros_like(state), jnp.zeros(()), jnp.zeros(()))

    def state(self, course: Course) -> Vector:
        if self.field.equations.uses_time:
            return course.state
        return course.state * jnp.exp(-float(np.log(_LIFT[course.state.dtype.name])) * course.debt)

    def rates_from(self, t: Number, params: Params) -> tuple[Callable[[Number, Vector], Vector], Number]:
        """The rates between the jumps on either side of `t`, and the time of the next."""
        jumps = self.field.equations.jumps(tuple(params)).astype(t.dtype)
        since = jnp.max(jnp.where(jumps <= t, jumps, -1e30), initial=-1e30)
        until = jnp.min(jnp.where(jumps > t, jumps, 1e30), initial=1e30)
        margin = _MARGIN[params.dtype.name]
        first, last = since + margin * jnp.abs(since) + 1e-30, until - margin * jnp.abs(until)
        return lambda t, state: self.field.rates(jnp.clip(t, first, last), state, params), until

    def step(
        self, method: str, tolerance: Tolerance, params: Params, stop: Number, course: Course
    ) -> tuple[Course, Flag]:
        """One attempt, which passes neither `stop` nor a jump, and whether it moved."""
        state, debt, t, size = course
        rates, jump = self.rates_from(t, params)
        rtol, atol = (x.astype(state.dtype) for x in tolerance[:2])
        first = first_size(rates(t, state) / (jnp.abs(state) + 1e-3), 1 / (stop + 1e-30), rtol)
        size, stop = jnp.where(size == 0, first, size), jnp.minimum(stop, jump)
        lands = size >= stop - t
        used = jnp.where(lands, stop - t, size)
        # Where infection is imported into an empty state, no step is short enough to keep its digits.
        collapsed = size < 1e4 * _MARGIN[state.dtype.name] * t

        def allowed(size: Vector) -> Vector:
            """The infected keep four digits however few they are: a trough's depth sets when it ends."""
            few = 1e-4 * _totals(self._upstream, size, jnp.inf) + jnp.finfo(size.dtype).tiny * 1e4
            return rtol * size + jnp.where(collapsed, atol, jnp.minimum(atol, few))

        new = attempt(method, rates, t.astype(state.dtype), used.astype(state.dtype), state, allowed)
        moves = new.accepted & (t < stop)
        size = jnp.where(lands & (new.accepted | (t >= stop)), size, used * new.factor)
        state, t = chosen(moves, (new.state, jnp.where(lands, stop, t + used)), (state, t))
        return Course(state, debt, t, size), moves

    def rescaled(self, course: Course) -> Course:
        """Against underflow in a trough. An import would be wrongly scaled, so not if time matters."""
        if self.field.equations.uses_time:
            return course
        state, debt, lift = course.state, course.debt, _LIFT[course.state.dtype.name]
        total = _totals(self._linked, jnp.abs(state), 1.0)
        up, down = (total > 0) & (total < lift**-2), (debt > 0) & (total > 10 / lift)
        state = jnp.where(up, state * lift, jnp.where(down, state / lift, state))
        return course._replace(state=state, debt=debt + up - down)


def _totals(sets: Links, x: Float[Array, " n"], otherwise: float) -> Float[Array, " n"]:
    result = jnp.full_like(x, otherwise)
    for members in np.unique(sets[sets.any(axis=1)], axis=0):
        result = jnp.where((sets == members).all(axis=1), jnp.sum(picked(x, np.flatnonzero(members))), result)
    return result


def _closure(links: Links) -> Links:
    while ((wider := links.astype(float) @ links > 0) != links).any():
        links = wider
    return links
