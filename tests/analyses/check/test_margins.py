import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sweep._analyses.check.margins import with_margin


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        (lambda a, b: a < b, np.log(3 / 2)),
        (lambda a, b: ~(a < 8), -np.log(4)),
        (lambda a, b: (a < 4) & (b < 4), np.log(4 / 3)),
        (lambda a, b: (a > 4) & (b > 4), -np.log(2) - np.log(4 / 3)),
        (lambda a, b: (a > 4) | (b > 4), -np.log(4 / 3)),
        (lambda a, b: jnp.all(jnp.array([a, b]) > 1), np.log(2)),
        (lambda a, b: a == b, -np.log(3 / 2)),
        (lambda a, b: jnp.isnan(a), -1),
        (lambda a, b: jnp.sqrt(a - b) > 0, -1),
        (lambda a, b: a <= 2, 1e-300),
    ],
)
def test_the_margin_is_the_log_ratio_that_would_change_the_answer(condition, expected):
    with jax.enable_x64(True):
        (margin,) = with_margin(jax.make_jaxpr(condition)(2.0, 3.0), [2.0, 3.0])
    assert float(margin) == pytest.approx(expected, rel=1e-12, abs=0)
