"""No step crosses a declared jump, and one that is not declared draws a warning."""

import jax.numpy as jnp
import numpy as np
import pytest
from outbreaks import LOCKDOWN, OUTPUTS, START, by_scipy, lockdown, locked_down
from scipy.integrate import solve_ivp

import sweep


def forced(force, **settings):
    def rhs(t, y, p):
        return [force(t) * (1 + 0.5 * jnp.sin(t)) - p.k * y.x]

    return sweep.Model(rhs, ["x"], ["x"], {"k": 0.1}, domain=sweep.Box(x=(0, 1)), **settings)


@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-4), ("float32", 1e-3)])
@pytest.mark.filterwarnings("error::FutureWarning")
def test_simulate_meets_a_lockdown_of_hours_on_a_swept_day(precision, tolerance):
    days = [0, 20, 55.5, 70]
    paths = sweep.simulate(
        lockdown, [0, 80], {"day": days, "length": 0.25}, START, solver={"precision": precision}
    )
    expected = [by_scipy(80, day=day, length=0.25)["S"] for day in days]
    np.testing.assert_allclose(paths.S[:, -1], expected, rtol=tolerance)


@pytest.mark.parametrize("method", ["Tsit5", "Rodas4"])
def test_sensitivities_in_time_follow_a_jump_that_moves(method):
    times = [0, 30, 61, 62.5, 80]
    experiment = sweep.Experiment(lockdown, {"day": [60, 100]}, starts=[START], solver={"method": method})
    result = sweep.sensitivity(experiment, method="time", times=times).sel(start=0, state="I")
    for day in (60, 100):
        for name, value in (LOCKDOWN | {"day": day}).items():
            low, high = (
                np.array([by_scipy(t, **{"day": day, name: value * (1 + x)})["I"] for t in times])
                for x in (-1e-5, 1e-5)
            )
            found = result.sensitivity.sel(day=day, parameter=name)
            np.testing.assert_allclose(found * value, (high - low) / 2e-5, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.filterwarnings("ignore:(?s).*rates jump at t = 60,")
def test_the_first_cases_may_be_imported_on_a_later_day(declared):
    def rates(t, y, imports):
        infection = (0.3 * y[2] + imports) * y[0]
        return -infection, infection - 0.2 * y[1], 0.2 * y[1] - 0.1 * y[2], 0.1 * y[2]

    model = sweep.Model(
        lambda t, y, p: rates(t, y, jnp.where(t >= 60, p.imports, 0)),
        *(("S", "E", "I", "R"), ("E", "I"), {"imports": 1e-5}),
        jumps=(lambda p: 60) if declared else None,
    )
    start = {"S": 1, "E": 0, "I": 0, "R": 0}
    expected = solve_ivp(rates, (60, 150), [1, 0, 0, 0], args=(1e-5,), rtol=1e-10, atol=1e-16).y[0, -1]
    experiment = sweep.Experiment(model, starts=[start], outputs={"until": 150, "left": {"final": "S"}})
    found = [
        sweep.simulate(model, np.arange(151), start=start).S[-1].item(),
        sweep.run(experiment).left.item(),
        sweep.sensitivity(experiment, method="time", times=[150]).trajectory.sel(state="S").item(),
    ]
    np.testing.assert_allclose(found, expected, rtol=3e-4)


def test_jumps_repeat_with_a_period():
    def rhs(t, y, p):
        return [-jnp.where((t % 0.7 > 0.3) & (t % 0.7 < 0.3 + p.length), 10, 0.0) * y.x]

    settings = {"domain": sweep.Box(x=(0, 1)), "period": 0.7, "jumps": lambda p: [0.3, 0.3 + p.length]}
    model, left = sweep.Model(rhs, ["x"], ["x"], {"length": 1e-3}, **settings), np.exp(-1)
    outputs = {"until": 70, "left": {"final": "x"}}
    experiment = sweep.Experiment(model, starts=[{"x": 1}], outputs=outputs, store={"drop": ["regime"]})
    result = sweep.run(experiment)
    np.testing.assert_allclose(result.left, left, 1e-6)
    report = sweep.verify(result, model)
    assert not report.disagreements + report.unsettled
    by_length = sweep.sensitivity(experiment, method="time", times=[70]).sensitivity
    np.testing.assert_allclose(by_length.item(), -1000 * left, 1e-5)


def test_every_way_in_warns_of_the_jump_that_is_missing():
    model = locked_down(lambda p: [p.day])
    experiment = sweep.Experiment(model, starts=[START], outputs=OUTPUTS)
    with pytest.warns(UserWarning, match=r"(?s)outbreaks.py, line .*jump at t = 42, which.*jumps=lambda p"):
        sweep.simulate(model, [365], start=START)
    with pytest.warns(UserWarning, match="jump at t = 42, which"):
        sweep.run(experiment)
    with pytest.warns(UserWarning, match="jump at t = 42, which"):
        sweep.sensitivity(experiment, method="time", times=[50])
    # Neither a jump past the last time, nor one of no size, matters.
    assert sweep.simulate(model, [41], start=START).S < 1
    assert sweep.simulate(model, [365], {"cut": 0}, START).S < 1


@pytest.mark.parametrize(
    ("force", "times"),
    [
        (lambda t: 1 + 1e-3 * ((t > 62) & (t < 62.001)), "62, 62.001,"),
        (lambda t: jnp.where(t % 7 < 5, 1, 0.5), r"5, 7, 12, 14, \.\.\.,"),
        (lambda t: jnp.array([1.0, 2, 2])[(t / 150).astype(int)], "150,"),
        (lambda t: jnp.heaviside(t - 30, 1), "30,"),
    ],
    ids=["pulse", "weekly", "table", "heaviside"],
)
def test_jumps_are_found_however_they_are_written(force, times):
    with pytest.warns(UserWarning, match=f"jump at t = {times} which"):
        sweep.simulate(forced(force), [365], start={"x": 0})


def test_kinks_and_steep_slopes_are_no_jumps():
    def force(t):
        ramp = jnp.interp(t, np.array([10.0, 20, 30]), np.array([0.0, 1, 0]))
        return ramp + jnp.where(t > 0, 1, 0) + jnp.tanh(100 * (t - 50)) + jnp.where(t > 70, t - 70, 0)

    assert sweep.simulate(forced(force), [365], start={"x": 0}).x > 0
