"""What every job that surveys its points keeps, and counts."""

from enum import IntEnum

import numpy as np

from ..batch.job import Arrays
from ..dynamics.findings import Reason, Survey
from ..spec.labels import Outcome, Regime

_TALLIED: dict[str, type[IntEnum]] = {
    "regime": Regime,
    "regime_reason": Reason,
    "outcome": Outcome,
    "outcome_reason": Reason,
}


def point_results(survey: Survey) -> Arrays:
    return {
        "regime": survey.regime,
        "regime_reason": survey.reason,
        "r0": survey.equilibria.r0,
        "prevalence": survey.prevalence,
        "basin_dfe": survey.basin_dfe,
    }


def label_counts(arrays: Arrays) -> dict[str, int]:
    counts: dict[str, int] = {}
    for name, codes in _TALLIED.items():
        if name in arrays:
            found = np.bincount(arrays[name].ravel(), minlength=len(codes))
            counts |= {f"{name}.{code.name}": int(found[code]) for code in codes if code and found[code]}
    return counts
