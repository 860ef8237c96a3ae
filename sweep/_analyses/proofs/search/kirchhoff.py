"""The sizes to expect of V's weights, where they span too many powers of ten for a solver to find them.

In the classical proofs the infected states' weights w balance the flows among those states,

    w_j (sum of a_jk over k) = sum of w_k a_kj over k,

where a_jk is the inflow to u_j that is due to u_k. That is Kirchhoff's matrix-tree formula (Guo, Li and
Shuai, 2008). The elimination of Grassmann, Taksar and Heyman (1985) never subtracts, so even tiny weights
are right.
"""

import numpy as np
from jaxtyping import Float

from .program import THRESHOLDS
from .scaled import ScaledSystem


def kirchhoff_weights(system: ScaledSystem) -> Float[np.ndarray, " variable"] | None:
    """None if they are alike in size, or if the infected states are not all present and linked."""
    rows = np.flatnonzero(system.infected)
    if len(rows) < 2 or not system.present[rows].all():
        return None
    inflows = np.maximum(system.rates.coefficients[rows], 0) @ (system.rates.monomials[:, rows] > 0)
    for last in range(len(rows) - 1, 0, -1):
        inflows[:last, last] /= inflows[last, :last].sum()
        inflows[:last, :last] += np.outer(inflows[:last, last], inflows[last, :last])
    weights = np.ones(len(rows))
    for row in range(1, len(rows)):
        weights[row] = weights[:row] @ inflows[:row, row]
    turnover = weights * abs(system.rates.coefficients[rows]).max(axis=1)
    if not (np.isfinite(turnover).all() and 0 < THRESHOLDS.widest_spread * turnover.min() < turnover.max()):
        return None
    # An uninfected state is weighted, per head, as the most heavily weighted infected one.
    expected = system.scale * (weights / system.scale[rows]).max()
    expected[rows] = weights
    return expected
