"""Ask the engine about a few points, with no store in between."""

import numpy as np

import sweep
from sweep._analyses.study import Study
from sweep._model.labels import Outcome, Regime
from sweep._readers.experiment import load_plan


def study_of(model, starts=16, solver=None):
    return Study(load_plan(sweep.Experiment(model, starts=starts, solver=solver)))


def values_of(study, **columns):
    arrays = np.broadcast_arrays(*(np.atleast_1d(column) for column in columns.values()))
    return study.plan.rows(dict(zip(columns, arrays, strict=True)))


def classified(model, starts=16, solver=None, **columns):
    study = study_of(model, starts, solver)
    return study.engine().classify(values_of(study, **columns), study.shares, final_state=True)


def names(regimes):
    return [Regime(code).name for code in regimes]


def outcomes(codes):
    return {Outcome(code).name for code in np.ravel(codes)}
