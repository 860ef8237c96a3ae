"""`sweep.simulate` against SciPy and closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
import user_models
import xarray as xr
from closed_forms import FORMS
from scipy.integrate import solve_ivp

import sweep

MODEL = "information_treatment"
START = {"s1": 0.6, "s2": 0.1, "u": 0.2, "tau": 0.1}
DEFAULTS = {name: parameter.default for name, parameter in sweep.load_model(MODEL).parameters.items()}


def test_data_arrays_broadcast_and_match_scipy():
    beta = xr.DataArray([0.1, 0.7], coords={"beta": [0.1, 0.7]})
    users = xr.DataArray([0.001, 0.1, 0.3], dims="start")
    times = [0, 1, 10, 300]
    paths = sweep.simulate(MODEL, times, {"beta": beta}, START | {"u": users, "s1": 0.8 - users})
    assert paths.u.dims == ("beta", "start", "time")
    for at, contact_rate in enumerate(beta.values):
        for start, u in enumerate(users.values):
            expected = FORMS[MODEL].integrate(
                [0.8 - u, 0.1, u, 0.1], DEFAULTS | {"beta": contact_rate}, times
            )
            np.testing.assert_allclose(paths.isel(beta=at, start=start).to_dataarray().T, expected, atol=1e-5)


def test_it_comes_back_from_below_the_smallest_float():
    p = DEFAULTS | {
        "mu": 0.01,
        "beta": 11.0,
        "delta1": 10.0,
        "delta2": 1e-3,
        "alpha_s": 1e-3,
        "alpha_l": 1e-3,
    }
    start, times = {"s1": 0.01, "s2": 0.0, "u": 0.01, "tau": 0.98}, [100, 240, 900, 5000]
    users = sweep.simulate(MODEL, times, p | {"mu": 0.008}, start).u.values
    expected = FORMS[MODEL].integrate(list(start.values()), p | {"mu": 0.008}, times)[:, 2]
    assert users[1] == 0
    # Four digits for each of the hundreds of e-folds on the way down.
    np.testing.assert_allclose(np.log(users[[0, 2, 3]]), np.log(expected[[0, 2, 3]]), rtol=2e-4)


def test_robertson_matches_radau():
    def rates(t, y):
        return [
            -0.04 * y[0] + 1e4 * y[1] * y[2],
            0.04 * y[0] - 1e4 * y[1] * y[2] - 3e7 * y[1] ** 2,
            3e7 * y[1] ** 2,
        ]

    times = np.geomspace(1e-4, 1e6, 11)
    expected = solve_ivp(rates, (0, 1e6), [1, 0, 0], "Radau", times, rtol=1e-10, atol=1e-16).y
    paths = sweep.simulate(user_models.robertson, times, start={"a": 1, "b": 0, "c": 0})
    np.testing.assert_allclose(paths.to_dataarray(), expected, rtol=1e-4, atol=1e-9)


def test_a_model_may_depend_on_time_and_hold_arrays():
    def rhs(t, y, p):
        return {"x": p.a * jnp.cos(t) * y.x, "clock": jnp.sqrt(p.end - t) * 0 + 1}

    domain = sweep.Box(x=(0, 1), clock=(0, 1))
    model = sweep.Model(rhs, {"x": 2, "clock": None}, ("x",), {"a": [1.0, -2.0], "end": 99.0}, domain=domain)
    times, start = np.array([7.0, 0, 3, 3]), {"x": [1, 2], "clock": 0}
    paths = sweep.simulate(model, times, start=start)
    assert paths.x.dims == ("time", "x_index")
    np.testing.assert_allclose(paths.x, [1, 2] * np.exp(np.outer(np.sin(times), [1, -2])), rtol=1e-4)
    with pytest.warns(UserWarning, match="1 of 2 trajectories turned non-finite"):
        paths = sweep.simulate(model, times, {"end": [5, 99]}, start, solver={"max_steps": 500})
    np.testing.assert_allclose(paths.clock, [[np.nan, 0, 3, 3], times])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [-1]}, "none before 0"),
        ({"start": {"s1": 1}}, "has no 's2'"),
        ({"start": START | {"u": -1}}, "cannot be negative"),
        ({"start": START | {"u": [0.1, 0.2]}}, "give a DataArray"),
        ({"parameters": {"betta": 1}}, "Did you mean 'beta'"),
        ({"parameters": {"beta": xr.DataArray([1.0], dims="time")}}, "its own 'time'"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(sweep.InputError, match=message):
        sweep.simulate(MODEL, **{"times": [1], "start": START} | arguments)
