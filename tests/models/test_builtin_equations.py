"""The built-in models against their separately typed closed forms, and those against the known examples."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from closed_forms import FORMS
from examples import EXAMPLES

import sweep
from sweep._model.record import Record
from sweep._readers.loading import builtin_names
from sweep.models.light_heavy import influence


def test_the_seven_are_the_built_in_models():
    assert builtin_names() == sorted(FORMS)


@pytest.mark.parametrize("name", FORMS)
def test_names_and_descriptions(name):
    model, form = sweep.load_model(name), FORMS[name]
    assert (model.name, model.states, model.infected) == (name, form.states, form.infected)
    assert (tuple(model.parameters), model.contact_rate) == (form.parameters, form.contact_rate)
    assert model.source and all(claim.description for claim in model.claims)
    assert all(p.description and p.label and p.typical == (1e-3, 10) for p in model.parameters.values())


@pytest.mark.parametrize("name", FORMS)
def test_rates_match_and_keep_the_total(name):
    form = FORMS[name]
    p, y = form.sample(200), np.random.default_rng(1).dirichlet(np.ones(len(form.states)), 200).T
    with jax.enable_x64(True):
        rates = sweep.load_model(name).rhs(
            0, Record("state", form.states, y), Record("parameter", p, p.values())
        )
    rates = np.array([rates[state] for state in form.states])
    np.testing.assert_allclose(rates, form.rhs(y, p), rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(rates.sum(axis=0), 0, atol=1e-11)


@pytest.mark.parametrize("name", FORMS)
def test_closed_form_equilibria_are_at_rest(name):
    form = FORMS[name]
    for values in zip(*form.sample(100).values(), strict=True):
        p = form.named(values)
        for y in [form.dfe(p), *form.endemic(p)]:
            assert y.min() >= 0 and y.sum() == pytest.approx(1, abs=1e-7)
            np.testing.assert_allclose(form.rhs(y, p), 0, atol=1e-8)


@pytest.mark.parametrize("example", EXAMPLES, ids=str)
def test_closed_forms_give_the_examples(example):
    form, p = FORMS[example.model], example.parameters
    assert form.r0(p) == pytest.approx(example.r0, abs=6e-4)
    assert list(form.users(p)) == pytest.approx([x for x, _ in example.endemic], rel=1e-3)
    leading = [form.eigenvalues(y, p)[0] for y in form.endemic(p)]
    assert [value.real < 0 for value in leading] == [stable for _, stable in example.endemic]
    if example.eigenvalues:
        assert leading == pytest.approx(list(example.eigenvalues), rel=0.02)


@pytest.mark.parametrize("l", [0.0, 1e-100, 1e-30, 0.5])
@pytest.mark.parametrize("ratio", [0.0, 2.0, 1e90])
def test_light_users_influence_has_finite_derivatives(l, ratio):
    with jax.enable_x64(True):
        at = np.array([l, min(ratio * l, 0.5) if l else ratio])
        value, slope = jax.value_and_grad(lambda x: influence(*x, 1.5))(at)
    assert np.isfinite(slope).all()
    assert float(value) == pytest.approx(l * np.exp(-1.5 * at[1] / l) if l else 0, rel=1e-12, abs=0)


def test_loading_the_models_starts_no_backend():
    script = (
        f"import sweep; from jax._src import xla_bridge; [sweep.load_model(name) for name in {list(FORMS)}];"
        "assert not xla_bridge.backends_are_initialized()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
