"""The unrolled solvers, under diffrax's own `diffeqsolve`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sweep._model.solver import EXPLICIT, IMPLICIT, ROSENBROCK
from sweep._numerics.solvers import Explicit, Implicit, Rodas4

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
    solver = (
        Rodas4() if method == ROSENBROCK else Implicit(method) if method in IMPLICIT else Explicit(method)
    )
    # Long enough, for the highest order, that rounding is not the error.
    size = 0.12 if method == "Dopri8" else 0.02
    observed = np.log2(error_of_one_step(solver, size) / error_of_one_step(solver, size / 2)) - 1
    assert observed > solver.order(TERM) - 0.7


@pytest.mark.parametrize("method", ["Tsit5", "Bosh3", "Heun", "Midpoint"])
def test_an_explicit_step_hands_on_the_slope_at_its_end(method):
    start = jnp.ones(2)
    end, _, slope = Explicit(method).advance_from(TERM, 0.0, 0.1, start, None, TERM.vf(0.0, start, None))
    np.testing.assert_allclose(slope, [end[0] * np.cos(0.1), -(end[1] ** 2)], rtol=1e-12)


def test_it_takes_the_same_steps_as_the_stock_solver():
    controller = diffrax.PIDController(rtol=1e-6, atol=1e-9)
    ours, stock = (
        diffrax.diffeqsolve(TERM, solver, 0.0, 10.0, 0.01, jnp.ones(2), stepsize_controller=controller)
        for solver in (Explicit("Tsit5"), diffrax.Tsit5())
    )
    assert ours.stats["num_steps"] == stock.stats["num_steps"]
    np.testing.assert_allclose(ours.ys, stock.ys, rtol=1e-10)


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
