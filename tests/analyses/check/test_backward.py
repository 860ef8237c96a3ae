import dataclasses

import numpy as np
import pytest
from closed_forms import FORMS

import sweep
from sweep._analyses.check.backward import BackwardTest
from sweep._analyses.study import Study
from sweep._readers.experiment import load_plan


def coefficients(model, values):
    engine = Study(load_plan(sweep.Experiment(model))).engine()
    return BackwardTest(engine).coefficients(values)


@pytest.mark.parametrize("name", FORMS)
def test_direction_matches_the_closed_form(name):
    p = FORMS[name].sample(2000)
    a, b = coefficients(name, np.array(list(p.values())))
    known = np.isfinite(a)
    # In light_heavy, the contact rate that gives R0 = 1 can overflow.
    assert known.mean() > (0.98 if name == "light_heavy" else 0.999)
    np.testing.assert_array_equal(a[known] > 0, FORMS[name].is_backward(p)[known])
    assert (b[known] > 0).all()


@pytest.mark.parametrize("name", ["education_light_hard", "light_heavy"])
def test_coefficients_give_the_slope_of_the_branch(name):
    form = FORMS[name]
    values = np.array([[parameter.default] for parameter in sweep.load_model(name).parameters.values()])
    (a,), (b,) = coefficients(name, values)
    p = form.named(values[:, 0])
    critical = p[form.contact_rate] / form.r0(p)
    step = -1e-6 * critical
    nearest = form.endemic(p | {form.contact_rate: critical + step})[0]
    assert -a / (2 * b) == pytest.approx(step / form.prevalence(nearest), rel=1e-3)


def test_a_contact_rate_that_r0_is_not_proportional_to():
    model = sweep.load_model("white_comiskey")
    p = FORMS["white_comiskey"].sample(500)
    a, _ = coefficients(dataclasses.replace(model, contact_rate="delta1"), np.array(list(p.values())))
    critical = p | {"delta1": p["beta1"] - p["p"] - p["mu"]}
    possible = critical["delta1"] > 0
    assert np.isnan(a[~possible]).all() and np.isfinite(a[possible]).mean() > 0.9
    known = np.isfinite(a)
    np.testing.assert_array_equal(a[known] > 0, FORMS["white_comiskey"].is_backward(critical)[known])
