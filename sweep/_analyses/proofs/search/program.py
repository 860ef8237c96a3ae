"""The linear program: weights w >= 0 for which no coefficient c = A w is negative.

Rounding must not be able to change a sign, so each c should be well above zero unless it has to be zero. The
solutions form a cone, and so (Freund, Roundy and Todd, 1985) the program

    minimise  sum(w) + penalty * sum(s)    subject to    A w + s >= 1,  0 <= s <= 1

has s = 0 in each row that can be positive at a fair price, and s = 1 in the rest, which cancel. One more row
for each state asks in the same way for its Volterra term, and for an infected state insists on it.
"""

from bisect import bisect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.optimize import linprog

from ..certificate import Certificate
from .scaled import Monomials, ScaledSystem, codes
from .terms import MonomialColumns


@dataclass(frozen=True)
class ProgramSolution:
    # What a unit of margin in one row is worth, in units of weight.
    penalty: float = 1e4
    # HiGHS drops entries below 1e-9, so the largest in each row is made this big.
    row_size: float = 1e3
    least_weight: float = 1e-9
    # The solver overlooks a row whose terms are all tiny. If so set, the last solution scales the rows.
    rescaled: bool = False


@dataclass(frozen=True)
class Thresholds:
    """They decide how often a proof is found, and never whether one is sound."""

    # Rounding decides whether a solution passes the exact check. If one fails, another attempt may not.
    attempts: tuple[ProgramSolution, ...] = (
        ProgramSolution(),
        ProgramSolution(penalty=1e2),
        ProgramSolution(row_size=1e5, least_weight=1e-13, rescaled=True),
    )
    # An entry is zero if it is less than this share of the numbers that were added to make it.
    rounding: float = 1e-12
    # Likewise, a coefficient that is to cancel.
    cancellation: float = 1e-7
    # If the flows through the infected states differ by more than this factor, they set the scale.
    widest_spread: float = 1e3
    # Limits on the work. They are not times, so that a point's answer is the same on every run.
    iterations_per_row: int = 20
    most_rows: int = 3000


THRESHOLDS = Thresholds()


def solutions(
    system: ScaledSystem,
    blocks: Sequence[MonomialColumns],
    expected: Float[np.ndarray, " variable"] | None = None,
) -> Iterator[Certificate]:
    """The first block has the Volterra terms. Their `expected` weights, if given, set the scale."""
    starts = np.cumsum([0, *(len(block.values) for block in blocks)]).tolist()
    monomials, matrix = _assembled(blocks, starts)
    if len(monomials) > THRESHOLDS.most_rows or not np.isfinite(matrix.data).all():
        return
    is_signed = np.repeat([block.is_signed for block in blocks], np.diff(starts))
    forced = _forced(monomials.tobytes(), tuple(system.present.tolist()))
    weights = guess = np.zeros(starts[-1])
    guess[: system.size] = 0 if expected is None else expected
    for attempt in THRESHOLDS.attempts:
        scaled, sizes = _equilibrated(matrix, abs(weights) if attempt.rescaled else guess)
        if (found := _weights(scaled, is_signed, forced, system.infected, attempt)) is None:
            return
        weights = found / sizes
        cancels = matrix @ weights <= THRESHOLDS.cancellation * (abs(matrix) @ abs(weights))
        function: dict = {}
        remainder: dict = {}
        for column in np.flatnonzero(weights).tolist():
            at = bisect(starts, column) - 1
            term, unit = blocks[at].describe(column - starts[at])
            part = function if blocks[at].in_function else remainder
            part[term] = part.get(term, 0) + float(weights[column] * unit)
        cancelled = frozenset(map(tuple, monomials[cancels | forced].tolist()))
        yield Certificate(system.equilibrium, system.units, function, remainder, cancelled)


