"""diffrax's Runge-Kutta methods with their stages written out.

They run under `diffrax.diffeqsolve` like the stock ones. They also step a block of lanes at once: give
the state a last axis of lanes, and `t0` and `t1` a value per lane.
"""

from functools import reduce
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from . import linalg
from .fusion import keep, once

_NEWTON_ITERATIONS = 3


class _Unrolled(diffrax.AbstractAdaptiveSolver):
    """The solver's state is the slope at the start of the step."""

    term_structure: ClassVar[Any] = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Any] = diffrax.ThirdOrderHermitePolynomialInterpolation

    method: str = eqx.field(static=True)

    @property
    def tableau(self) -> Any:
        return getattr(diffrax, self.method).tableau

    def order(self, terms: Any) -> int:
        return getattr(diffrax, self.method)().order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return self.func(terms, t0, y0, args)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return once(lambda: terms.vf(t0, y0, args))

    def _result(self, y0: Any, y1: Any, error: Any, first: Any, last: Any, dt: Any) -> tuple[Any, ...]:
        return (
            y1,
            error,
            {"y0": y0, "y1": y1, "k0": first * dt, "k1": last * dt},
            last,
            diffrax.RESULTS.successful,
        )


class Explicit(_Unrolled):
    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        tableau, dt, slopes = self.tableau, terms.contr(t0, t1), [solver_state]
        for weights, share in zip(tableau.a_lower, tableau.c, strict=True):
            y1 = _advanced(y0, dt, weights, slopes)
            slopes.append(self.func(terms, t0 + float(share) * (t1 - t0), y1, args))
        last = slopes[-1]
        if not tableau.ssal:
            y1 = _advanced(y0, dt, tableau.b_sol, slopes)
            last = self.func(terms, t1, y1, args)
        return self._result(y0, y1, dt * _blend(tableau.b_error, slopes), solver_state, last, dt)


class Implicit(_Unrolled):
    """For Kvaerno's methods. What Newton's iteration leaves undone counts as error."""

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        tableau, dt = self.tableau, terms.contr(t0, t1)
        own, stages = dt * float(tableau.a_diagonal[-1]), len(tableau.c)
        _, jacobian = linalg.jacobian(lambda y: terms.vf(t0, y, args), y0)
        chord = linalg.inverse(linalg.identity_like(jacobian) - own * jacobian)
        weights, guesses = (
            jnp.asarray(np.array([np.pad(row, (0, stages - len(row))) for row in rows], y0.dtype))
            for rows in (tableau.a_lower, tableau.a_predictor)
        )
        shares = jnp.asarray(tableau.c, y0.dtype)

        # Loops, since written out these would take several times as long to compile.
        def stage(at: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            slopes, _, undone = carry
            known, t = keep(y0 + dt * _mix(weights[at], slopes)), t0 + shares[at] * (t1 - t0)

            def correct(_: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
                gap = own * self.func(terms, t, known + carry[0], args) - carry[0]
                change = keep(linalg.apply(chord, gap))
                return carry[0] + change, change

            guess = own * _mix(guesses[at], slopes)
            rise, change = lax.fori_loop(0, _NEWTON_ITERATIONS, correct, (guess, undone))
            slopes = lax.dynamic_update_index_in_dim(slopes, rise / own, at + 1, 0)
            return slopes, known + rise, jnp.maximum(undone, jnp.abs(change))

        start = jnp.broadcast_to(solver_state, (stages + 1, *y0.shape)), y0, jnp.zeros_like(y0)
        slopes, y1, undone = lax.fori_loop(0, stages, stage, start)
        # Filtered, as Hosea and Shampine (1996) advise: a stiff component's error is damped at once.
        error = jnp.abs(linalg.apply(chord, keep(dt * _blend(tableau.b_error, list(slopes))))) + undone
        return self._result(y0, y1, error, solver_state, slopes[-1], dt)


def _advanced(y0: Any, dt: Any, weights: Any, slopes: list[Any]) -> Any:
    return once(lambda: y0 + dt * _blend(weights, slopes))


def _mix(weights: Any, slopes: Any) -> Any:
    return reduce(jnp.add, [weight * slopes[at] for at, weight in enumerate(weights)])


def _blend(weights: Any, slopes: list[Any]) -> Any:
    return reduce(
        jnp.add, [float(weight) * slope for weight, slope in zip(weights, slopes, strict=True) if weight]
    )
