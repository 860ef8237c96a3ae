"""The direction of the bifurcation at R0 = 1, from Castillo-Chavez and Song's coefficients a and b.

The endemic branch leaves the DFE with slope d(contact rate)/d(prevalence) = -a / 2b. Where the DFE has no
Jacobian their theorem does not apply, but the slope still does, with derivatives taken along the ray of
infected states on which the branch arrives.
"""

import hashlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._backend.columns import Columns
from ..._model.equations import Equations
from ..._numerics import linalg
from ..._numerics.linalg import Matrix, Number, Vector
from ..._orbits.findings import Equilibria
from ..._regimes.engine import Engine

# Distances along the ray, as shares of the scale: beside the DFE, and far enough out for a second derivative.
_BESIDE, _OUT = 1e-30, 1e-6
_RAY_STEPS = 4
_RESIDUAL = 1e-8


class BackwardTest:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._contact = engine, str(engine.equations.model.contact_rate)
        at_point = _Coefficients(engine.equations, self._contact, engine.smooth)
        identity = f"{engine.equations.digest}{self._contact}{engine.smooth}"
        digest = hashlib.sha256(identity.encode()).hexdigest()
        self._kernel = Columns("backward", digest, at_point, engine.device)

    def coefficients(self, values: np.ndarray, known: Equilibria | None = None) -> np.ndarray:
        """Rows a and b, at the contact rate that gives R0 = 1. NaN where there is none."""
        r0, dfe = (
            (known.r0, known.state[:, 0].T) if known else (self._engine.r0(values), self._engine.dfe(values))
        )
        # Nearly always, R0 is proportional to the contact rate and the DFE ignores it. The kernel checks.
        critical = values.copy()
        with np.errstate(all="ignore"):
            critical[self._engine.equations.names.index(self._contact)] /= r0
        result = self._kernel(critical, dfe)
        if (rest := np.flatnonzero(np.isnan(result).any(axis=0))).size:
            critical = self._engine.solve_for_r0(values[:, rest], self._contact, 1.0)
            result[:, rest] = self._kernel(critical, self._engine.dfe(critical))
        return result

    def is_backward(self, values: np.ndarray, known: Equilibria | None = None) -> np.ndarray:
        """1 or 0, and NaN where unknown."""
        a, b = self.coefficients(values, known)
        return np.where(np.isfinite(a) & np.isfinite(b) & (a != 0) & (b != 0), a > 0, np.nan)


class _Coefficients:
    """Of one point. The right null vector's infected part sums to 1."""

    def __init__(self, equations: Equations, contact: str, smooth: bool) -> None:
        self._equations, self._row, self._smooth = equations, equations.names.index(contact), smooth
        self._infected, self._others = np.flatnonzero(equations.infected), np.flatnonzero(~equations.infected)

    def __call__(self, values: Vector, dfe: Vector) -> Float[Array, "2"]:
        contact, infected = values[self._row], self._infected

        def rates(y: Vector, contact: Number = contact) -> Vector:
            point = (*values[: self._row], contact, *values[self._row + 1 :])
            return jnp.concatenate(
                [part.ravel() for part in self._equations.rates(0.0, self._equations.split(y), point)]
            )

        ray, size = jnp.full(len(infected), 1 / len(infected)), abs(dfe).max()
        for _ in range(1 if self._smooth else _RAY_STEPS):
            base = dfe if self._smooth else dfe + _BESIDE * size * self._spread(ray)
            jacobian = jax.jacfwd(rates)(base)
            block = jacobian[np.ix_(infected, infected)]
            ray, left = _null_vectors(block, self._gain(rates, base, contact, ray))
        along, response = self._spread(ray), self._response(jacobian, ray)
        gain = self._gain(rates, base, contact, ray)
        b = left @ gain
        if self._smooth:
            a = left @ _second(rates, base, along + response, along + response)[infected]
            a, b = jnp.sign(left @ ray) * a, jnp.sign(left @ ray) * b
        else:
            curvature = _second(rates, dfe + _OUT * size * along, along, along)
            a = left @ (curvature + 2 * _second(rates, base, along, response))[infected]
            a, b = jnp.sign(b) * self._r0_direction(values) * a, self._r0_direction(values) * abs(b)
        is_null = abs(block @ ray).max() <= _RESIDUAL * abs(contact * gain).max()
        is_dfe = abs(rates(dfe)).max() <= _RESIDUAL * abs(jacobian).max() * size
        return jnp.where(is_null & is_dfe & (ray.min() > -_RESIDUAL), jnp.stack([a, b]), jnp.nan)

    def _spread(self, ray: Vector) -> Vector:
        return jnp.zeros(len(self._equations.labels)).at[self._infected].set(ray)

    def _gain(self, rates: Callable[..., Vector], base: Vector, contact: Number, ray: Vector) -> Vector:
        """How the infected's growth along `ray` changes with the contact rate."""

        def growth(contact: Number) -> Vector:
            return jax.jvp(lambda y: rates(y, contact), (base,), (self._spread(ray),))[1][self._infected]

        return jax.jvp(growth, (contact,), (jnp.ones_like(contact),))[1]

    def _response(self, jacobian: Matrix, ray: Vector) -> Vector:
        """The null vector's uninfected part. A fixed total stands in for one equation of its simplex."""
        others = self._others
        for rows in self._equations.simplices:
            if (free := np.intersect1d(rows, others)).size:
                jacobian = jacobian.at[free[0]].set(np.isin(np.arange(len(jacobian)), rows).astype(float))
        shift = _solve(jacobian[np.ix_(others, others)], -jacobian[np.ix_(others, self._infected)] @ ray)
        return jnp.zeros(len(jacobian)).at[others].set(shift)

    def _r0_direction(self, values: Vector) -> Number | float:
        if self._equations.model.r0 is None:
            return 1.0
        return jnp.sign(jax.grad(lambda point: self._equations.given_r0(tuple(point)))(values)[self._row])


def _null_vectors(matrix: Matrix, border: Vector) -> tuple[Vector, Vector]:
    """Right and left. `border` must lie outside the matrix's range."""
    size = len(matrix)
    if size == 1:
        return jnp.ones(1), jnp.ones(1)
    bordered = jnp.block(
        [[matrix, border[:, None] / abs(border).max()], [jnp.ones((1, size)), jnp.zeros((1, 1))]]
    )
    last = jnp.zeros(size + 1).at[size].set(1)
    return _solve(bordered, last)[:size], _solve(bordered.T, last)[:size]


def _second(function: Callable[[Vector], Vector], at: Vector, first: Vector, second: Vector) -> Vector:
    return jax.jvp(lambda y: jax.jvp(function, (y,), (first,))[1], (at,), (second,))[1]


def _solve(matrix: Matrix, vector: Vector) -> Vector:
    return linalg.solve(matrix, vector[:, None])[:, 0] if len(vector) else vector
