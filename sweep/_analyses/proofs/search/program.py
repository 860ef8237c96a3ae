"""The linear program: weights w >= 0 for which no coefficient c = A w is negative.

Rounding must not be able to change a sign, so each c should be well above zero unless it has to be zero. The
solutions form a cone, and so (Freund, Roundy and Todd, 1985) the program

    minimise  sum(w) + penalty * sum(s)    subject to    A w + s >= 1,  0 <= s <= 1

has s = 0 in each row that can be positive at a fair price, and s = 1 in the rest, which cancel. One more row
for each state asks in the same way for its Volterra term, and for an infected state insists on it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.optimize import linprog

from ..certificate import Certificate
from .scaled import Monomials, ScaledSystem, codes
from .terms import Columns


@dataclass(frozen=True)
class Thresholds:
    """They decide how often a proof is found, and never whether one is sound."""

    # What a unit of margin in one row is worth, in units of weight.
    penalty: float = 1e4
    # HiGHS drops entries below 1e-9, so the largest in each row is made this big.
    row_size: float = 1e3
    # An entry is zero if it is less than this share of the numbers that were added to make it.
    rounding: float = 1e-12
    # Likewise, a coefficient that is to cancel.
    cancellation: float = 1e-7
    least_weight: float = 1e-9
    # Limits on the work. They are not times, so that a point's answer is the same on every run.
    iterations_per_row: int = 20
    most_rows: int = 3000


THRESHOLDS = Thresholds()


def solve(
    system: ScaledSystem, blocks: Sequence[Columns], infected: Bool[np.ndarray, " state"]
) -> Certificate | None:
    """The first block has the Volterra terms."""
    starts = np.cumsum([0, *(len(block.values) for block in blocks)])
    monomials, matrix = _assembled(blocks, starts.tolist())
    if len(monomials) > THRESHOLDS.most_rows or not np.isfinite(matrix.data).all():
        return None
    sizes = _equilibrate(matrix)
    is_signed = np.repeat([block.is_signed for block in blocks], np.diff(starts))
    if (weights := _weights(matrix, is_signed, infected)) is None:
        return None
    function: dict = {}
    remainder: dict = {}
    for column in np.flatnonzero(weights).tolist():
        at = np.searchsorted(starts, column, "right") - 1
        term, unit = blocks[at].describe(column - int(starts[at]))
        part = function if blocks[at].in_function else remainder
        part[term] = part.get(term, 0) + float(weights[column] / sizes[column] * unit)
    cancels = matrix @ weights <= THRESHOLDS.cancellation * (abs(matrix) @ abs(weights))
    cancelled = frozenset(map(tuple, monomials[cancels].tolist()))
    return Certificate(system.equilibrium, system.units, function, remainder, cancelled)


def _assembled(blocks: Sequence[Columns], starts: Sequence[int]) -> tuple[Monomials, sparse.coo_array]:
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


def _equilibrate(matrix: sparse.coo_array) -> Float[np.ndarray, " column"]:
    """Scale each column, and then each row, to a largest entry of 1. Returns what the columns' were."""
    sizes = {}
    for axis in (1, 0):
        largest = np.zeros(matrix.shape[axis])
        np.maximum.at(largest, matrix.coords[axis], abs(matrix.data))
        sizes[axis] = np.where(largest > 0, largest, 1)
        matrix.data /= sizes[axis][matrix.coords[axis]]
    return sizes[1]


def _weights(
    matrix: sparse.coo_array, is_signed: Bool[np.ndarray, " column"], infected: Bool[np.ndarray, " state"]
) -> Float[np.ndarray, " column"] | None:
    (height, width), states = matrix.shape, np.arange(len(infected))
    slacks = np.arange(height + len(states))
    rows = np.concatenate([matrix.row, height + states, slacks])
    columns = np.concatenate([matrix.col, states, width + slacks])
    entries = np.concatenate([matrix.data, np.ones(len(states) + len(slacks))])
    lower = np.concatenate([np.where(is_signed, -np.inf, 0), np.zeros(len(slacks))])
    upper = np.concatenate([np.full(width, np.inf), np.ones(height), ~infected])
    found = linprog(
        np.concatenate([~is_signed, np.full(len(slacks), THRESHOLDS.penalty)]),
        A_ub=sparse.coo_array((-THRESHOLDS.row_size * entries, (rows, columns))),
        b_ub=np.full(len(slacks), -THRESHOLDS.row_size),
        bounds=np.column_stack([lower, upper]),
        method="highs-ds",
        options={"presolve": False, "maxiter": THRESHOLDS.iterations_per_row * len(slacks)},
    )
    if found.status:
        return None
    weights = found.x[:width]
    return np.where(np.where(is_signed, abs(weights), weights) > THRESHOLDS.least_weight, weights, 0)
