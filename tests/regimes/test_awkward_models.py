"""Models that break the engine's first guesses: several DFEs, cut links, flat R0, partial domains."""

import jax.numpy as jnp
import numpy as np
import pytest
from classifying import classified, names, outcomes, study_of, values_of
from scipy.optimize import brentq

import sweep
from sweep._model.labels import Reason
from sweep._readers.experiment import load_plan


def test_a_coupling_of_zero_keeps_a_patch_free():
    def rhs(t, y, p):
        first, second = p.b1 * y.s1 * (y.i1 + p.m * y.i2) - y.i1, p.b2 * y.s2 * (y.i2 + p.m * y.i1) - y.i2
        return {"s1": -first, "i1": first, "s2": -second, "i2": second}

    domain = [sweep.Simplex(("s1", "i1")), sweep.Simplex(("s2", "i2"))]
    model = sweep.Model(
        rhs, ("s1", "i1", "s2", "i2"), ("i1", "i2"), {"b1": 2, "b2": 4, "m": 0.1}, domain=domain
    )
    found = classified(model, [{"s1": 0.9, "i1": 0.1, "s2": 1, "i2": 0}], b1=[2, 0.5, 0.5], m=[0, 0, 0.1])
    assert names(found.regime) == ["endemic"] * 3
    assert [outcomes(code) for code in found.outcome] == [{"endemic"}, {"dfe"}, {"endemic"}]
    np.testing.assert_allclose(found.final_state[0, 0], [0.5, 0.5, 1, 0], atol=1e-8)
    np.testing.assert_allclose(found.equilibria.prevalence[0, 1:], [0.5, 0.75, 1.25])


def test_an_exponent_may_be_a_parameter():
    def rhs(t, y, p):
        gain = p.beta * y.s * y.i**p.power - y.i
        return -gain, gain

    model = sweep.Model(rhs, ("s", "i"), ("i",), {"beta": 1.5, "power": 1.2})
    found = classified(model, beta=[3, 6.25, 2, 2 / 3], power=[2, 2, 1, 0.5])
    assert names(found.regime) == ["dfe", "bistable", "endemic", "endemic"]
    np.testing.assert_array_equal(found.equilibria.n_endemic, [0, 2, 1, 1])
    np.testing.assert_allclose(found.prevalence, [0, 0.8, 0.5, 0.25])


def test_loosely_joined_patches_have_every_combination_of_their_own_equilibria():
    def rhs(t, y, p):
        first = y.s1 * (p.b1 * y.i1**2 + p.m * y.i2) - y.i1
        second = y.s2 * (p.b2 * y.i2**2 + p.m * y.i1) - y.i2
        return -first, first, -second, second

    domain = [sweep.Simplex(("s1", "i1")), sweep.Simplex(("s2", "i2"))]
    parameters = {"b1": 6.25, "b2": 100 / 9, "m": 1e-4}
    model = sweep.Model(rhs, ("s1", "i1", "s2", "i2"), ("i1", "i2"), parameters, domain=domain)
    found = classified(model, m=1e-4)
    assert (names(found.regime), found.n_attractors.tolist()) == (["bistable"], [4])
    totals = np.sort(np.add.outer([0, 0.2, 0.8], [0, 0.1, 0.9]).ravel())
    np.testing.assert_allclose(found.equilibria.prevalence[0], totals, atol=2e-3)


def test_the_dfe_is_the_full_population_not_the_empty_one():
    def rhs(t, y, p):
        births, infection = p.b * (y.S + y.I) * jnp.exp(-(y.S + y.I)), p.beta * y.S * y.I
        return {"S": births - y.S - infection, "I": infection - 2 * y.I}

    domain = sweep.Box(S=(0, 10), I=(0, 1))
    model = sweep.Model(
        rhs,
        ("S", "I"),
        ("I",),
        {"b": 5, "beta": 1},
        domain=domain,
        new_infections=lambda t, y, p: {"I": p.beta * y.S * y.I},
    )
    b = np.array([3, 5, 20])
    found = classified(model, 4, b=b)
    np.testing.assert_allclose(found.equilibria.r0, np.log(b) / 2)
    assert names(found.regime) == ["dfe", "dfe", "endemic"]


def test_the_dfe_is_the_one_that_awareness_settles_at():
    def rhs(t, y, p):
        told, infection = p.k * y.s * y.a - y.a, p.beta * y.s * y.i - y.i
        return {"s": -told - infection, "a": told, "i": infection}

    model = sweep.Model(
        rhs,
        ("s", "a", "i"),
        ("i",),
        {"k": 4, "beta": 2},
        new_infections=lambda t, y, p: {"i": p.beta * y.s * y.i},
    )
    found = classified(model, 4, k=[0.5, 4])
    np.testing.assert_allclose(found.equilibria.r0, [2, 0.5])
    assert names(found.regime) == ["endemic", "dfe"]


