"""Newton's method and the continuation, on a model whose equilibria are the roots of a quadratic."""

import jax.numpy as jnp
import numpy as np
import pytest
from classifying import study_of
from lanes import by_llvm

import sweep
from sweep._equilibria.continuation import new_curve, to_next_equilibrium
from sweep._equilibria.newton import newton


def rhs(t, y, p):
    change = p.beta * (1 + p.nu * y.I) * y.S * y.I - y.I
    return {"S": -change, "I": change}


@pytest.fixture(scope="module")
def equations():
    model = sweep.Model(rhs, ("S", "I"), ("I",), {"beta": 0.5, "nu": 8.0})
    return study_of(model).engine().variants.generic.equations


def endemic(beta, nu):
    roots = np.roots([-beta * nu, beta * (nu - 1), beta - 1])
    return np.sort(roots[(roots.imag == 0) & (roots.real > 0)].real)


def test_newton_finds_the_nearer_root_however_small_and_says_when_there_is_none(equations):
    params = np.array([(0.5, 8), (0.5, 8), (1 + 1e-7, 0.5), (0.2, 8)])
    guesses = np.array([0.1, 0.8, 0.01, 0.4])
    roots, found = by_llvm(
        lambda i, p: newton(equations, jnp.stack([1 - i, i]), p, jnp.bool_(True)), guesses, params
    )
    assert found.tolist() == [True, True, True, False]
    np.testing.assert_allclose(roots[:3, 1], [*endemic(0.5, 8), *endemic(1 + 1e-7, 0.5)], 1e-7)


def test_newton_stays_on_the_face_of_its_guess(equations):
    root, found = by_llvm(
        lambda p: newton(equations, jnp.array([0.3, 0]), p, jnp.bool_(True)), np.array([(2.0, 8)])
    )
    assert found[0] and root[0].tolist() == [1, 0]


def test_the_curve_passes_every_equilibrium_in_turn_even_beside_a_fold(equations):
    def crossings(params):
        invader, found = np.array([False, True]), []
        curve = new_curve(jnp.array([1.0, 0]), invader, invader & False, 1e-18, jnp.bool_(True))
        for _ in range(3):
            curve, guess, crossed = to_next_equilibrium(equations, curve, params, jnp.bool_(False))
            root, is_root = newton(equations, guess, params, crossed)
            found.append(jnp.where(is_root, root[1], jnp.nan))
        return jnp.stack(found), curve.going, curve.lost

    random = np.random.default_rng(0)
    nu = 10 ** random.uniform(-0.5, 2, 300)
    fold = 4 * nu / (1 + nu) ** 2
    beta = np.where(
        np.arange(300) % 2,
        fold * (1 + random.choice([-1, 1], 300) * 1e-4),
        10 ** random.uniform(-1.5, 1, 300),
    )
    levels, going, lost = by_llvm(crossings, np.column_stack([beta, nu]), fast_math=True)
    assert not going.any() and not lost.any()
    assert {len(endemic(*point)) for point in zip(beta, nu, strict=True)} == {0, 1, 2}
    for found, *point in zip(levels, beta, nu, strict=True):
        np.testing.assert_allclose(found[np.isfinite(found)], endemic(*point), 1e-7)
