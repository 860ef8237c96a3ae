"""Time that cancels at a run's parameters."""

import numpy as np
import pytest
from sbml_files import File, sir

import sweep
from sweep._model.equations import Equations
from sweep._readers.experiment import load_plan


def uses_time(model, axis, **parameters):
    plan = load_plan(sweep.Experiment(model, {axis: [0, 1]}, parameters))
    return Equations(plan.model, plan.fixed).uses_time


@pytest.mark.parametrize(
    "formula",
    [
        "exp(-eta * time) * 3 + (1 - exp(-eta * time)) * 2",
        "1 + eta * sin(time)",
        "(1 + eta)^time",
        "1 + eta / (1 + time)",
        "piecewise(1, time < 5, 1 + eta)",
        "piecewise(2, time < eta, 1)",
        "piecewise(2, eta > 0 && time > 5, 1)",
    ],
)
def test_time_cancels_only_while_its_parameter_is_fixed_at_zero(tmp_path, formula):
    model = sir(eta=0).rule("beta", formula).load(tmp_path, ["I"])
    assert not uses_time(model, "mu")
    assert uses_time(model, "mu", eta=0.1)
    assert uses_time(model, "eta")
    assert not uses_time(model, "beta", eta=0.1)


def test_an_event_that_is_switched_off(tmp_path):
    model = sir(on=1, day=9).event("on == 1 && time > day", {"beta": "beta / 4"}).load(tmp_path, ["I"])
    assert uses_time(model, "day")
    assert not uses_time(model, "day", on=0)
    assert not uses_time(model, "beta", on=0)


def test_a_derivative_by_the_cancelling_parameter_still_reads_time(tmp_path):
    model = File({"I": 1}, {"k": 1, "eta": 0}, ["I ->: (k + eta * time) * I"]).load(tmp_path, ["I"])
    ds = sweep.sensitivity(sweep.Experiment(model, {"k": [1]}, starts=1), method="time", times=[0, 2])
    # I = exp(-k t - eta t^2 / 2).
    np.testing.assert_allclose(ds.sensitivity.sel(parameter="eta", time=2), -2 * np.exp(-2), 1e-5)
