"""Whether a model's equations have the period that it declares."""

import numpy as np
from jaxtyping import Float

from ..._model.blame import refuse
from ..._system.compiled import CompiledModel, Values

_TIMES = 64
# The periods after which the rates are compared with those of the first.
_LATER = (1, 2, 3, 5, 10, 30, 100)
# For each period, as a share of a rate's largest size. It admits 6.2832 for 2 pi, but not 365 for 365.25.
_ALLOWED = 3e-5


def require_periodic(model: CompiledModel, values: Values, states: Float[np.ndarray, "n points"]) -> None:
    equations, periods = model.equations, model.periods(values)
    if not (usable := np.isfinite(periods) & (periods > 0)).all():
        raise refuse(
            equations.model.period if callable(equations.model.period) else equations.model.rhs,
            f"The period is {periods[~usable][0]:g}, but must be positive. Narrow the parameters' ranges.",
        )
    # A brief event that happens only once shows just after a declared jump.
    after = (
        model.columns("declared jumps", lambda params: equations.jumps(tuple(params)))(values) / periods
        + 1e-7
    )
    spread = np.random.default_rng(0).random((_TIMES, len(periods)))
    phases = np.vstack([spread, after[np.isfinite(after).all(axis=1)]])

    def rates(later: int) -> Float[np.ndarray, "n phases points"]:
        at, params = (np.tile(x, len(phases)) for x in (states, values))
        return model.rates(at, params, ((phases + later) * periods).ravel()).reshape(
            len(states), *phases.shape
        )

    first = rates(0)
    size = abs(first).max(axis=1, keepdims=True) + 1e-9 * abs(first).max(axis=(0, 1))
    for later in _LATER:
        if len(wrong := np.argwhere(abs(rates(later) - first) > _ALLOWED * later * size)):
            row, phase, point = wrong[0]
            t, period = phases[phase, point] * periods[point], periods[point]
            raise refuse(
                equations.model.rhs,
                f"The model declares a period of {period:g}, but the rate of {equations.labels[row]} at "
                f"t = {t + later * period:.6g} is not that at t = {t:.6g}. Give the time after which all the "
                "forcing repeats. If it never does, leave `period` out, and map [outputs].",
            )
