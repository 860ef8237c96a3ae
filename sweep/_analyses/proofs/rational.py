"""Write a model's rates as polynomials in its states and the reciprocals of its denominators."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from fractions import Fraction

import sympy

from ..formulas.symbolic import SymbolicModel
from ..formulas.translation import NoFormula, as_fraction
from .certificate import NotProved, Polynomial, RationalSystem

# From each monomial, as sorted (variable, exponent) pairs, to its coefficient in the parameters.
Expansion = dict[tuple[tuple[int, int], ...], sympy.Expr]
_MOST_TERMS = 2000


class RationalModel:
    """The expansion is done once, with the parameters as symbols."""

    def __init__(self, model: SymbolicModel) -> None:
        self._model, self._denominators = model, list[Expansion]()
        self._positions = {state: at for at, state in enumerate(model.states)}
        if model.equations.uses_time:
            raise NotProved("The rates depend on time, so there is no equilibrium to prove stable.")
        if getattr(model.equations.model, "events", ()):
            raise NotProved("The model has events, and V could rise at one.")
        try:
            self._rates = [self._expanded(rate) for rate in model.rates]
            self._scales = model.scales
        except NoFormula as error:
            raise NotProved(str(error)) from None

    def at(self, values: Sequence[float]) -> RationalSystem:
        known = dict(zip(self._model.parameters, map(as_fraction, values), strict=True))
        size = len(self._rates) + len(self._denominators)

        def polynomial(expansion: Expansion) -> Polynomial:
            terms = ((dict(powers), _value(coefficient, known)) for powers, coefficient in expansion.items())
            return {tuple(powers.get(at, 0) for at in range(size)): value for powers, value in terms if value}

        try:
            return RationalSystem(
                names=tuple(self._model.equations.labels),
                rates=tuple(map(polynomial, self._rates)),
                denominators=tuple(map(polynomial, self._denominators)),
                simplices=tuple(
                    {row: 1 / _value(self._scales[row], known) for row in rows.tolist()}
                    for rows in self._model.equations.simplices
                ),
            )
        except ZeroDivisionError:
            raise NotProved("The rates divide by zero at these parameters.") from None

    def _expanded(self, expression: sympy.Expr) -> Expansion:
        if expression in self._positions:
            return {((self._positions[expression], 1),): sympy.S.One}
        if expression.free_symbols.isdisjoint(self._positions):
            return {(): expression}
        if expression.is_Add:
            total: Expansion = defaultdict(int)
            for term in expression.args:
                for powers, coefficient in self._expanded(term).items():
                    total[powers] += coefficient
            return dict(total)
        if expression.is_Mul:
            return _product([self._expanded(factor) for factor in expression.args])
        if expression.is_Pow and expression.exp.is_Integer and abs(expression.exp) < _MOST_TERMS:
            base = (
                self._expanded(expression.base) if expression.exp > 0 else self._reciprocal(expression.base)
            )
            return _product([base] * abs(int(expression.exp)))
        raise NotProved(f"The rates are not ratios of polynomials in the states: they contain {expression}.")

    def _reciprocal(self, expression: sympy.Expr) -> Expansion:
        if (constant := self._on_simplices(expression)).free_symbols.isdisjoint(self._positions):
            return {(): 1 / constant}
        above, below = expression.as_numer_denom()
        if not below.free_symbols.isdisjoint(self._positions):
            # Clearing an inner fraction hides its poles, so its denominators are registered first.
            self._expanded(expression)
            return _product([self._expanded(below), self._reciprocal(above)])
        if (denominator := self._expanded(expression)) not in self._denominators:
            self._denominators.append(denominator)
        return {((len(self._positions) + self._denominators.index(denominator), -1),): sympy.S.One}

    def _on_simplices(self, expression: sympy.Expr) -> sympy.Expr:
        """With one state of each simplex eliminated, which makes a total constant."""
        states, scales = self._model.states, self._model.scales
        for last, *others in self._model.equations.simplices:
            rest = scales[last] * (1 - sum(states[row] / scales[row] for row in others))
            expression = expression.xreplace({states[last]: rest})
        return sympy.expand(expression)


def _product(factors: Sequence[Expansion]) -> Expansion:
    result: Expansion = {(): sympy.S.One}
    for factor in factors:
        if len(result) * len(factor) > _MOST_TERMS:
            raise NotProved(f"A rate has over {_MOST_TERMS} terms when multiplied out.")
        terms: Expansion = defaultdict(int)
        for left, a in result.items():
            for right, b in factor.items():
                powers = Counter(dict(left))
                powers.update(dict(right))
                terms[tuple(sorted(powers.items()))] += a * b
        result = dict(terms)
    return result


def _value(expression: sympy.Expr, known: Mapping[sympy.Symbol, Fraction]) -> Fraction:
    """Sums, products and powers are worked out here, since SymPy's substitution is slow."""
    if expression.is_Symbol:
        return known[expression]
    if expression.is_Rational:
        return Fraction(expression.p, expression.q)
    if expression.is_Add:
        return sum((_value(term, known) for term in expression.args), Fraction(0))
    if expression.is_Mul:
        return math.prod((_value(factor, known) for factor in expression.args), start=Fraction(1))
    if expression.is_Pow and expression.exp.is_Integer:
        return _value(expression.base, known) ** int(expression.exp)
    number = expression.xreplace({symbol: sympy.Rational(value) for symbol, value in known.items()})
    if not number.is_Rational:
        raise NotProved(
            f"The coefficient {expression} is not a rational number, so it cannot be checked exactly. "
            "Make it a parameter of its own."
        )
    return Fraction(number.p, number.q)
