"""`sweep.equilibria` against the closed forms."""

import numpy as np
import pytest
from closed_forms import FORMS

import sweep

MODEL = "white_comiskey"
P = {"beta3": 3, "p": 0.4, "mu": 0.05, "delta1": 0.05, "delta2": 0.05}


def test_states_growth_and_stability():
    found = sweep.equilibria(MODEL, P | {"beta1": [0.05, 0.4, 0.9]})
    assert found.n_endemic.values.tolist() == [0, 2, 1]
    np.testing.assert_array_equal(found.equilibrium_stable, [[1, np.nan, np.nan], [1, 0, 1], [0, 1, np.nan]])
    form, p = FORMS[MODEL], P | {"beta1": 0.4}
    states = [form.dfe(p), *form.endemic(p)]
    np.testing.assert_allclose(found.equilibrium_state.sel(beta1=0.4), states, atol=1e-12)
    np.testing.assert_allclose(found.equilibrium_growth.sel(beta1=0.4), [form.growth(y, p) for y in states])


def test_an_r0_axis_solves_for_any_parameter():
    grid = {"r0": {"values": [0.5, 1.0, 2.0, 9.0], "via": "p"}}
    found = sweep.equilibria(
        sweep.Experiment(MODEL, grid, {"beta1": 0.4, "beta3": 0, "mu": 0.05, "delta1": 0.05})
    )
    # The users' growth at the DFE is K (R0 - 1), with K = beta1 / R0. No p gives an R0 above 4.
    np.testing.assert_allclose(found.equilibrium_growth.sel(r0=[1, 2], equilibrium=0), [0, 0.2], atol=1e-12)
    np.testing.assert_array_equal(found.n_endemic, [0, 0, 1, np.nan])


def test_r0_cannot_be_solved_through_a_parameter_that_it_ignores():
    with pytest.raises(sweep.InputError, match="No value of 'beta3'"):
        sweep.equilibria(sweep.Experiment(MODEL, {"r0": {"values": [0.51, 2.1], "via": "beta3"}}))
