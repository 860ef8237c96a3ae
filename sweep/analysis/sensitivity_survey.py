"""What the sensitivity jobs keep of a survey."""

import numpy as np

from ..batch.job import Arrays
from ..dynamics.findings import Reason, Survey
from ..spec.labels import Regime


def point_results(survey: Survey) -> Arrays:
    return {
        "regime": survey.regime,
        "regime_reason": survey.reason,
        "r0": survey.equilibria.r0,
        "prevalence": survey.prevalence,
        "basin_dfe": survey.basin_dfe,
    }


def regime_counts(arrays: Arrays) -> dict[str, int]:
    return {
        f"{name}.{code.name}": int(np.count_nonzero(arrays[name] == code))
        for name, codes in (("regime", Regime), ("regime_reason", Reason))
        for code in codes
        if code and name in arrays
    }
