"""What every job that surveys its points keeps, and counts."""

from enum import IntEnum

import numpy as np
from jaxtyping import Float

from .._batch.job import Arrays
from .._model.labels import Outcome, Reason, Regime
from .._model.outputs import Outputs
from .._orbits.findings import Classification
from .._regimes.engine import Engine
from .study import Study

_TALLIED: dict[str, type[IntEnum]] = {
    "regime": Regime,
    "regime_reason": Reason,
    "outcome": Outcome,
    "outcome_reason": Reason,
    "outputs_reason": Reason,
}


def point_results(classification: Classification) -> Arrays:
    return {
        "regime": classification.regime,
        "regime_reason": classification.reason,
        "r0": classification.equilibria.r0,
        "prevalence": classification.prevalence,
        "basin_dfe": classification.basin_dfe,
    }


def output_results(
    engine: Engine, study: Study, outputs: Outputs, values: Float[np.ndarray, "parameter point"]
) -> Arrays:
    """Each output by point and start, and why any is missing."""
    shares = study.shares_at(engine, values)
    states, starts, points = shares.shape
    # As transposes, so that each pair's numbers lie together.
    pairs = np.repeat(values.T, starts, axis=0).T, shares.T.reshape(-1, states).T
    found = engine.outputs(outputs, *pairs)
    arrays = {name: found.values[:, at].reshape(points, starts) for at, name in enumerate(outputs.named)}
    return arrays | {"outputs_reason": found.reason.reshape(points, starts)}


def label_counts(arrays: Arrays) -> dict[str, int]:
    counts: dict[str, int] = {}
    for name, codes in _TALLIED.items():
        if name in arrays:
            # Not bincount, which first copies the bytes into 64-bit integers.
            labels = arrays[name]
            found = {code: np.count_nonzero(labels == code) for code in range(1, labels.max(initial=0) + 1)}
            counts |= {f"{name}.{codes(code).name}": int(count) for code, count in found.items() if count}
    return counts
