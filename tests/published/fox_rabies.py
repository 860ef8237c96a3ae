"""Rabies in foxes, of which only the healthy breed (Anderson, Jackson, May & Smith 1981), per km² and year.

In rich habitats the endemic state gives way to cycles of several years, between whose outbreaks rabies all
but vanishes. The foxes' extinction is a second, unstable disease-free state.
"""

from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import sweep

from .answers import from_equilibria, grid

RATES = {"a": 1.0, "b": 0.5, "sigma": 13.0, "alpha": 73.0, "beta": 80.0, "K": 4.0}
# A longer step could pass from a trough over a whole outbreak.
_STEPS = {"rtol": 1e-9, "atol": 1e-9, "max_step": 0.05}


def rhs(t, y, p):
    X, I, Y = y
    death = p.b + (p.a - p.b) * (X + I + Y) / p.K
    return (
        (p.a - death) * X - p.beta * X * Y,
        p.beta * X * Y - (p.sigma + death) * I,
        p.sigma * I - (p.alpha + death) * Y,
    )


box = sweep.Box(X=(0, 20), I=(0, 1), Y=(0, 1))
model = sweep.Model(rhs, ("X", "I", "Y"), infected=("I", "Y"), parameters=RATES, domain=box)
points = grid(K=[0.5, 0.9, 1.1, 2, 4, 7, 12, 16, 25, 60], sigma=[6, 13, 26])


def exact(**point):
    p = SimpleNamespace(**RATES | point)

    def rest(death):  # the equilibrium that has this death rate
        X, Y = (p.sigma + death) * (p.alpha + death) / (p.beta * p.sigma), (p.a - death) / p.beta
        return np.array([X, (p.alpha + death) * Y / p.sigma, Y])

    def excess(death):
        return rest(death).sum() - p.K * (death - p.b) / (p.a - p.b)

    endemic = [rest(brentq(excess, p.b, p.a, xtol=1e-15))] if excess(p.a) < 0 else []
    return from_equilibria(model, p, (p.K, 0, 0), endemic, 5e-3, lambda: _cycle_mean(p, endemic[0]))


def _cycle_mean(p, focus):
    """Lap by lap, in logarithms, with the infected's integral as a fourth state."""

    def rates(t, logs):
        # In a trough only the ratio of the infected states matters, so both are lifted clear of underflow.
        y = np.exp(logs[:3] + max(-200 - logs[1], 0) * np.array([0, 1, 1]))
        return [*(rhs(t, y, p) / y), y[1] + y[2]]

    def section(t, logs):
        return logs[0] - np.log(focus[0])

    section.direction, section.terminal = 1, 12
    logs, last = np.log(focus * [0.9, 0.1, 0.1]), np.inf
    for _ in range(100):
        path = solve_ivp(rates, (0, 1e4), [*logs, 0], "LSODA", events=section, **_STEPS)
        times, returns = path.t_events[0], path.y_events[0]
        mean, logs = (returns[-1, 3] - returns[-2, 3]) / (times[-1] - times[-2]), returns[-1, :3]
        if abs(mean - last) < 1e-5 * mean:
            return float(mean)
        last = mean
    raise AssertionError("the laps did not converge")
