"""The return map, its Jacobian and shooting, on forced models that can be solved by hand."""

import jax.numpy as jnp
import numpy as np
import pytest
from classifying import study_of, values_of
from scipy.integrate import quad

import sweep
from sweep._orbits.periodic.return_map import Orbits, ReturnMap
from sweep._orbits.periodic.shooting import shoot

GROWTH, SWING = 0.7, 3.0


def rhs(t, y, p):
    """A logistic equation, and a state that follows the seasons at any speed."""
    wave = jnp.cos(2 * jnp.pi * t)
    return {"I": y.I * (GROWTH + SWING * wave - y.I), "v": p.speed * (2 + wave - y.v)}


MODEL = sweep.Model(rhs, ("I", "v"), ("I",), {"speed": 2.0}, domain=sweep.Box(I=(0, 1), v=(0, 1)), period=1)
# 1 / I obeys a linear equation, and after one period is (1 / I + GAIN) exp(-GROWTH).
GAIN = quad(lambda t: np.exp(GROWTH * t + SWING * np.sin(2 * np.pi * t) / (2 * np.pi)), 0, 1, epsabs=1e-13)[0]


def orbit_from(start, speed):
    study = study_of(MODEL)
    engine = study.engine()
    step = ReturnMap(engine.model, engine.variants.generic)
    return step, Orbits.of(
        values_of(study, speed=speed).T, step.points(np.array([start])), np.full(1, 1e-3), np.ones(1)
    )


def periodic_v(speed):
    return 2 + speed**2 / (speed**2 + 4 * np.pi**2)


@pytest.mark.parametrize("speed", [2.0, 1e6], ids=["slow", "stiff"])
def test_each_return_is_the_exact_solution(speed):
    step, orbits = orbit_from([0.01, 1.0], speed)
    returns, _, reason = step.iterate(orbits, np.ones((1, 2)), 1e-9, 5)
    inverse, expected = 100, []
    for years in range(1, 6):
        inverse = (inverse + GAIN) * np.exp(-GROWTH)
        expected.append((1 / inverse, periodic_v(speed) + (1 - periodic_v(speed)) * np.exp(-speed * years)))
    assert reason[0] == 0 and (returns.time == 1).all()
    np.testing.assert_allclose(step.shares(returns.point[0], np.zeros((5, 2))), expected, 1e-7)


@pytest.mark.parametrize("speed", [2.0, 1e6], ids=["slow", "stiff"])
def test_shooting_finds_the_periodic_solution_and_its_floquet_exponent(speed):
    step, orbits = orbit_from([0.2, 1.0], speed)
    with np.errstate(all="ignore"):
        found = shoot(step, orbits, np.ones(1, int), 20).limits
    np.testing.assert_allclose(
        step.shares(found.point, found.side)[0], [np.expm1(GROWTH) / GAIN, periodic_v(speed)], 1e-6
    )
    # Over a period the mean of I is the mean rate of growth, which is also the rate at which it returns.
    np.testing.assert_allclose([found.mean[0], found.exponent[0]], [GROWTH, -GROWTH], 1e-6)
