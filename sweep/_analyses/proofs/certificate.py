"""What the search and the exact check have in common: the equations, and the form of a certificate.

The variables y are the states, followed by the denominators of the rates. The equilibrium is y*, and a state
that is zero there is *absent*. With u = y / y* (y over a fixed unit, if absent), a certificate asserts that

    -dV/dt = sum of remainder terms + sum of c_m g(m) + sum of c_n n,        g(m) = m - 1 - ln m,

where m runs over monomials in u with no absent factor, n over those with one, and no c is negative. This is
the method of Li, Xiao, Zhang and Yang (2012), with more kinds of term. The c are not listed: they are what
is left when the remainder terms have been subtracted.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias

# An exponent for each variable. Some may be negative.
Monomial: TypeAlias = tuple[int, ...]
Polynomial: TypeAlias = dict[Monomial, Fraction]


class NotProved(Exception):
    """Its message says why."""


@dataclass(frozen=True)
class RationalSystem:
    """A model at one point, exactly."""

    names: tuple[str, ...]  # of the states
    rates: tuple[Polynomial, ...]
    # Each is a polynomial in the states.
    denominators: tuple[Polynomial, ...]
    # Each maps some states to their weights w, with sum(w x) = 1.
    simplices: tuple[dict[int, Fraction], ...]

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.rates) + len(self.denominators)


@dataclass(frozen=True)
class Volterra:
    """y - y* - y* ln(y / y*), which is y itself for an absent state (Goh, 1977). A term of V."""

    variable: int


@dataclass(frozen=True)
class Product:
    """An absent state times another state. A term of V."""

    absent: int
    other: int


@dataclass(frozen=True)
class Square:
    """y^factor (form . (y - y*))^2. A remainder term or, with no factor, a term of V."""

    form: tuple[float, ...]
    factor: Monomial


@dataclass(frozen=True)
class Means:
    """The sum of k monomials in u, less k times their geometric mean. A remainder term.

    It is scaled so that the first, written in y, has a coefficient of exactly 1.
    """

    monomials: tuple[Monomial, ...]


@dataclass(frozen=True)
class Vanishing:
    """(y^factor - its value at y*) times a constraint. A remainder term that is zero, so of either sign.

    The constraints are sum(w x) - 1 for each simplex, and then each denominator less its variable.
    """

    constraint: int
    factor: Monomial


FunctionTerm: TypeAlias = Volterra | Product | Square
RemainderTerm: TypeAlias = Square | Means | Vanishing


@dataclass(frozen=True)
class Certificate:
    """A proposed proof. Its numbers are approximate, and nothing in it is trusted."""

    equilibrium: tuple[float, ...]  # of the states
    # The unit of each state, if it is absent.
    units: tuple[float, ...]
    # Terms and their weights.
    function: dict[FunctionTerm, float]
    remainder: dict[RemainderTerm, float]
    # The monomials whose c is to be exactly zero, once the weights have been corrected for rounding.
    cancelled: frozenset[Monomial]