def _assembled(
    blocks: Sequence[MonomialColumns], starts: Sequence[int]
) -> tuple[Monomials, sparse.coo_array]:
    """A, with a row for each monomial but the constant."""
    monomials = np.vstack([block.support for block in blocks])
    values = np.concatenate([block.values[block.values != 0] for block in blocks])
    columns = np.concatenate([np.nonzero(block.values)[0] + starts[at] for at, block in enumerate(blocks)])
    kept = monomials.any(axis=1)
    _, first, rows = np.unique(codes(monomials[kept]), return_index=True, return_inverse=True)
    places, entry = np.unique(rows * starts[-1] + columns[kept], return_inverse=True)
    net, gross = np.bincount(entry, values[kept]), np.bincount(entry, abs(values[kept]))
    real = ~(abs(net) < THRESHOLDS.rounding * gross)
    shape = len(first), starts[-1]
    return monomials[kept][first], sparse.coo_array((net[real], np.divmod(places[real], starts[-1])), shape)


def _equilibrated(
    matrix: sparse.coo_array, expected: Float[np.ndarray, " column"]
) -> tuple[sparse.coo_array, Float[np.ndarray, " column"]]:
    """Scaled to a largest entry of 1 in each row and column; and what each column was divided by."""
    entries = matrix.data.copy()

    def normalise(
        axis: int, weights: Float[np.ndarray, " entry"] | float = 1.0
    ) -> Float[np.ndarray, " line"]:
        largest = np.zeros(matrix.shape[axis])
        np.maximum.at(largest, matrix.coords[axis], abs(entries) * weights)
        largest[largest == 0] = largest.max(initial=0) or 1
        entries[:] /= largest[matrix.coords[axis]]
        return largest

    normalise(0, expected[matrix.col])
    sizes = normalise(1)
    normalise(0)
    return sparse.coo_array((entries, matrix.coords), matrix.shape), sizes


@lru_cache(maxsize=64)
def _forced(packed: bytes, present: tuple[bool, ...]) -> Bool[np.ndarray, " row"]:
    """The coefficients that can only be zero, whatever the weights.

    The c_m of the monomials with no absent factor satisfy sum of c_m (exponents of m) = 0. So if a grading
    gives none of them a negative degree, then c_m = 0 wherever it gives a positive one.
    """
    monomials = np.frombuffer(packed, int).reshape(-1, len(present))
    counts = ~monomials[:, ~np.array(present)].any(axis=1)
    forced, count, size = np.zeros(len(monomials), bool), counts.sum(), len(present)
    if count:
        found = linprog(
            np.repeat([0, -1], [size, count]),
            A_ub=sparse.hstack([sparse.coo_array(-monomials[counts]), sparse.eye_array(count)]),
            b_ub=np.zeros(count),
            bounds=[(None, None)] * size + [(0, 1)] * count,
        )
        forced[counts] = found.success and found.x[size:] > 0.5
    return forced


def _weights(
    matrix: sparse.coo_array,
    is_signed: Bool[np.ndarray, " column"],
    forced: Bool[np.ndarray, " row"],
    infected: Bool[np.ndarray, " state"],
    attempt: ProgramSolution,
) -> Float[np.ndarray, " column"] | None:
    (height, width), states = matrix.shape, np.arange(len(infected))
    # The rows of A, and then one for each state's Volterra term.
    is_equality, is_required = np.pad(forced, (0, len(states))), np.pad(infected, (height, 0))
    slack = np.flatnonzero(~is_equality & ~is_required)
    rows = np.concatenate([matrix.row, height + states, slack])
    columns = np.concatenate([matrix.col, states, width + np.arange(len(slack))])
    entries = -attempt.row_size * np.concatenate([matrix.data, np.ones(len(states) + len(slack))])
    program = sparse.csr_array((entries, (rows, columns)), (len(is_equality), width + len(slack)))
    lower = np.concatenate([np.where(is_signed, -np.inf, 0), np.zeros(len(slack))])
    upper = np.concatenate([np.full(width, np.inf), np.ones(len(slack))])
    found = linprog(
        np.concatenate([~is_signed, np.full(len(slack), attempt.penalty)]),
        A_ub=program[~is_equality],
        b_ub=np.full(np.count_nonzero(~is_equality), -attempt.row_size),
        A_eq=program[is_equality],
        b_eq=np.zeros(np.count_nonzero(is_equality)),
        bounds=np.column_stack([lower, upper]),
        method="highs-ds",
        options={"presolve": False, "maxiter": THRESHOLDS.iterations_per_row * len(is_equality)},
    )
    if found.status:
        return None
    weights = found.x[:width]
    return np.where(np.where(is_signed, abs(weights), weights) > attempt.least_weight, weights, 0)
