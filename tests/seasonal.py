"""Forced and chaotic models, and what SciPy makes of them with no help from the package."""

from itertools import pairwise
from math import cos, exp, pi

import jax.numpy as jnp
import numpy as np
from scipy.integrate import odeint
from scipy.optimize import brentq

import sweep

TIGHT = {"rtol": 1e-11, "atol": 1e-11, "mxstep": 10**6}


def sir_orbit(beta, amplitude, s, i, years=500):
    """Of the bundled SIR model: the period, the Lyapunov exponent and the mean of I, from the last half."""

    def rates(y, t):
        s, i, angle = y[0], exp(y[1]), y[2]
        contact, a, b = beta * (1 + amplitude * cos(2 * pi * t)), cos(angle), cos(angle - pi / 2)
        # The tangent of (20 S, log I), by its angle and the logarithm of its length.
        da, db = -(0.02 + contact * i) * a - 20 * contact * s * i * b, contact * a / 20
        return [0.02 * (1 - s) - contact * s * i, contact * s - 100.02, a * db - b * da, a * da + b * db, i]

    path = odeint(
        rates,
        [s, np.log(i), 1, 0, 0],
        np.arange(years + 1),
        rtol=1e-9,
        atol=[1e-11, 1e-9, 1e-5, 1e-5, 1e-9],
        mxstep=10**6,
    )
    lags = [lag for lag in range(1, 65) if abs(path[-64:, 1] - path[-64 - lag : -lag, 1]).max() < 1e-3]
    period = lags[0] if lags else np.inf
    span = years // 2 // period * period if lags else years // 2
    return period, *(path[-1, 3:] - path[-1 - span, 3:]) / span


def sir_year(beta, amplitude, s, i):
    def rates(y, t):
        new = beta * (1 + amplitude * cos(2 * pi * t)) * y[0] * y[1]
        return [0.02 * (1 - y[0]) - new, new - 100.02 * y[1]]

    return odeint(rates, [s, i], [0, 1], rtol=1e-10, atol=1e-20, mxstep=10**6)[-1]


def _infections(t, y, p):
    phase = (t / p.period) % 1
    return {
        "E": p.beta * jnp.where((phase >= p.opens) & (phase < p.opens + p.term), 1, p.holiday) * y.S * y.I
    }


def _school(t, y, p):
    new, treated = _infections(t, y, p)["E"], p.lyapunov * y.I / (1 + y.I / 20)
    births = 500 * (1 + 0.8 * jnp.sin(2 * jnp.pi * t / p.period))
    return {
        "S": births - new - 0.5 * y.S,
        "E": new - 3.5 * y.E,
        "I": 3 * y.E - 2 * y.I - treated,
        "cases": new,
    }


# Head counts, seasonal births, a school term, and treatment that saturates, at a rate with an awkward name.
school = sweep.Model(
    _school,
    ("S", "E", "I", "cases"),
    ("E", "I"),
    {"beta": 0.01, "opens": 0.3, "term": 0.4, "holiday": 0.0, "lyapunov": 0.0, "period": 2.0},
    new_infections=_infections,
    domain=sweep.Box(S=(0, 1000), E=(0, 300), I=(0, 300), cases=(0, 1)),
    jumps=lambda p: [p.opens * p.period, (p.opens + p.term) * p.period],
    period=lambda p: p.period,
)


def _through_a_year(rates, y, opens, term, holiday, period):
    edges = np.array([0, opens, opens + term, 1]) * period
    for share, times in zip((holiday, 1, holiday), pairwise(edges), strict=True):
        y = odeint(rates, y, times, (share,), **TIGHT)[-1]
    return y


def school_r0(beta=0.01, opens=0.3, term=0.4, holiday=0.0, lyapunov=0.0, period=2.0):
    """By the monodromy matrix, on the closed form of the disease-free solution."""
    w = 2 * pi / period

    def radius(r0):
        def rates(y, t, share):
            s = 1000 + 400 * (0.5 * np.sin(w * t) - w * cos(w * t)) / (0.25 + w**2)
            return (np.array([[-3.5, beta * share * s / r0], [3, -2 - lyapunov]]) @ y.reshape(2, 2)).ravel()

        monodromy = _through_a_year(rates, np.eye(2).ravel(), opens, term, holiday, period)
        return abs(np.linalg.eigvals(monodromy.reshape(2, 2))).max()

    return brentq(lambda r0: np.log(radius(r0)), 0.05, 50, xtol=1e-10)


def school_end(start, years, beta, lyapunov, holiday, opens=0.3, term=0.4, period=2.0):
    def rates(y, t, share):
        s, e, i = y
        new, births = beta * share * s * i, 500 * (1 + 0.8 * np.sin(2 * pi * t / period))
        return [births - new - 0.5 * s, new - 3.5 * e, 3 * e - 2 * i - lyapunov * i / (1 + i / 20)]

    for _ in range(years):
        start = _through_a_year(rates, start, opens, term, holiday, period)
    return start


def lorenz_84(x, y, z, force):
    """Lorenz (1984), where Freire and others (2008) find a fixed point, a cycle and chaos side by side."""
    return -y * y - z * z - 0.255 * (x - force), x * y - y - 4 * x * z + 1.347, 4 * x * y + x * z - z


def _climate(t, y, p):
    dx, dy, dz = lorenz_84(y.X - 5, y.Y - 5, y.Z - 5, p.force)
    return {"X": dx, "Y": dy, "Z": dz, "I": y.I * (y.X - y.I)}


# Shifted to be positive, and driving an infection that does not act on it.
climate = sweep.Model(
    _climate,
    ("X", "Y", "Z", "I"),
    ("I",),
    {"force": 6.886},
    domain=sweep.Box(X=(3, 8), Y=(3, 8), Z=(3, 8), I=(0, 8)),
)
