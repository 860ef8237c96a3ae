"""Proofs, tested by differentiating the V that is handed out, and against published results."""

import dataclasses
import itertools
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
import sympy
from closed_forms import FORMS
from matplotlib import pyplot
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from textbook import TEXTBOOK

import sweep
from sweep._analyses.formulas.symbolic import SymbolicModel
from sweep._analyses.proofs.certificate import NotProved
from sweep._analyses.proofs.prover import Prover
from sweep._analyses.proofs.writing import function_of, limits_of, proof_in_words
from sweep._cli import main
from sweep._model.equations import Equations
from sweep._model.model import with_defaults


def prepared(model):
    """The prover, and the model's rates as a NumPy function. Nothing is compiled."""
    equations = Equations(model, with_defaults(model, None))
    states = [*map(sympy.Symbol, equations.labels)]
    rates = SymbolicModel(equations).rates
    return (
        equations,
        Prover(equations),
        sympy.lambdify([states, [*map(sympy.Symbol, equations.names)]], rates),
    )


def random_states(equations, count, random):
    states = np.exp(random.normal(0, 3, (len(equations.labels), count)))
    for rows in equations.simplices:
        states[rows] /= states[rows].sum(axis=0)
    return states


def settled(equations, rates, values, random):
    """By SciPy, with the states that die out put at zero."""
    start = random_states(equations, 1, random)[:, 0]
    end = solve_ivp(lambda t, y: rates(y, values), (0, 1e4), start, "LSODA", rtol=1e-10, atol=1e-14).y[:, -1]
    return np.where(end > 1e-10, end, 0)


def assert_is_lyapunov(function, equilibrium, equations, rates, values):
    symbols, states = (
        [*map(sympy.Symbol, equations.labels)],
        random_states(equations, 2000, np.random.default_rng(0)),
    )
    value = sympy.lambdify([symbols], function)
    terms = np.array([value(states + 1e-40j * np.eye(len(states))[:, [i]]).imag for i in range(len(states))])
    terms = 1e40 * terms * np.array(rates(states, values))
    assert (terms.sum(axis=0) <= 1e-9 * abs(terms).sum(axis=0)).all()
    assert (value(states) > 0).all()
    assert abs(value(np.array(equilibrium))) < 1e-9 * np.median(value(states))


@pytest.mark.parametrize("name", TEXTBOOK)
def test_a_textbook_model_is_proved_on_both_sides_of_its_threshold(name):
    book, random = TEXTBOOK[name], np.random.default_rng(1)
    equations, prover, rates = prepared(book.model)
    for r0 in (0.7, 3.0):
        p = dict(zip(equations.names, 10 ** random.uniform(-1, 0.3, len(equations.names)), strict=True))
        p["beta"] = brentq(lambda b, p=p, r0=r0: book.r0(SimpleNamespace(**p | {"beta": b})) - r0, 0, 1e4)
        values = list(p.values())
        end = settled(equations, rates, values, random)
        assert end[equations.infected].all() == (r0 > 1)
        theorem = prover.prove(values, end, np.ones(len(end)))
        limits = list(limits_of(theorem).values())
        np.testing.assert_allclose(limits, end, 1e-6, 1e-9)
        assert_is_lyapunov(function_of(theorem), limits, equations, rates, values)


def test_stages_whose_sizes_span_thirty_powers_of_ten():
    equations, prover, _ = prepared(TEXTBOOK["staged"].model)
    p = SimpleNamespace(mu=5.0, gamma=0.002, beta=9.0)
    s = 1 / TEXTBOOK["staged"].r0(p)
    stages = p.mu * (1 - s) / (p.gamma + p.mu) * (p.gamma / (p.gamma + p.mu)) ** np.arange(10)
    state = np.array([s, *stages, p.gamma * stages[-1] / p.mu])
    theorem = prover.prove([getattr(p, name) for name in equations.names], state, np.ones(12))
    np.testing.assert_allclose(list(limits_of(theorem).values()), state, 1e-12)


@pytest.mark.parametrize(("name", "least"), [("prison_counselling", 0.8), ("information", 0.5)])
def test_most_endemic_points_of_a_built_in_model_are_proved(name, least):
    equations, prover, rates = prepared(sweep.load_model(name))
    random, outcomes = np.random.default_rng(0), []
    while len(outcomes) < 10:
        values = 10 ** random.uniform(-1.5, 0.5, len(equations.names))
        if FORMS[name].r0(dict(zip(equations.names, values, strict=True))) > 1.1:
            end = settled(equations, rates, values, random)
            try:
                theorem = prover.prove(values, end, np.ones(len(end)))
            except NotProved:
                outcomes.append(False)
            else:
                outcomes.append(True)
                assert_is_lyapunov(function_of(theorem), end, equations, rates, values)
    assert np.mean(outcomes) >= least


def test_nothing_is_proved_just_past_the_fold():
    """By Battista's quadratic, two endemic states appear at beta1 = `fold`. Neither attractor is global."""
    _, prover, _ = prepared(sweep.load_model("white_comiskey"))
    beta3, p, mu, delta = 3.0, 0.4, 0.05, 0.05
    m, exit_rate = mu + delta, p + mu + delta

    def quadratic(beta1):
        return [-beta1 * beta3, beta1 * (beta3 - p - m) - beta3 * (mu + delta), m * (beta1 - exit_rate)]

    fold = brentq(lambda b: (lambda a, b, c: b * b - 4 * a * c)(*quadratic(b)), 0.2, 0.4, xtol=1e-15)
    for beta1 in fold * (1 + 10.0 ** np.arange(-11, 0)):
        u1 = np.roots(quadratic(beta1)).max()
        u2 = p * u1 / (beta3 * u1 + m)
        for state in ([1, 0, 0], [1 - u1 - u2, u1, u2]):
            with pytest.raises(NotProved):
                prover.prove([beta1, beta3, p, mu, delta, delta], np.array(state, float), np.ones(3))