def test_deaths_in_step_with_recoveries_are_no_hidden_total():
    def rhs(t, y, p):
        infection = p.beta * y.s * y.i
        return {"s": -infection, "i": infection - y.i, "r": 0.9 * y.i, "d": 0.1 * y.i}

    start = {"s": 0.99, "i": 0.01, "r": 0, "d": 0}
    found = classified(sweep.Model(rhs, tuple(start), ("i",), {"beta": 2}), [start], beta=2)
    left = brentq(lambda s: s - 0.99 * np.exp(-2 * (1 - s)), 0, 0.5)
    assert names(found.regime) == ["dfe"]
    np.testing.assert_allclose(
        found.final_state[0, 0], [left, 0, 0.9 * (1 - left), 0.1 * (1 - left)], atol=1e-5
    )


def test_a_power_of_the_susceptible():
    def rhs(t, y, p):
        infection = p.beta * y.s**1.5 * y.i
        return {"s": 0.1 * (1 - y.s) - infection, "i": infection - y.i, "r": 0.9 * y.i - 0.1 * y.r}

    beta = np.array([0.5, 3, 100, 1e4])
    found = classified(sweep.Model(rhs, ("s", "i", "r"), ("i",), {"beta": 2}), 4, beta=beta)
    assert names(found.regime) == ["dfe", "endemic", "endemic", "endemic"]
    np.testing.assert_allclose(found.prevalence, np.maximum(0.1 * (1 - beta ** (-2 / 3)), 0))


def test_a_search_that_a_jump_cuts_short_is_not_dfe():
    def rhs(t, y, p):
        # Care is overwhelmed past a caseload, which leaves a stable state that the start does not reach.
        recovery = jnp.where(y.i < 0.05, 3.0, 0.1) * y.i
        infection = p.beta * y.s * y.i
        return {"s": 0.5 * y.r - infection, "i": infection - recovery, "r": recovery - 0.5 * y.r}

    model = sweep.Model(rhs, ("s", "i", "r"), ("i",), {"beta": 2})
    found = classified(model, [{"s": 0.999, "i": 0.001, "r": 0}], beta=2)
    assert names(found.regime) == ["bistable"] or found.reason == Reason.lost_curve


def test_a_search_that_cannot_go_on_leaves_the_point_undecided():
    def rhs(t, y, p):
        # Undefined between 10% and 90% infected.
        change = y.i * (p.beta * y.s - 3 - jnp.sqrt((y.i - 0.1) * (y.i - 0.9)))
        return {"s": -change, "i": change}

    found = classified(sweep.Model(rhs, ("s", "i"), ("i",), {"beta": 2}), [{"s": 0.999, "i": 0.001}], beta=2)
    assert outcomes(found.outcome) == {"dfe"}
    assert names(found.regime) == ["undecided"]
    assert found.reason == Reason.lost_curve


def test_an_r0_that_is_flat_about_the_default_is_still_solved_for():
    def rhs(t, y, p):
        first, second = p.b1 * y.s * y.i1 - y.i1, p.b2 * y.s * y.i2 - y.i2
        return {"s": -first - second, "i1": first, "i2": second}

    def gains(t, y, p):
        return {"i1": p.b1 * y.s * y.i1, "i2": p.b2 * y.s * y.i2}

    study = study_of(
        sweep.Model(rhs, ("s", "i1", "i2"), ("i1", "i2"), {"b1": 0.5, "b2": 2}, new_infections=gains)
    )
    solved = study.engine().solve_for_r0(values_of(study, b2=[2, 2, 2]), "b1", [1, 3, 40])
    np.testing.assert_allclose(solved[0], [np.nan, 3, 40])


def test_no_points_give_no_equilibria():
    study = study_of("light_heavy")
    assert study.engine().equilibria(values_of(study, beta1=[])).r0.shape == (0,)


@pytest.mark.parametrize(
    ("experiment", "point"),
    [
        ("heroin_education_plane", {"beta": 1.3227848101265822, "delta1": 11.835443037974684}),
        ("light_heavy_plane", {"beta1": 1.189170630944912, "sigma1": 3.3670886075949364}),
    ],
)
def test_a_slow_spiral_is_no_second_attractor(experiment, point):
    plan = load_plan(experiment)
    found = classified(plan.model, 4, **plan.fixed | point)
    assert found.equilibria.n_stable_endemic + found.n_cycles == 1


def test_with_no_births_r0_heeds_neither_the_order_of_the_states_nor_a_count_of_cases():
    def rhs(t, y, p):
        infection = p.beta * y.S * y.I
        return {"S": -infection, "I": infection - 0.1 * y.I, "R": 0.1 * y.I, "cases": infection}

    model = sweep.Model(
        rhs,
        ("I", "R", "cases", "S"),
        ("I",),
        {"beta": 0.5},
        domain=[sweep.Simplex(("I", "R", "S")), sweep.Box(cases=(0, 1))],
        new_infections=lambda t, y, p: {"I": p.beta * y.S * y.I},
    )
    study = study_of(model)
    assert study.engine().r0(values_of(study, beta=0.5)) == pytest.approx(5, rel=1e-9)
