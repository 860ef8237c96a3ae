"""The kinds of term that a certificate may have, each as columns of the linear program.

A column lists what a unit weight of its term adds to each coefficient of -dV/dt - (remainder terms).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from ..certificate import FunctionTerm, Means, Product, RemainderTerm, Square, Vanishing, Volterra
from .scaled import Forms, Monomials, ScaledSystem, codes


@dataclass(frozen=True)
class MonomialColumns:
    monomials: Int[np.ndarray, "column entry variable"]
    values: Float[np.ndarray, "column entry"]
    # A column's term, and the weight that the term has when the column has 1.
    describe: Callable[[int], tuple[FunctionTerm | RemainderTerm, float]]
    in_function: bool = False
    is_signed: bool = False

    @property
    def support(self) -> Monomials:
        return self.monomials[self.values != 0]


def volterra_terms(system: ScaledSystem) -> MonomialColumns:
    """The derivative of u - 1 - ln u is (1 - 1 / u) u'."""
    rates = system.rates
    plain = np.broadcast_to(rates.monomials, (system.size, *rates.monomials.shape))
    return MonomialColumns(
        np.concatenate([plain, plain - system.eye[:, None]], axis=1),
        np.hstack([-rates.coefficients, rates.coefficients * system.present[:, None]]),
        lambda column: (Volterra(column), 1 / system.scale[column]),
        in_function=True,
    )


def product_terms(system: ScaledSystem) -> MonomialColumns:
    absent, rates = ~system.present[: system.states], system.rates
    first, second = np.nonzero(absent[:, None] & (~absent | np.tri(system.states, dtype=bool)))
    return MonomialColumns(
        np.concatenate([rates.monomials + system.eye[each, None] for each in (first, second)], axis=1),
        -np.hstack([rates.coefficients[second], rates.coefficients[first]]),
        lambda c: (
            Product(int(first[c]), int(second[c])),
            1 / system.scale[first[c]] / system.scale[second[c]],
        ),
        in_function=True,
    )


def quadratic_terms(system: ScaledSystem, forms: Forms) -> MonomialColumns:
    monomials, values = _lines(system, forms)
    speeds = forms @ system.rates.coefficients
    # Flows between the states of a total cancel in it.
    speeds[abs(speeds) < 1e-13 * (abs(forms) @ abs(system.rates.coefficients))] = 0
    entries = monomials.shape[1] * speeds.shape[1]
    return MonomialColumns(
        (monomials[:, :, None] + system.rates.monomials).reshape(len(forms), entries, system.size),
        (-2 * values[:, :, None] * speeds[:, None]).reshape(len(forms), entries),
        lambda column: _square(system, forms[column], 0 * system.eye[0]),
        in_function=True,
    )


def square_terms(system: ScaledSystem, forms: Forms, factors: Monomials) -> MonomialColumns:
    """One for each form, with the factor in the same row."""
    monomials, values = _lines(system, forms)
    first, second = np.triu_indices(values.shape[1])
    return MonomialColumns(
        factors[:, None] + monomials[:, first] + monomials[:, second],
        -values[:, first] * values[:, second] * np.where(first == second, 1, 2),
        lambda column: _square(system, forms[column], factors[column]),
    )


def mean_terms(system: ScaledSystem, pairs: Int[np.ndarray, "column 2 variable"]) -> MonomialColumns:
    """m + n - 2 sqrt(m n)"""
    return MonomialColumns(
        np.concatenate([pairs, pairs.sum(axis=1, keepdims=True) // 2], axis=1),
        np.broadcast_to([-1.0, -1.0, 2.0], (len(pairs), 3)),
        lambda column: (Means(tuple(map(tuple, pairs[column].tolist()))), 1 / system.power(pairs[column, 0])),
    )


def vanishing_terms(system: ScaledSystem, index: int, factors: Monomials) -> MonomialColumns:
    constraint, denominator = system.constraints[index], index - len(system.simplices)
    factors = factors[codes(factors) != 0]
    plain = np.broadcast_to(constraint.monomials, (len(factors), *constraint.monomials.shape))
    values = np.broadcast_to(constraint.coefficients, plain.shape[:2])
    unit = 1.0 if denominator < 0 else system.scale[system.states + denominator]
    return MonomialColumns(
        np.concatenate([plain + factors[:, None], plain], axis=1),
        np.hstack([-values, values * ~system.vanishes(factors)[:, None]]),
        lambda column: (
            Vanishing(index, tuple(factors[column].tolist())),
            1 / unit / system.power(factors[column]),
        ),
        is_signed=True,
    )


def _lines(
    system: ScaledSystem, forms: Forms
) -> tuple[Int[np.ndarray, "form entry variable"], Float[np.ndarray, "form entry"]]:
    """Each form . (u - u*), with its constant last."""
    width = np.count_nonzero(forms, axis=1).max(initial=1)
    used = np.argsort(forms == 0, axis=1, kind="stable")[:, :width]
    values = np.column_stack([np.take_along_axis(forms, used, axis=1), -forms @ system.present])
    return np.pad(system.eye[used], ((0, 0), (0, 1), (0, 0))), values


def _square(
    system: ScaledSystem, form: Float[np.ndarray, " variable"], factor: Int[np.ndarray, " variable"]
) -> tuple[Square, float]:
    in_y = form / system.scale
    largest = in_y[abs(in_y).argmax()]
    # Rounding makes the equal weights of a total exactly equal.
    rounded = tuple(float(f"{weight:.14g}") for weight in (in_y / largest).tolist())
    return Square(rounded, tuple(factor.tolist())), largest**2 / system.power(factor)
