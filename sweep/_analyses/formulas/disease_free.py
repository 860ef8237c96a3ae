"""The disease-free equilibrium (DFE), as a formula in the parameters."""

from collections.abc import Mapping

import numpy as np
import sympy

from .symbolic import SymbolicModel
from .tidying import tidied
from .translation import NoFormula

SymbolicState = dict[sympy.Symbol, sympy.Expr]


def disease_free_state(model: SymbolicModel, defaults: Mapping[sympy.Symbol, float]) -> SymbolicState:
    """Where there are several, it is the one that is nonnegative and stable at the `defaults`."""
    equations, states = model.equations, model.states
    if equations.model.dfe is not None:
        return _completed(model, dict(zip(states, model.given_dfe, strict=True)))
    # A counter is in no rate, its own included, and is put at zero as the infected states are.
    read = set().union(*(rate.free_symbols for rate in model.rates))
    read |= {states[row] for rows in equations.simplices for row in rows}
    zeros = {x: sympy.S.Zero for x, infected in zip(states, equations.infected, strict=True) if infected}
    rates = {x: at_state(rate, zeros) for x, rate in zip(states, model.rates, strict=True)}
    for state in zeros:
        if rates[state] != 0 and sympy.simplify(rates[state]) != 0:
            raise NoFormula(f"There is no disease-free state: without infection, {state}' = {rates[state]}.")
    zeros |= {state: sympy.S.Zero for state in states if state not in read}
    unknowns = [state for state in states if state not in zeros]
    totals = [
        sympy.Add(*(states[row] / model.scales[row] for row in rows), -1) for rows in equations.simplices
    ]
    conditions = [*(rates[state] for state in unknowns), *(total.xreplace(zeros) for total in totals)]
    solutions = _solutions([each for each in conditions if each != 0], unknowns)
    if not (isolated := [each for each in solutions if len(each) == len(unknowns)]):
        raise NoFormula(
            "The disease-free states form a line, as with no births. Choose one with sweep.Model(dfe=...)."
            if solutions
            else "No formula for the disease-free state was found. Give one with sweep.Model(dfe=...)."
        )
    if len(isolated) > 1:
        jacobian = sympy.Matrix([rates[state] for state in unknowns]).jacobian(unknowns)
        isolated = [max(isolated, key=lambda each: _merit(each, jacobian, defaults))]
    return {state: tidied((zeros | isolated[0])[state]) for state in states}


def at_state(expression: sympy.Expr, state: SymbolicState) -> sympy.Expr:
    """A guard against dividing by zero is settled first, so that what it guards is never evaluated."""
    if isinstance(expression, sympy.Piecewise):
        cases = []
        for value, condition in expression.args:
            if (settled := condition.xreplace(state)) != sympy.false:
                cases.append((at_state(value, state), settled))
            if settled == sympy.true:
                break
        return sympy.Piecewise(*cases)
    if expression.has(sympy.Piecewise):
        return expression.func(*(at_state(part, state) for part in expression.args))
    return expression.xreplace(state)


def _solutions(conditions: list[sympy.Expr], unknowns: list[sympy.Symbol]) -> list[SymbolicState]:
    if not conditions or not unknowns:
        return [{}]
    try:
        return sympy.solve(conditions, unknowns, dict=True, simplify=False)
    except (NotImplementedError, TypeError, ValueError):
        return []


def _merit(
    solution: SymbolicState, jacobian: sympy.Matrix, defaults: Mapping[sympy.Symbol, float]
) -> tuple[float, ...]:
    values = np.array([complex(value.xreplace(defaults)) for value in solution.values()])
    slopes = np.array(jacobian.xreplace(solution).xreplace(defaults).evalf().applyfunc(_finite), complex)
    is_feasible = bool((abs(values.imag) <= 1e-9 * abs(values)).all() and (values.real >= 0).all())
    is_stable = np.linalg.eigvals(slopes).real.max() <= 1e-12 * abs(slopes).max()
    return is_feasible, bool(values.any()), is_stable, values.real.sum()


def _finite(number: sympy.Expr) -> sympy.Expr:
    return number if number.is_finite else sympy.S.One


def _completed(model: SymbolicModel, given: SymbolicState) -> SymbolicState:
    """The model's own `dfe` may leave out the state that makes up a Simplex's total."""
    for rows in model.equations.simplices:
        short = sympy.cancel(1 - sum(given[model.states[row]] / model.scales[row] for row in rows))
        left_out = [
            row for row in rows if given[model.states[row]] == 0 and not model.equations.infected[row]
        ]
        if short != 0 and left_out:
            given[model.states[left_out[0]]] = tidied(short * model.scales[left_out[0]])
    return given
