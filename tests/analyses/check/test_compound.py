from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from closed_forms import FORMS

import sweep


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def linear(t, y, p):
    return p.matrix @ y.x


def test_three_by_three_is_the_textbook_form():
    (a, b, c), (d, e, f), (g, h, i) = matrix = np.arange(1.0, 10).reshape(3, 3) ** 2
    compound = sweep.compound_matrix(linear, {"x": np.ones(3)}, {"matrix": matrix})
    np.testing.assert_allclose(compound, [[a + e, f, -c], [h, a + i, b], [-g, d, e + i]])


def test_eigenvalues_are_the_sums_of_pairs():
    matrix = np.random.default_rng(0).normal(size=(5, 5))
    compound = sweep.compound_matrix(linear, {"x": np.ones(5)}, {"matrix": matrix})
    sums = [first + second for first, second in combinations(np.linalg.eigvals(matrix), 2)]
    np.testing.assert_allclose(np.poly(np.asarray(compound)), np.poly(sums).real, atol=1e-8)


def q_of(name, values, state, states, weight):
    form = FORMS[name]
    y = dict(zip(form.states, state, strict=True))
    return np.asarray(
        sweep.compound_matrix(sweep.load_model(name).rhs, y, form.named(values), states=states, weight=weight)
    )


def test_q_of_the_heroin_model_has_the_printed_entries():
    from sweep.models.claims.common import swapped_diagonal

    mu, epsilon, beta, theta, delta1, delta2, _ = values = (1, 1, 0.4, 0.02, 0.1, 0.02, 1.6)
    _, s_e, _, i, _ = state = (0.5, 0.3, 0.1, 0.05, 0.05)
    states = ("s_ne", "s_e", "m", "i")
    q = q_of("heroin_education", values, state, states, lambda y, p: swapped_diagonal([1 / y.i] * 6))
    relapse = beta * delta1 * i
    np.testing.assert_allclose(
        q[3], [beta * i - relapse, -relapse, 0, -epsilon - mu - relapse, 0, 0], atol=1e-14
    )
    np.testing.assert_allclose(q[2, [0, 1, 4, 5]], [delta2, epsilon, -delta2, beta * s_e])
    assert q[5, 4] == pytest.approx(theta - delta2)
    assert np.linalg.eigvals(q).real.max() == pytest.approx(0.417, abs=1e-3)


def test_q_of_the_prison_model_expands():
    from sweep.models.claims.prison_counselling import weight

    values, state = (1, 0.1, 50, 0.8, 0.2, 0.1, 0.1, 0.2, 2, 0.1), (0.01, 0.95, 0.02, 0.01, 0.01)
    q = q_of("prison_counselling", values, state, ("s", "u", "tau", "q1"), weight)
    assert np.linalg.eigvals(q).real.max() == pytest.approx(4.11, abs=0.01)


def test_q_of_the_information_model_lengthens_a_vector():
    values, state = (1, 2, 0.1, 0.1, 1, 0.01, 0.5, 0.1, 0.5), (0.8, 0.09, 0.01, 0.1)
    q = q_of("information_treatment", values, state, ("s1", "u", "tau"), lambda y, p: jnp.ones(3) / y.u)
    # Here the norm is |z2|.
    assert -(q @ [0, -1, 0.5])[1] == pytest.approx(7.56, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": ("s1", "uu", "tau")}, "Did you mean 'u'"),
        ({"states": ("s1", "u")}, "leave out only one"),
        ({"weight": lambda y, p: jnp.ones(2)}, "its diagonal"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(sweep.InputError, match=message):
        q_of("information_treatment", [1] * 9, [0.25] * 4, **{"states": None, "weight": None} | options)
