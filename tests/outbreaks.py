"""Outbreak models, and their answers by SciPy alone."""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import sweep

SEED = 1e-6
START = {"S": 1 - SEED, "I": SEED, "R": 0}
OUTPUTS = {
    "until": 400,
    "peak": {"max": "I"},
    "peak_day": {"time_of_max": "I"},
    "attack": {"final": "R"},
    "cases": {"integral": "incidence"},
}
LOCKDOWN = {"beta": 0.3, "gamma": 0.1, "day": 40.0, "length": 2.0, "cut": 0.9}


def _model(infections, parameters, **settings):
    def rhs(t, y, p):
        new = infections(t, y, p)["I"]
        return -new, new - p.gamma * y.I, p.gamma * y.I

    return sweep.Model(rhs, ("S", "I", "R"), ("I",), parameters, new_infections=infections, **settings)


def locked_down(jumps):
    def infections(t, y, p):
        return {"I": p.beta * jnp.where((t >= p.day) & (t < p.day + p.length), 1 - p.cut, 1) * y.S * y.I}

    return _model(infections, LOCKDOWN, jumps=jumps)


sir = _model(lambda t, y, p: {"I": p.beta * y.S * y.I}, {"beta": 0.3, "gamma": 0.1})
lockdown = locked_down(lambda p: [p.day, p.day + p.length])


def by_scipy(until=400, **changes):
    """The lockdown model's outputs, its last state, and the peak of its incidence."""
    beta, gamma, day, length, cut = (LOCKDOWN | changes).values()
    state, edges = [1 - SEED, SEED], np.minimum([0, day, day + length, until], until)
    peaks, incidences = [(SEED, 0)], []
    for first, last, rate in zip(edges, edges[1:], (beta, beta * (1 - cut), beta), strict=False):
        path = solve_ivp(
            lambda t, y, rate=rate: [-rate * y[0] * y[1], rate * y[0] * y[1] - gamma * y[1]],
            *((first, last), state, "DOP853"),
            events=[lambda t, y, b=rate: b * y[0] - gamma, lambda t, y, b=rate: b * (y[0] - y[1]) - gamma],
            rtol=1e-12,
            atol=1e-30,
        )
        peaks += [(y[1], t) for t, y in zip(path.t_events[0], path.y_events[0], strict=True)]
        incidences += [rate * y[0] * y[1] for y in (state, *path.y_events[1], path.y[:, -1])]
        state = path.y[:, -1]
        peaks.append((state[1], last))
    found = dict(zip(("peak", "peak_day"), max(peaks), strict=True))
    found |= {"attack": 1 - sum(state), "cases": 1 - SEED - state[0], "busiest": max(incidences)}
    return found | {"S": state[0], "I": state[1]}
