"""The diffrax solver behind each method."""

from numbers import Real
from operator import attrgetter
from typing import ClassVar

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import PyTree

from .._backend.tracing import repeated
from .._model.solver import IMPLICIT, ROSENBROCK, Method, OwnMethod
from . import linalg
from .linalg import Number, Vector
from .rodas import Rodas4

_NEWTON_ITERATIONS = 3


def solver_for(method: Method) -> diffrax.AbstractSolver:
    if isinstance(method, OwnMethod):
        return method.solver
    return (
        Rodas4()
        if method == ROSENBROCK
        else Kvaerno(method)
        if method in IMPLICIT
        else getattr(diffrax, method)()
    )


def with_tolerance(solver: diffrax.AbstractSolver, atol: Vector) -> diffrax.AbstractSolver:
    """An implicit solver of diffrax's leaves its root finder's tolerance for `diffeqsolve` to fill in."""
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solver
    finder = solver.root_finder
    for name, value in (("rtol", 0.0), ("atol", atol), ("norm", optimistix.rms_norm)):
        given = getattr(finder, name)
        if not (isinstance(given, Real) or eqx.is_array(given) or callable(given)):
            finder = eqx.tree_at(attrgetter(name), finder, value)
    return eqx.tree_at(attrgetter("root_finder"), solver, finder)


def reuses_last_slope(solver: diffrax.AbstractSolver) -> bool:
    """Whether its state is that of diffrax's "first same as last" methods: a flag, and the slope."""
    own = type(solver).init is diffrax.AbstractRungeKutta.init
    return isinstance(solver, diffrax.AbstractERK) and own and getattr(solver.tableau, "fsal", False)


class Kvaerno(diffrax.AbstractAdaptiveSolver):
    """diffrax's tableaus for Kvaerno's (2004) methods, with one Jacobian and three Newton steps to a stage.

    What those leave undone counts as error. diffrax's own would call a library for each matrix on a GPU.
    """

    name: str = eqx.field(static=True)
    term_structure: ClassVar[type] = diffrax.AbstractTerm
    interpolation_cls: ClassVar[type] = diffrax.ThirdOrderHermitePolynomialInterpolation  # type: ignore[assignment]

    def order(self, terms: PyTree) -> int:
        return getattr(diffrax, self.name)().order(terms)

    def init(self, terms: PyTree, t0: Number, t1: Number, y0: Vector, args: PyTree) -> None:  # type: ignore[override]
        return None

    def func(self, terms: PyTree, t0: Number, y0: Vector, args: PyTree) -> Vector:  # type: ignore[override]
        return terms.vf(t0, y0, args)

    def step(  # type: ignore[override]
        self,
        terms: PyTree,
        t0: Number,
        t1: Number,
        y0: Vector,
        args: PyTree,
        solver_state: None,
        made_jump: bool,
    ) -> tuple[Vector, Vector, dict[str, Vector], None, object]:
        tableau, h = getattr(diffrax, self.name).tableau, terms.contr(t0, t1)
        own = h * float(tableau.a_diagonal[-1])
        first, jacobian = linalg.jacobian(lambda y: terms.vf(t0, y, args), y0)
        solve = linalg.factorise(np.eye(len(y0), dtype=y0.dtype) - own * jacobian, pivoting=False).solve
        slopes, y1, undone = [first], y0, jnp.zeros_like(y0)
        for weights, guess, share in zip(tableau.a_lower, tableau.a_predictor, tableau.c, strict=True):
            known, t = y0 + h * _blend(weights, slopes), t0 + float(share) * h

            def correct(
                carry: tuple[Vector, Vector], known: Vector = known, t: Number = t
            ) -> tuple[Vector, Vector]:
                change = solve(own * terms.vf(t, known + carry[0], args) - carry[0])
                return carry[0] + change, change

            rise, change = repeated(_NEWTON_ITERATIONS, correct, (own * _blend(guess, slopes), undone))
            slopes.append(rise / own)
            y1, undone = known + rise, jnp.maximum(undone, jnp.abs(change))
        # Filtered, as Hosea and Shampine (1996) advise: a stiff component's error is damped at once.
        error = jnp.abs(solve(h * _blend(tableau.b_error, slopes))) + undone
        dense = {"y0": y0, "y1": y1, "k0": h * first, "k1": h * slopes[-1]}
        return y1, error, dense, None, diffrax.RESULTS.successful


def _blend(weights: np.ndarray, slopes: list[Vector]) -> Vector:
    terms = [float(weight) * slope for weight, slope in zip(weights, slopes, strict=True) if weight]
    return sum(terms[1:], terms[0])