@pytest.mark.parametrize("name", ["sirs", "saturating", "sis_standard"])
@pytest.mark.parametrize("beta", [0.2, 4.0])
def test_the_printed_identity_is_true(name, beta):
    """Read back from the text, as a reader would check it."""
    equations, prover, rates = prepared(TEXTBOOK[name].model)
    values, random = [beta if key == "beta" else 0.5 for key in equations.names], np.random.default_rng(0)
    end = settled(equations, rates, values, random)
    text = proof_in_words(prover.prove(values, end, np.ones(len(end)), shortened=True), {})
    known = {
        f"{key}_star": float(value) for key, value in re.findall(r"(\w+)\* = (\S+)$", text, re.MULTILINE)
    }

    def evaluated(formula, names):
        formula = re.sub(r"\[(\w+)\]", r"(\1/\1_star)", formula.replace("*", "_star"))
        return eval(re.sub(r"(?<=[\w)]) (?=[\w(])", "*", " ".join(formula.split())).replace("^", "**"), names)

    def side(left, states):
        names = known | dict(zip(equations.labels, states, strict=True)) | {"g": lambda z: z - 1 - np.log(z)}
        names |= {key: evaluated(rule, names) for key, rule in re.findall(r"(D\d) = (.*), so that", text)}
        return evaluated(re.search(rf"^    {left} = (.*?)\n\n", text, re.DOTALL | re.MULTILINE)[1], names)

    states = random_states(equations, 50, random) ** 0.3
    for rows in equations.simplices:
        states[rows] /= states[rows].sum(axis=0)
    descent = -1e30 * side("V", states + 1e-30j * np.array(rates(states, values))).imag
    np.testing.assert_allclose(side("-dV/dt", states), descent, 1e-6, 1e-9)


def test_the_reasons():
    two = sweep.prove("white_comiskey", {"beta1": 0.4})
    assert (two.proved, two.function, two.equilibrium) == (False, None, None)
    assert "2 stable equilibria" in two.reason and not two
    assert "edge of stability" in sweep.prove("white_comiskey", {"beta1": 0.5, "beta3": 0.1}).reason
    assert "not ratios of polynomials" in sweep.prove("light_heavy").reason
    sis = sweep.Model(
        lambda t, y, p: ((flow := y.i - (2 + jnp.sin(t)) * y.s * y.i), -flow), ["s", "i"], ["i"], {}
    )
    assert "depend on time" in str(sweep.prove(sis))
    with pytest.raises(sweep.InputError, match="Unknown parameter 'beta'"):
        sweep.prove("white_comiskey", {"beta": 1})


def test_the_manuals_proof_is_what_the_command_prints(capsys):
    page = (Path(__file__).parents[3] / "docs" / "proofs.md").read_text("utf-8")
    shown = re.findall(r"```console\n\$ sweep (.*?)\n(.*?)```", page, re.DOTALL)
    assert len(shown) == 2
    for command, output in shown:
        assert main(command.split()) == 0
        # The solver may choose other weights, so those are not compared.
        assert capsys.readouterr().out.partition("V = ")[0] == output.partition("V = ")[0]


GRID = {"beta1": [0.1, 0.4, 0.8], "beta3": [0.1, 3.0]}


def test_a_map_in_shards_agrees_with_prove_and_is_hatched(tmp_path):
    experiment = sweep.Experiment("white_comiskey", GRID, store={"add": ["proved"]})
    for shard in ("0/2", "1/2"):
        found = sweep.run(experiment, tmp_path / "map.zarr", shard=shard)
    assert found.proved.values.tolist() == [[1, 1], [1, 0], [1, 1]]
    figure = found.sweep.plot("proved")
    labels = {text.get_text() for text in figure.legends[0].get_texts()}
    assert {"bistable", "proved globally stable"} <= labels
    (hatched,) = (each for each in figure.axes[0].collections if any(getattr(each, "hatches", ())))
    rings = hatched.get_paths()[0].to_polygons()
    for point in itertools.product(*GRID.values()):
        is_inside = sum(type(hatched.get_paths()[0])(ring).contains_point(point) for ring in rings) % 2
        assert sweep.prove("white_comiskey", dict(zip(GRID, point, strict=True))).proved == is_inside
    pyplot.close(figure)


def test_a_parameter_or_an_output_may_still_be_called_proved():
    model = sweep.load_model("white_comiskey")
    model = dataclasses.replace(model, parameters={**model.parameters, "proved": 1.0}, claims=())
    found = sweep.run(sweep.Experiment(model, {"proved": [2.0, 3.0]}))
    assert found.proved.values.tolist() == [2, 3]
    outputs = {"until": 1e-9, "proved": {"final": "u1"}}
    start = [{"s": 0.75, "u1": 0.25, "u2": 0}]
    store = {"add": ["proved"], "drop": ["regime"]}
    found = sweep.run(
        sweep.Experiment("white_comiskey", {"p": [0.1]}, starts=start, outputs=outputs, store=store)
    )
    assert found.proved.item() == pytest.approx(0.25)


def test_a_plain_run_does_not_import_sympy():
    code = (
        "import sys, sweep; sweep.run, sweep.check, sweep.lyapunov_function; sys.exit('sympy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
