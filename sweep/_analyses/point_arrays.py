"""What every job that surveys its points keeps, and counts."""

from enum import IntEnum

import numpy as np

from .._attractors.findings import Classification, Reason
from .._batch.job import Arrays
from .._spec.labels import Outcome, Regime

_TALLIED: dict[str, type[IntEnum]] = {
    "regime": Regime,
    "regime_reason": Reason,
    "outcome": Outcome,
    "outcome_reason": Reason,
}


def point_results(classification: Classification) -> Arrays:
    return {
        "regime": classification.regime,
        "regime_reason": classification.reason,
        "r0": classification.equilibria.r0,
        "prevalence": classification.prevalence,
        "basin_dfe": classification.basin_dfe,
    }


def label_counts(arrays: Arrays) -> dict[str, int]:
    counts: dict[str, int] = {}
    for name, codes in _TALLIED.items():
        if name in arrays:
            # Not bincount, which first copies the bytes into 64-bit integers.
            labels, highest = arrays[name], arrays[name].max(initial=0)
            found = {code: np.count_nonzero(labels == int(code)) for code in codes if 0 < code <= highest}
            counts |= {f"{name}.{code.name}": int(count) for code, count in found.items() if count}
    return counts
