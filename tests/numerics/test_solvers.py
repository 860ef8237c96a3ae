"""The solvers, under diffrax's own `diffeqsolve`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sweep._model.solver import EXPLICIT, IMPLICIT, ROSENBROCK
from sweep._numerics.rodas import Rodas4
from sweep._numerics.solvers import solver_for

TERM = diffrax.ODETerm(lambda t, y, args: jnp.stack([y[0] * jnp.cos(t), -(y[1] ** 2)]))


@pytest.fixture(autouse=True)
def strict():
    with jax.enable_x64(True), jax.numpy_dtype_promotion("strict"):
        yield


def error_of_one_step(solver, size):
    start = jnp.ones(2)
    slope = solver.init(TERM, 0.0, size, start, None)
    end = solver.step(TERM, 0.0, size, start, None, slope, False)[0]
    return np.linalg.norm(end - np.array([np.exp(np.sin(size)), 1 / (1 + size)]))


@pytest.mark.parametrize("method", [*EXPLICIT, *IMPLICIT, ROSENBROCK])
def test_order_of_convergence(method):
    solver = solver_for(method)
    # Long enough, for the highest order, that rounding is not the error.
    size = 0.12 if method == "Dopri8" else 0.02
    observed = np.log2(error_of_one_step(solver, size) / error_of_one_step(solver, size / 2)) - 1
    assert observed > solver.order(TERM) - 0.7


def test_rodas4_solves_robertsons_problem_under_diffeqsolve():
    def rates(t, y, args=None):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return jnp.stack([-slow, slow - fast, fast])

    controller, start = diffrax.PIDController(rtol=1e-6, atol=1e-12), jnp.array([1.0, 0.0, 0.0])
    found = diffrax.diffeqsolve(
        diffrax.ODETerm(rates), Rodas4(), 0.0, 40.0, 1e-6, start, stepsize_controller=controller
    )
    # Hairer and Wanner (1996).
    np.testing.assert_allclose(found.ys[0], [0.7158270687, 0.9185534764e-5, 0.2841637457], rtol=1e-5)
    assert found.stats["num_steps"] < 200
