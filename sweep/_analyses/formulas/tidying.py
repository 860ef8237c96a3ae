"""Put an expression in the form that a paper would print."""

from collections.abc import Collection

import sympy

# Beyond this many operations, multiplying out and factoring is slow, and seldom shortens.
_MOST_TO_FACTOR = 70


def tidied(expression: sympy.Expr) -> sympy.Expr:
    """The shorter of its factored form, and itself with common factors taken out."""
    forms = [sympy.factor_terms(expression)]
    if sympy.count_ops(expression) <= _MOST_TO_FACTOR and expression.is_rational_function():
        forms.insert(0, sympy.factor(expression))
    return min(map(_with_fewer_signs, forms), key=sympy.count_ops)


def _with_fewer_signs(expression: sympy.Expr) -> sympy.Expr:
    """-(s - 1) x becomes (1 - s) x."""
    if not expression.args or not (expression.is_Add or expression.is_Mul or expression.is_Pow):
        return expression
    parts = [_with_fewer_signs(part) for part in expression.args]
    if expression.is_Mul and parts[0].is_Number and parts[0] < 0:
        for at, part in enumerate(parts):
            if part.is_Add and any(term.could_extract_minus_sign() for term in part.args):
                parts[0], parts[at] = -parts[0], -part
                break
    return expression.func(*parts)


def elasticities(formula: sympy.Expr, parameters: Collection[sympy.Symbol]) -> dict[str, sympy.Expr]:
    """d ln(formula) / d ln(p), which is a sum over the formula's factors."""
    return {p.name: _elasticity(formula, p) for p in parameters}


def _elasticity(formula: sympy.Expr, parameter: sympy.Symbol) -> sympy.Expr:
    if not formula.has(parameter):
        return sympy.S.Zero
    if formula.is_Mul:
        return tidied(sum(_elasticity(factor, parameter) for factor in formula.args))
    if formula.is_Pow and not formula.exp.has(parameter):
        return formula.exp * _elasticity(formula.base, parameter)
    if isinstance(formula, sympy.Max):
        largest = [sympy.And(*(each >= other for other in formula.args)) for each in formula.args[:-1]]
        cases = zip((_elasticity(each, parameter) for each in formula.args), [*largest, True], strict=True)
        return sympy.Piecewise(*cases)
    return tidied(parameter * formula.diff(parameter) / formula)
