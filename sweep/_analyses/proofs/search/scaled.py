"""The equations in u = y / y*, in floating point, and polynomials as arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from ..certificate import Polynomial, RationalSystem

Monomials = Int[np.ndarray, "monomial variable"]
Forms = Float[np.ndarray, "form variable"]

_CODE_WEIGHTS = np.random.default_rng(0).integers(2**50, size=4096)


def codes(monomials: Int[np.ndarray, "*shape variable"]) -> Int[np.ndarray, "*shape"]:
    """A number for each monomial, such that a product's is the sum of its factors'."""
    return monomials @ _CODE_WEIGHTS[: monomials.shape[-1]]


def distinct(monomials: Int[np.ndarray, "*shape variable"]) -> Monomials:
    listed = monomials.reshape(-1, monomials.shape[-1])
    return listed[np.unique(codes(listed), return_index=True)[1]]


@dataclass(frozen=True)
class Polynomials:
    """Several polynomials, over one list of monomials."""

    monomials: Monomials
    coefficients: Float[np.ndarray, "polynomial monomial"]

    @classmethod
    def of(cls, polynomials: Sequence[Polynomial], size: int) -> "Polynomials":
        listed = list({monomial: None for polynomial in polynomials for monomial in polynomial})
        values = [[float(polynomial.get(monomial, 0)) for monomial in listed] for polynomial in polynomials]
        return cls(
            np.array(listed, int).reshape(-1, size), np.reshape(values, (len(polynomials), len(listed)))
        )

    def in_units(self, scale: Float[np.ndarray, " variable"]) -> "Polynomials":
        return Polynomials(self.monomials, self.coefficients * np.prod(scale**self.monomials, axis=1))


class ScaledSystem:
    def __init__(
        self,
        system: RationalSystem,
        equilibrium: Float[np.ndarray, " state"],
        units: Float[np.ndarray, " state"],
        infected: Bool[np.ndarray, " state"],
    ) -> None:
        self.size, self.states = size, states = system.size, len(system.rates)
        self.equilibrium, self.units = tuple(equilibrium.tolist()), tuple(units.tolist())
        self.infected = infected
        self.eye = np.eye(size, dtype=int)
        denominators = Polynomials.of(system.denominators, size)
        star = np.concatenate([equilibrium, np.ones(size - states)])
        star[states:] = denominators.in_units(star).coefficients.sum(axis=1)
        self.present: Bool[np.ndarray, " variable"] = star > 0
        self.scale = np.where(self.present, star, np.pad(units, (0, size - states), constant_values=1))
        rates = Polynomials.of(system.rates, size).in_units(self.scale)
        rates = Polynomials(rates.monomials, rates.coefficients / self.scale[:states, None])
        denominators = denominators.in_units(self.scale)
        denominators = Polynomials(
            denominators.monomials, denominators.coefficients / self.scale[states:, None]
        )
        self.rates = self._with_denominators(rates, denominators)
        self.simplices = [list(simplex) for simplex in system.simplices]
        # What a unit of each state counts for, where states are added up.
        self.mass = self.scale[:states].copy()
        # Each is 1 where its constraint holds, or is that times its variable.
        self.constraints: list[Polynomials] = []
        for simplex in system.simplices:
            self.mass[list(simplex)] *= [float(weight) for weight in simplex.values()]
            monomials = np.vstack([self.eye[list(simplex)], np.zeros(size, int)])
            self.constraints.append(Polynomials(monomials, np.append(self.mass[list(simplex)], -1)[None]))
        for index, row in enumerate(denominators.coefficients, states):
            monomials = np.vstack([denominators.monomials[row != 0], self.eye[index]])
            self.constraints.append(Polynomials(monomials, np.append(row[row != 0], -1)[None]))

    def power(self, monomial: Int[np.ndarray, " variable"]) -> float:
        """y^monomial over u^monomial."""
        return math.prod((self.scale**monomial).tolist())

    def vanishes(self, monomials: Int[np.ndarray, "*shape variable"]) -> Bool[np.ndarray, "*shape"]:
        """Whether each has an absent factor."""
        return np.asarray(monomials[..., ~self.present].any(axis=-1))

    def _with_denominators(self, rates: Polynomials, denominators: Polynomials) -> Polynomials:
        """The rate of each denominator follows by the chain rule."""
        monomials, blocks = (
            [rates.monomials],
            [np.pad(rates.coefficients, ((0, self.size - self.states), (0, 0)))],
        )
        for power, column in zip(denominators.monomials, denominators.coefficients.T, strict=True):
            for state in np.flatnonzero(power):
                used = rates.coefficients[state] != 0
                monomials.append(rates.monomials[used] + power - self.eye[state])
                block = np.outer(power[state] * column, rates.coefficients[state, used])
                blocks.append(np.pad(block, ((self.states, 0), (0, 0))))
        return Polynomials(np.vstack(monomials), np.hstack(blocks))
