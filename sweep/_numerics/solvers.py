"""The engine's methods as diffrax solvers, with their stages written out so that they map over lanes.

They run under `diffrax.diffeqsolve` like the stock ones, on a state that is one array.
"""

from typing import ClassVar

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from . import linalg
from .linalg import Number, Vector
from .rodas import rodas4

_NEWTON_ITERATIONS = 3
Result = tuple[Vector, Vector, dict[str, Vector], None, object]


class _Unrolled(diffrax.AbstractAdaptiveSolver):
    term_structure: ClassVar[type] = diffrax.AbstractTerm
    interpolation_cls: ClassVar[type] = diffrax.ThirdOrderHermitePolynomialInterpolation  # type: ignore[assignment]

    def init(self, terms: PyTree, t0: Number, t1: Number, y0: Vector, args: PyTree) -> None:  # type: ignore[override]
        return None

    def func(self, terms: PyTree, t0: Number, y0: Vector, args: PyTree) -> Vector:  # type: ignore[override]
        return terms.vf(t0, y0, args)

    def advance(
        self, terms: PyTree, t0: Number, dt: Number, y0: Vector, args: PyTree
    ) -> tuple[Vector, Vector]:
        """The state `dt` later, and an estimate of its error."""
        raise NotImplementedError

    def step(  # type: ignore[override]
        self,
        terms: PyTree,
        t0: Number,
        t1: Number,
        y0: Vector,
        args: PyTree,
        solver_state: None,
        made_jump: bool,
    ) -> Result:
        dt = terms.contr(t0, t1)
        y1, error = self.advance(terms, t0, dt, y0, args)
        dense = {"y0": y0, "y1": y1, "k0": dt * terms.vf(t0, y0, args), "k1": dt * terms.vf(t1, y1, args)}
        return y1, error, dense, None, diffrax.RESULTS.successful


class Rodas4(_Unrolled):
    def order(self, terms: PyTree) -> int:
        return 4

    def advance(
        self, terms: PyTree, t0: Number, dt: Number, y0: Vector, args: PyTree
    ) -> tuple[Vector, Vector]:
        flat, unflat = ravel_pytree(y0)
        step = rodas4(
            lambda t, y: ravel_pytree(terms.vf(t, unflat(y), args))[0], t0, jnp.asarray(dt, flat.dtype), flat
        )
        return unflat(step.state), unflat(step.error)


class _RungeKutta(_Unrolled):
    method: str = eqx.field(static=True)

    @property
    def tableau(self) -> diffrax.ButcherTableau:
        return getattr(diffrax, self.method).tableau

    def order(self, terms: PyTree) -> int:
        return getattr(diffrax, self.method)().order(terms)


class Explicit(_RungeKutta):
    def advance(
        self, terms: PyTree, t0: Number, dt: Number, y0: Vector, args: PyTree
    ) -> tuple[Vector, Vector]:
        return self.advance_from(terms, t0, dt, y0, args, terms.vf(t0, y0, args))[:2]

    def advance_from(
        self, terms: PyTree, t0: Number, dt: Number, y0: Vector, args: PyTree, slope: Vector
    ) -> tuple[Vector, Vector, Vector]:
        """Given the slope at the start, and with that at the end, which most methods have to hand."""
        tableau, slopes = self.tableau, [linalg.unfused(slope)]
        for weights, share in zip(tableau.a_lower, tableau.c, strict=True):
            staged = y0 + dt * _blend(weights, slopes)
            slopes.append(linalg.unfused(terms.vf(t0 + float(share) * dt, staged, args)))
        y1 = y0 + dt * _blend(tableau.b_sol, slopes)
        last = slopes[-1] if tableau.fsal else terms.vf(t0 + dt, y1, args)
        return y1, dt * _blend(tableau.b_error, slopes), last


class Implicit(_RungeKutta):
    """For Kvaerno's methods. What Newton's iteration leaves undone counts as error."""

    def advance(
        self, terms: PyTree, t0: Number, dt: Number, y0: Vector, args: PyTree
    ) -> tuple[Vector, Vector]:
        tableau, own = self.tableau, dt * float(self.tableau.a_diagonal[-1])  # type: ignore[index]
        first, jacobian = linalg.jacobian(lambda y: terms.vf(t0, y, args), y0)
        solve = linalg.factorise(np.eye(len(y0), dtype=y0.dtype) - own * jacobian, pivoting=False).solve
        slopes, y1, undone = [first], y0, jnp.zeros_like(y0)
        for weights, guess, share in zip(tableau.a_lower, tableau.a_predictor, tableau.c, strict=True):  # type: ignore[arg-type]
            known, t = y0 + dt * _blend(weights, slopes), t0 + float(share) * dt

            def correct(
                carry: tuple[Array, Vector, Vector], known: Vector = known, t: Number = t
            ) -> tuple[Array, Vector, Vector]:
                count, rise, _ = carry
                change = solve(own * terms.vf(t, known + rise, args) - rise)
                return count + 1, rise + change, change

            start = (jnp.int32(0), own * _blend(guess, slopes), undone)
            _, rise, change = lax.while_loop(lambda carry: carry[0] < _NEWTON_ITERATIONS, correct, start)
            slopes.append(rise / own)
            y1, undone = known + rise, jnp.maximum(undone, jnp.abs(change))
        # Filtered, as Hosea and Shampine (1996) advise: a stiff component's error is damped at once.
        return y1, jnp.abs(solve(dt * _blend(tableau.b_error, slopes))) + undone


def _blend(weights: np.ndarray, slopes: list[Vector]) -> Vector:
    terms = [float(weight) * slope for weight, slope in zip(weights, slopes, strict=True) if weight]
    return sum(terms[1:], terms[0])
