"""R0 as the spectral radius of the next-generation matrix F V^-1 (van den Driessche and Watmough, 2002)."""

from dataclasses import dataclass

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components

from .disease_free import SymbolicState, at_state
from .symbolic import SymbolicModel
from .tidying import tidied
from .translation import NoFormula


@dataclass(frozen=True)
class Linearisation:
    """x' = (F - V) x for the infected states x, near the DFE: new infections, and all other changes."""

    infected: list[sympy.Symbol]
    gains: sympy.Matrix
    losses: sympy.Matrix

    @property
    def next_generation(self) -> sympy.Expr:
        """Not multiplied out, so that it costs nothing."""
        return sympy.MatMul(self.gains, sympy.Inverse(self.losses))


def linearised(model: SymbolicModel, dfe: SymbolicState) -> Linearisation:
    rows = np.flatnonzero(model.equations.infected).tolist()
    # A count of cases may be listed as infected. It never leaves, and infects no one.
    rows = [row for row in rows if any(rate.has(model.states[row]) for rate in model.rates)]
    infected = [model.states[row] for row in rows]
    has_own = model.equations.model.new_infections is not None
    healthy = set(model.states) - set(infected)
    new = [model.new_infections[row] if has_own else _infections(model.rates[row], healthy) for row in rows]
    other = [gain - model.rates[row] for gain, row in zip(new, rows, strict=True)]
    zeros = dict.fromkeys(infected, sympy.S.Zero)

    def jacobian(flows: list[sympy.Expr]) -> sympy.Matrix:
        slopes = (
            sympy.Matrix(flows).jacobian(infected).applyfunc(lambda slope: tidied(at_state(slope, zeros)))
        )
        if (slopes := slopes.applyfunc(lambda slope: at_state(slope, dfe))).has(sympy.nan, sympy.zoo):
            raise NoFormula("The rates have no Jacobian at the disease-free state. Give sweep.Model(r0=...).")
        return slopes.applyfunc(tidied)

    if (gains := jacobian(new)).is_zero_matrix and not has_own:
        raise NoFormula("No term looks like new infections. Name them with sweep.Model(new_infections=...).")
    return Linearisation(infected, gains, jacobian(other))


def _infections(rate: sympy.Expr, healthy: set[sympy.Symbol]) -> sympy.Expr:
    """The inflows that are in proportion to an uninfected state."""
    kept = []
    for term in sympy.Add.make_args(rate):
        constant, flow = term.as_independent(*healthy, as_Add=False)
        if flow.is_Add and any(part.could_extract_minus_sign() for part in flow.args):
            kept += [_infections(constant * part, healthy) for part in flow.args]
        elif not term.could_extract_minus_sign() and not sympy.numer(flow).free_symbols.isdisjoint(healthy):
            kept.append(term)
    return sympy.Add(*kept)


def reproduction_number(system: Linearisation) -> sympy.Expr:
    """Only the states in which infections begin matter (Diekmann, Heesterbeek and Roberts, 2010)."""
    entry = [row for row in range(system.gains.rows) if not system.gains[row, :].is_zero_matrix]
    if not entry:
        return sympy.S.Zero
    matrix = system.gains[entry, :] * _sojourns(system.losses, entry)
    count, labels = connected_components(_pattern(matrix), connection="strong")
    blocks = [np.flatnonzero(labels == label).tolist() for label in range(count)]
    radii = [radius for block in blocks if (radius := _radius(matrix[block, block])) != 0]
    return sympy.Max(*radii, evaluate=False) if len(radii) > 1 else sympy.Add(*radii)


def _pattern(matrix: sympy.Matrix) -> np.ndarray:
    return np.array([[entry != 0 for entry in row] for row in matrix.tolist()])


def _sojourns(losses: sympy.Matrix, columns: list[int]) -> sympy.Matrix:
    """Those columns of V^-1. Each entry of V stands in as one symbol, so that sums of rates stay whole."""
    stand_ins: dict[sympy.Expr, sympy.Dummy] = {}

    def masked(row: int, column: int) -> sympy.Expr:
        sign = 1 if row == column else -1
        entry = losses[row, column]
        return entry if entry == 0 else sign * stand_ins.setdefault(tidied(sign * entry), sympy.Dummy())

    simple = sympy.Matrix(*losses.shape, masked)
    try:
        times = simple.LUsolve(sympy.eye(losses.rows)[:, columns]).applyfunc(sympy.factor)
    except (ValueError, ZeroDivisionError):
        raise NoFormula("Some infected state is never left, so R0 is infinite.") from None
    return times.xreplace({symbol: entry for entry, symbol in stand_ins.items()})


def _radius(block: sympy.Matrix) -> sympy.Expr:
    """Of an irreducible nonnegative matrix."""
    if block.rows == 1:
        return tidied(block[0, 0])
    if (_pattern(block).sum(axis=1) == 1).all():
        # One cycle, as from host to vector and back.
        return sympy.root(tidied(sympy.prod(tidied(entry) for entry in block if entry != 0)), block.rows)
    trace, pairs = tidied(block.trace()), [(i, j) for i in range(block.rows) for j in range(i)]
    if (rank := _rank(block)) == 1:
        return trace
    if rank > 2:
        raise NoFormula(f"R0 is the largest root of a polynomial of degree {rank}, and has no short formula.")
    if block.rows == 2:
        spread = tidied(block[0, 0] - block[1, 1]) ** 2 + 4 * tidied(block[0, 1] * block[1, 0])
    else:
        minors = sum(block[i, i] * block[j, j] - block[i, j] * block[j, i] for i, j in pairs)
        spread = trace**2 - 4 * tidied(minors)
    return (trace + sympy.sqrt(spread)) / 2


def _rank(matrix: sympy.Matrix) -> int:
    """The most that it has at a few random values of the parameters, worked to 60 digits."""
    random, symbols, ranks = np.random.default_rng(0), sorted(matrix.free_symbols, key=str), []
    for _ in range(3):
        values = {symbol: sympy.Float(random.uniform(0.1, 0.9), 60) for symbol in symbols}
        numbers = matrix.xreplace(values).evalf(60)
        floor = 1e-45 * max(map(abs, numbers))
        ranks.append(len(numbers.rref(lambda x, floor=floor: abs(x) <= floor, normalize_last=False)[1]))
    return max(ranks)
