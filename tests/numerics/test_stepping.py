"""Step control: what is accepted, and how the size changes."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from lanes import by_llvm

from sweep._numerics.stepping import attempt

METHODS = ["Tsit5", "Bosh3", "Heun", "Rodas4", "Kvaerno4"]


def logistic(t, y):
    return y * (1 - y)


def one_step(method, field, size, rtol):
    new = attempt(
        method, field, jnp.zeros(()), size, jnp.full(1, 0.1), lambda y: rtol * y, field(0.0, jnp.full(1, 0.1))
    )
    return new.state[0], new.accepted, new.factor, new.slope[0]


@pytest.mark.parametrize("method", METHODS)
def test_an_accepted_step_is_within_its_tolerance_and_a_rejected_one_shrinks(method):
    sizes = np.geomspace(1e-4, 4, 200)
    state, accepted, factor, slope = by_llvm(lambda h: one_step(method, logistic, h, 1e-6), sizes)
    assert accepted[0] and not accepted[-1]
    np.testing.assert_allclose(state[accepted], 1 / (1 + 9 * np.exp(-sizes[accepted])), 1e-6)
    np.testing.assert_allclose(slope[accepted], logistic(0, state[accepted]), 1e-12)
    assert (factor[~accepted] < 0.9).all() and (factor[accepted] > 0.899).all()
    assert (factor.min(), factor.max()) == pytest.approx((0.2, 10))


def test_a_step_that_is_not_finite_is_rejected_and_shrinks_most():
    _, accepted, factor, _ = by_llvm(
        lambda h: one_step("Tsit5", lambda t, y: jnp.sqrt(0.2 - y), h, 1e-3), np.array([9.0])
    )
    assert not accepted[0] and factor[0] == pytest.approx(0.2)


@pytest.mark.parametrize(("method", "least", "most"), [("Rodas4", 5, 100), ("Tsit5", 2500, 4000)])
def test_only_an_explicit_method_is_held_to_its_limit_of_stability(method, least, most):
    def solved(rate):
        def step(carry):
            t, size, y, steps = carry
            size = jnp.minimum(size, 1 - t)
            new = attempt(
                method, lambda t, y: -rate * (y - jnp.cos(t)) - jnp.sin(t), t, size, y, lambda y: 1e-6 * y
            )
            return (
                t + new.accepted * size,
                size * new.factor,
                jnp.where(new.accepted, new.state, y),
                steps + 1,
            )

        return lax.while_loop(
            lambda carry: carry[0] < 1, step, (jnp.zeros(()), jnp.full((), 1e-3), jnp.ones(1), 0)
        )[2:]

    # Prothero and Robinson's (1974) equation, whose solution is cos(t) at any rate.
    y, steps = by_llvm(solved, np.array([1e4]))
    assert y.item() == pytest.approx(np.cos(1), 1e-5) and least < steps.item() < most
