"""Formulas, against closed forms worked by hand and against JAX and NumPy."""

import dataclasses
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy
from closed_forms import FORMS
from textbook import TEXTBOOK

import sweep
from sweep._analyses.formulas import api
from sweep._analyses.formulas.translation import translated
from sweep._cli import main


def at(formula, values):
    return float(formula.xreplace({sympy.Symbol(name): sympy.Float(x) for name, x in values.items()}))


def drawn(names, seed=0):
    return dict(zip(names, np.random.default_rng(seed).uniform(0.1, 0.9, len(names)).tolist(), strict=True))


def assert_r0_is(found, r0, p):
    assert at(found.r0, p) == pytest.approx(r0(p), 1e-10)
    for name in p:
        above, below = (r0(p | {name: p[name] * np.exp(step)}) for step in (1e-5, -1e-5))
        assert at(found.elasticities[name], p) == pytest.approx(np.log(above / below) / 2e-5, abs=1e-7)


@pytest.mark.parametrize("name", FORMS)
def test_a_built_in_model(name):
    form, found = FORMS[name], sweep.formulas(name)
    p, y = (
        drawn(sweep.load_model(name).parameters),
        np.random.default_rng(1).dirichlet(np.ones(len(form.states))),
    )
    rates = [at(rate, p | dict(zip(form.states, y, strict=True))) for rate in found.equations.values()]
    np.testing.assert_allclose(rates, form.rhs(y, p), atol=1e-14)
    dfe = np.array([at(found.dfe[state], p) for state in form.states])
    assert dfe.sum() == pytest.approx(1)
    if name != "light_heavy":
        np.testing.assert_allclose(form.rhs(dfe, p), 0, atol=1e-14)
    assert_r0_is(found, form.r0, p)


@pytest.mark.parametrize("name", sorted(set(TEXTBOOK) - {"groups"}))
def test_a_textbook_model_whose_new_infections_are_not_named(name):
    book = TEXTBOOK[name]
    assert_r0_is(
        sweep.formulas(book.model), lambda p: book.r0(SimpleNamespace(**p)), drawn(book.model.parameters)
    )


def test_r0_is_factored_as_in_the_paper():
    assert (
        str(sweep.formulas("heroin_education").r0)
        == "beta*epsilon*mu/((epsilon + mu)*(mu + nu)*(mu + theta))"
    )


def test_with_no_formula_for_r0_the_matrix_is_given():
    book = TEXTBOOK["groups"]
    found, p = sweep.formulas(book.model), drawn(book.model.parameters)
    assert found.r0 is None and "degree 3" in found.reason and "F = Matrix" in str(found)
    matrix = np.array(found.next_generation.subs({sympy.Symbol(k): x for k, x in p.items()}).doit(), float)
    assert max(abs(np.linalg.eigvals(matrix))) == pytest.approx(book.r0(SimpleNamespace(**p)))


def test_running_out_of_time_is_a_reason(monkeypatch):
    monkeypatch.setattr(api, "SECONDS", 0)
    found = sweep.formulas(TEXTBOOK["dengue"].model)
    assert (
        found.dfe is None and "No formula for the disease-free state was found in 0 seconds" in found.reason
    )


def model(rhs, states, infected, parameters, **more):
    box = sweep.Box(**dict.fromkeys(states, (0, 1)))
    return sweep.Model(rhs, list(states), list(infected), dict.fromkeys(parameters, 0.5), domain=box, **more)


def test_two_strains_in_a_logistic_host():
    def rhs(t, y, p):
        return (
            y.S * (p.r * (1 - y.S / p.K) - p.a * y.I - p.b * y.J),
            y.I * (p.a * y.S - 1),
            y.J * (p.b * y.S - 2),
        )

    found = sweep.formulas(model(rhs, "SIJ", "IJ", "rKab"))
    assert found.dfe == {"S": sympy.Symbol("K"), "I": 0, "J": 0}
    for seed in range(4):
        assert_r0_is(
            found, lambda p: p["K"] * max(p["a"], p["b"] / 2), drawn("rKab", seed) | {"a": 0.1 + seed / 7}
        )


def test_two_groups_give_the_root_of_a_quadratic():
    def rhs(t, y, p):
        return 1 - y.S, y.S * (p.a * y.I + p.b * y.J) - y.I, y.S * (p.c * y.I + p.d * y.J) - y.J

    found = sweep.formulas(model(rhs, "SIJ", "IJ", "abcd"))
    assert_r0_is(found, lambda p: np.linalg.eigvals(np.reshape([*p.values()], (2, 2))).max(), drawn("abcd"))


def test_a_line_of_disease_free_states_and_none():
    closed = model(lambda t, y, p: (-p.b * y.S * y.I, p.b * y.S * y.I - p.g * y.I), "SI", "I", "bg")
    found = sweep.formulas(closed)
    assert found.dfe is None and "line" in found.reason and str(found.r0) == "S*b/g"
    assert str(sweep.formulas(dataclasses.replace(closed, dfe=lambda p: {"S": 2.0})).r0) == "2*b/g"
    imported = model(lambda t, y, p: (1 - y.S, p.b * y.S - y.I), "SI", "I", "b")
    assert "no disease-free state" in sweep.formulas(imported).reason


def test_array_operations_are_translated():
    matrix = np.arange(12.0).reshape(3, 4) / 7

    def function(*scalars):
        x = jnp.stack(scalars)
        moved = jnp.roll(x, 1)[::-1].at[np.array([0, 0, 2])].add(x[:3] ** 2).at[1].set(jnp.exp(x[3]))
        chosen = jnp.where(x > 0.5, jnp.sqrt(x), jnp.minimum(x, 0.3)) + (x[0] < x[1])
        products = jnp.einsum("ij,j,ik->k", matrix, moved, jnp.outer(x[:3], x)) / jnp.prod(x)
        branch = jax.lax.cond(x[0] > 0.2, lambda: x[1], lambda: -x[2])
        return products, jnp.cumsum(chosen), jnp.pad(x[np.array([3, 1])], 1), jnp.diag(x).max(axis=0), branch

    values = drawn("abcd")
    with jax.enable_x64(True):
        expected = np.hstack(function(*values.values()))
    np.testing.assert_allclose(
        [at(each, values) for each in translated(function, sympy.symbols("a:d"))], expected
    )


def test_an_operation_with_no_formula_is_named():
    with pytest.raises(sweep.InputError, match="`sort`"):
        sweep.formulas(model(lambda t, y, p: jnp.sort(jnp.stack([y.S, y.I])), "SI", "I", "b"))


def test_latex(capsys):
    assert main(["formulas", "white_comiskey", "--latex"]) == 0
    assert r"R_0 &= \frac{\beta_{1}}{\delta_{1} + \mu + p}" in capsys.readouterr().out
    odd = r"\input{x}%"
    text = sweep.formulas(
        model(lambda t, y, p: (1 - y.S, y.I * (p[odd] * y.S - 1)), "SI", "I", [odd])
    ).latex()
    assert r"\text{\textbackslash{}input\{x\}\%}" in text and r"\input" not in text
