"""Recognise the models that need a word of explanation: a population with no limit, and imported cases."""

import numpy as np

from .._system.compiled import Values
from .._system.structure import accumulators
from .engine import Engine


def unlimited_population(engine: Engine) -> tuple[str, ...]:
    """Its states, if their rates are homogeneous of degree one and without disease it changes in size."""
    equations = engine.equations
    if equations.simplices or (equations.uses_time and not engine.is_forced):
        return ()
    with np.errstate(all="ignore"):
        trials = engine.variants.trials
        once, twice = trials.rates(trials.states), trials.rates(2 * trials.states)
        if not (np.allclose(twice, 2 * once, rtol=1e-9, atol=0, equal_nan=True) and np.isfinite(once).any()):
            return ()
        people = ~accumulators(trials)
    if (
        not (people & ~equations.infected).any()
        or engine.variants.generic.equations.structure.has_dfe_continuum
    ):
        return ()
    return tuple(name for name, rows in equations.rows.items() if people[rows].any())


def import_terms(engine: Engine, values: Values) -> str | None:
    """Such as "A gains a term in gamma and P", if some of these points have imports."""
    equations, imported = engine.equations, engine.imported(values)
    if not imported.any():
        return None
    point = int(imported.any(axis=0).argmax())
    row, size = int(imported[:, point].argmax()), len(imported)
    inputs = np.concatenate([values[:, point], np.where(equations.infected, 1e-150, 1 / size)])
    # A column with each input all but zero in turn, at many phases of any forcing.
    cut = np.repeat(inputs[:, None] * np.where(np.eye(len(inputs), len(inputs) + 1), 1e-30, 1), 32, axis=1)
    with np.errstate(all="ignore"):
        rates = engine.model.rates(cut[-size:], cut[:-size])[row].reshape(-1, 32).max(axis=1)
    names = [*equations.names, *equations.labels]
    factors = [name for name, rate in zip(names, rates[:-1], strict=True) if rate < 1e-9 * rates[-1]]
    return f"{equations.labels[row]} gains " + (f"a term in {' and '.join(factors)}" if factors else "cases")
