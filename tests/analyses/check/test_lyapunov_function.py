"""A user's own Lyapunov function, and the search for the worst state."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from sweep._analyses.check.evaluation import Judge
from sweep._analyses.check.evidence import Evidence, Instrument
from sweep._analyses.check.worst_state import spread_states
from sweep._analyses.study import Study
from sweep._readers.experiment import load_plan

MODEL = sweep.load_model("white_comiskey")
# beta1, beta3, p, mu, delta1, delta2
POINTS = 10 ** np.random.default_rng(0).uniform(-3, 1, (6, 2000))


@pytest.fixture(scope="module")
def study():
    return Study(load_plan(sweep.Experiment(MODEL)))


def holds(study, predicate, values):
    engine = study.engine()
    evidence = Evidence(Instrument(engine, study.shares), values)
    return Judge(engine, sweep.Claim("c", then=predicate)).read(evidence, evidence.everywhere).then > 0


def volterra(x, at):
    return x - at - at * jnp.log(x / at)


def goh(y, p, found):
    """With no relapse, and treatment that ends as life does, u2 is idle and the model is SIR."""
    return volterra(y.s, found.endemic.s) + volterra(y.u1, found.endemic.u1)


def test_the_users_fall_exactly_where_the_closed_form_says(study):
    """u1' = u1 (beta1 s + beta3 u2 - K). Just past the edge, it is positive only in a corner."""
    values = POINTS.copy()
    exit_rate = values[2:5].sum(axis=0)
    excess = np.random.default_rng(1).choice([-1, 1], 2000) * 10 ** np.linspace(-5, 0, 2000) * 0.9
    values[:2] *= exit_rate * (1 + excess) / values[:2].max(axis=0)
    falls = holds(study, sweep.lyapunov_function(lambda y, p, found: y.u1), values)
    np.testing.assert_array_equal(falls, excess < 0)


def test_gohs_function_holds_though_its_derivative_vanishes_on_a_line(study):
    values = POINTS * np.array([1, 0, 1, 1, 0, 0])[:, None]
    is_endemic = values[0] > values[2] + values[3]
    np.testing.assert_array_equal(holds(study, sweep.lyapunov_function(goh), values), is_endemic)
    skewed = sweep.lyapunov_function(
        lambda y, p, found: goh(y, p, found) + 0.05 * volterra(y.s, found.endemic.s)
    )
    # The extra term adds 0.05 beta1 (s - s*) (u1 - u1*) to -dV/dt, which changes sign at the equilibrium.
    assert not holds(study, skewed, values).any()


def test_no_function_falls_where_there_are_two_attractors(study):
    """Just below R0 = 1, the basin of the DFE is a sliver."""
    values = POINTS.copy()
    exit_rate, ending = values[2:5].sum(axis=0), values[3] + values[5]
    values[0] = exit_rate * (1 - 10 ** np.linspace(-6, -3, 2000))
    values[1] = 3 * exit_rate * (1 + ending / values[2])

    def with_treatment(y, p, found):
        return goh(y, p, found) + volterra(y.u2, found.endemic.u2)

    assert not holds(study, sweep.lyapunov_function(with_treatment), values).any()


def test_a_constant_does_not_fall(study):
    total = sweep.lyapunov_function(lambda y, p, found: y.s + y.u1 + y.u2)
    assert not holds(study, total, POINTS[:, :64]).any()


def test_for_all_states_finds_a_region_that_the_sample_misses(study):
    def outside_a_dot(y, p):
        return jnp.log(y.s / p.beta1) ** 2 + jnp.log(y.u1 / p.beta3) ** 2 > 0.02**2

    values = POINTS[:, :200].copy()
    values[:2] = np.random.default_rng(2).uniform(0.02, 0.45, (2, 200))
    sample = spread_states(study.equations, 256)[:2, :, None]
    assert ((np.log(sample / values[:2, None]) ** 2).sum(axis=0) < 0.02**2).any(axis=0).mean() < 0.1
    assert not holds(study, sweep.for_all_states(outside_a_dot), values).any()


def test_a_refutation_names_a_state_at_which_the_function_rises():
    claim = sweep.Claim(
        "users", lambda p, found: found.r0 < 1, sweep.lyapunov_function(lambda y, p, found: y.u1)
    )
    (result,) = sweep.check(dataclasses.replace(MODEL, claims=[claim]), at={"beta1": 0.4, "beta3": 0.51})
    state, p = result["counterexample"]["state"], result["counterexample"]["parameters"]
    assert sum(state.values()) == pytest.approx(1)
    assert p["beta1"] * state["s"] + p["beta3"] * state["u2"] > p["p"] + p["mu"] + p["delta1"]


def test_on_a_map():
    falls = sweep.lyapunov_function(lambda y, p, found: y.u1)
    claims = [
        sweep.Claim("as_hypothesis", falls, "dfe_globally_stable"),
        sweep.Claim("as_conclusion", then=falls),
    ]
    grid = {"beta1": [0.1, 0.4999, 0.7], "beta3": [0.1, 0.4999, 0.5001]}
    found = sweep.run(sweep.Experiment(dataclasses.replace(MODEL, claims=claims), grid))
    expected = (found.beta1 < 0.5) & (found.beta3 < 0.5)
    assert (found.claim_applies.sel(claim="as_hypothesis") == expected).all()
    assert (found.claim_violated.sel(claim="as_conclusion") == ~expected).all()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (3, "needs a function"),
        (lambda y, p: y.u1, "y, p, found"),
        (lambda y, p, found: y.u1 < 1, "not true or false"),
        (lambda y, p, found: jnp.stack([y.u1, y.u2]), "one value"),
    ],
)
def test_a_bad_function_is_refused(study, function, message):
    with pytest.raises(sweep.InputError, match=message):
        holds(study, sweep.lyapunov_function(function), POINTS[:, :1])
