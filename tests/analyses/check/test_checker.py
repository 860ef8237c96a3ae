"""Claims planted on a user's SIR model, whose truth is known: R0 = beta / (gamma + mu) decides everything."""

import dataclasses
import json
import shlex

import numpy as np
import pytest

import sweep
from sweep import Claim
from sweep._analyses.check import confirm
from sweep._cli import main
from sweep._model.solver import Solver

SOURCE = """
import sweep

def rhs(t, y, p):
    infection = p.beta * y.s * y.i
    return {"s": p.mu * (1 - y.s) - infection, "i": infection - (p.gamma + p.mu) * y.i,
            "r": p.gamma * y.i - p.mu * y.r}

model = sweep.Model(
    rhs, states=("s", "i", "r"), infected=("i",), parameters={"beta": 0.5, "gamma": 0.1, "mu": 0.01},
    new_infections=lambda t, y, p: {"i": p.beta * y.s * y.i}, contact_rate="beta",
    claims=[sweep.Claim("true", lambda p, found: found.r0 < 1, "dfe_globally_stable"),
            sweep.Claim("false", lambda p, found: found.r0 < 2, "dfe_globally_stable")],
)
"""


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("my models") / "sir.py"
    path.write_text(SOURCE)
    return str(path)


@pytest.fixture(scope="module")
def having(file):
    model = sweep.load_model(file)
    return lambda *claims, **changes: dataclasses.replace(model, claims=claims, **changes)


@pytest.fixture(scope="module")
def check(having):
    return lambda *parts, **options: sweep.check(having(Claim("planted", *parts, **options)))[0]


def r0(p):
    return p["beta"] / (p["gamma"] + p["mu"])


def test_the_command_refutes_the_false_claim_only_and_replays_it(file, capsys):
    assert main(["check", file, "--json"]) == 0
    true, false = json.loads(capsys.readouterr().out)
    assert list(true) == list(false) == ["claim", "verdict", "tested", "coverage", "counterexample"]
    assert (true["verdict"], true["coverage"], true["counterexample"]) == ("supported", 1.0, None)
    assert true["tested"] > 1000
    assert false["verdict"] == "refuted"
    assert 1 < r0(false["counterexample"]["parameters"]) < 2
    assert false["counterexample"]["found"]["regime"] == "endemic"

    assert main(shlex.split(false["counterexample"]["replay"])[1:]) == 0
    table = capsys.readouterr().out
    assert table.splitlines()[1].split()[:3] == ["false", "refuted", "1"]
    assert false["counterexample"]["replay"] in table


def test_a_false_region_of_one_in_ten_thousand_is_found(check):
    def in_pocket(p):
        # A cube whose side is 0.046 of each two-decade range, far from any edge.
        sides = [(p["beta"], 2.0), (p["gamma"], 0.05), (p["mu"], 0.02)]
        first, second, third = ((low < value) & (value < low * 100**0.046) for value, low in sides)
        return first & second & third

    result = check(lambda p, found: (found.r0 < 1) | in_pocket(p), "dfe_globally_stable")
    assert result["verdict"] == "refuted"
    assert in_pocket(result["counterexample"]["parameters"])


def test_a_sliver_at_the_edge_of_the_hypothesis_is_found(check):
    result = check(lambda p, found: found.r0 < 1.00005, lambda p, found: found.n_endemic == 0)
    assert 1 < r0(result["counterexample"]["parameters"]) < 1.00005


def test_a_hypothesis_too_rare_to_sample_is_met(check):
    def rare(p, found):
        return (abs(p.beta - 1) < 1e-3) & (abs(p.gamma - 0.2) < 2e-4) & (abs(p.mu - 0.02) < 2e-5)

    result = check(rare, "endemic_globally_stable")
    assert (result["verdict"], result["coverage"]) == ("supported", 0)
    assert result["tested"] > 50


def test_an_impossible_hypothesis_is_unmet(check):
    result = check(lambda p, found: (found.r0 > 1) & (p.beta < p.gamma), "converges")
    assert (result["verdict"], result["tested"]) == ("unmet", 0)


def test_iff_is_tested_both_ways_and_coverage_is_the_share_certified(check):
    parts = (lambda p, found: p.beta < p.gamma, lambda p, found: found.dfe_stable)
    one_way, both_ways = check(*parts), check(*parts, iff=True)
    assert (one_way["verdict"], both_ways["verdict"]) == ("supported", "refuted")
    p = both_ways["counterexample"]["parameters"]
    assert both_ways["counterexample"]["converse"] and p["gamma"] <= p["beta"] < p["gamma"] + p["mu"]

    beta, gamma, mu = np.array([[0.5], [0.1], [0.01]]) * 10 ** np.random.default_rng(0).uniform(
        -1, 1, (3, 10**6)
    )
    assert one_way["coverage"] == pytest.approx((beta < gamma).sum() / (beta < gamma + mu).sum(), abs=0.01)


def test_at_pins_an_equality(check):
    result = check(then=lambda p, found: found.endemic.s > 0.6, at=lambda p: {"beta": 2 * (p.gamma + p.mu)})
    assert r0(result["counterexample"]["parameters"]) == pytest.approx(2, rel=1e-14)
    assert result["counterexample"]["found"]["endemic"]["s"] == pytest.approx(0.5)


