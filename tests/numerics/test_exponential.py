"""The CPU's own exponential against NumPy's."""

import jax
import numpy as np
import pytest

from sweep._numerics.exponential import exp
from sweep._numerics.lanewise import compiling_for, lanewise

pytestmark = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def on_each(function, x):
    with jax.enable_x64(True), compiling_for("cpu"):
        return np.asarray(jax.jit(lanewise(function))(x))


def test_it_and_its_derivative_are_as_accurate_as_the_argument(dtype):
    reach = 0.99 * -np.log(np.finfo(dtype).tiny)
    x = np.concatenate([np.linspace(-1, 1, 2001), np.linspace(-reach, reach, 2001)]).astype(dtype)
    for function in (exp, jax.grad(exp)):
        error = abs(on_each(function, x) / np.exp(x.astype(np.longdouble)) - 1)
        assert (error < np.finfo(dtype).eps * (4 + abs(x))).all()


def test_its_limits_are_exact(dtype):
    x = np.array([0, -1e30, -np.inf, -800, 800, 1e30, np.inf, np.nan], dtype)
    np.testing.assert_array_equal(on_each(exp, x), [1, 0, 0, 0, np.inf, np.inf, np.inf, np.nan])