def test_claims_over_states(check):
    falls = sweep.for_all_states(lambda y, p: p.beta * y.s < p.gamma + p.mu)
    assert check(falls, lambda p, found: found.r0 < 1.001)["verdict"] == "supported"
    example = check(lambda p, found: found.r0 < 2, falls)["counterexample"]
    assert example["state"]["s"] * r0(example["parameters"]) >= 1
    assert sum(example["state"].values()) == pytest.approx(1)


def test_an_experiment_limits_the_search(file):
    def verdict(**space):
        return sweep.check(sweep.Experiment(file, **space), claim="false")[0]

    assert verdict(grid={"beta": [0.01, 0.1]})["verdict"] == "supported"
    assert verdict(table={"beta": [0.01, 0.1, 0.3]})["tested"] == 2
    found = verdict(
        grid={"r0": {"from": 0.5, "to": 1.5, "points": 3, "via": "gamma"}}, parameters={"mu": 0.02}
    )
    p = found["counterexample"]["parameters"]
    assert (p["beta"], p["mu"]) == (0.5, 0.02) and 1 < r0(p) < 1.6


def test_undecided_points_neither_refute_nor_support(having):
    model = having(Claim("on the threshold", then=lambda p, found: found.regime == "bistable"))
    (result,) = sweep.check(model, at={"beta": 0.75, "gamma": 0.5, "mu": 0.25})
    assert (result["verdict"], result["tested"]) == ("inconclusive", 0)


def test_rounding_error_refutes_nothing(having):
    model = having(Claim("exact", then=lambda p, found: p.beta + p.gamma <= 0.3))
    assert sweep.check(model, at={"beta": 0.1, "gamma": 0.2})[0]["verdict"] != "refuted"
    assert sweep.check(model, at={"beta": 0.1, "gamma": 0.21})[0]["verdict"] == "refuted"


def test_a_candidate_that_the_second_solver_cannot_decide_is_inconclusive(file, monkeypatch):
    strict = confirm.stricter(Solver())
    assert strict.method != Solver.method and strict.rtol < Solver.rtol and strict.atol < Solver.atol
    monkeypatch.setattr(confirm, "stricter", lambda solver: dataclasses.replace(strict, max_steps=1))
    assert sweep.check(file, claim="false", at={"beta": 0.15})[0]["verdict"] == "inconclusive"


@pytest.mark.parametrize(
    ("then", "changes", "message"),
    [
        (lambda p, found: found.n_endemics == 1, {}, "Did you mean 'n_endemic'"),
        (lambda p, found: found.regime == "endemc", {}, "Did you mean 'endemic'"),
        (lambda p, found: p.beta < 1 and p.mu < 1, {}, r"& and \|"),
        (lambda p, found: p.beta, {}, "true or false"),
        (sweep.for_all_states(lambda y, p: y.s), {}, "true or false"),
        (lambda p, found: found.r0 < 1, {"new_infections": None}, "new_infections"),
        ("backward_bifurcation", {"contact_rate": None}, "contact_rate"),
    ],
)
def test_a_broken_claim_names_its_fix(having, then, changes, message):
    with pytest.raises(sweep.InputError, match=message):
        sweep.check(having(Claim("broken", then=then), **changes))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["white_comisky"], "Did you mean 'white_comiskey'"),
        (["white_comiskey", "--claim", "sec-2.4"], "Did you mean 'sec-2.3'"),
        (["white_comiskey", "--at", "beta=1"], "Unknown parameter 'beta'"),
        (["white_comiskey", "--at", "mu=0"], "must be positive"),
        (["white_comiskey", "--at", "mu"], "NAME=NUMBER"),
        (["white_comiskey", "--at", "mu=1,mu=2"], "twice"),
    ],
)
def test_bad_arguments_exit_2(words, message, capsys):
    assert main(["check", *words]) == 2
    assert message in capsys.readouterr().err


def test_a_run_flags_where_claims_apply_and_fail(having):
    falls = sweep.for_all_states(lambda y, p: p.beta * y.i < 0.3)
    model = having(
        Claim("false", lambda p, found: found.r0 < 2, "dfe_globally_stable"),
        Claim("iff", lambda p, found: found.r0 > 2, lambda p, found: found.n_endemic == 1, iff=True),
        Claim("pinned", then="backward_bifurcation", at=lambda p: {"beta": 1.5 * (p.gamma + p.mu)}),
        Claim("states", lambda p, found: found.r0 < 2, falls),
    )
    # R0 = 1 is undecided.
    grid = {"beta": 0.75 * np.array([0.25, 1, 1.5, 3])}
    result = sweep.run(sweep.Experiment(model, grid, {"gamma": 0.5, "mu": 0.25}))
    applies, violated = (
        result[name].transpose("claim", "beta") for name in ("claim_applies", "claim_violated")
    )
    nan = np.nan
    np.testing.assert_array_equal(applies, [[1, nan, 1, 0], [0, nan, 0, 1], [0, nan, 1, 0], [1, nan, 1, 0]])
    np.testing.assert_array_equal(violated, [[0, nan, 1, 0]] * 4)
