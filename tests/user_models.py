"""Models as users would write them, shared by the engine's tests so that each is compiled once.

Each has a parameter `unit` that multiplies every rate.
"""

import numpy as np

import sweep


def timed(rhs):
    return lambda t, y, p: {name: p.unit * rate for name, rate in rhs(y, p).items()}


def model(rhs, infections, parameters, **settings):
    return sweep.Model(
        timed(rhs), parameters={**parameters, "unit": 1.0}, new_infections=timed(infections), **settings
    )


def _head_counts(y, p):
    infection = p.beta * y.S * y.I / (y.S + y.I + y.R)
    return {
        "S": p.births - infection - p.mu * y.S,
        "I": infection - (p.gamma + p.alpha + p.mu) * y.I,
        "R": p.gamma * y.I - p.mu * y.R,
    }


varying_total = model(
    _head_counts,
    lambda y, p: {"I": p.beta * y.S * y.I / (y.S + y.I + y.R)},
    {"beta": 0.3, "gamma": 0.1, "alpha": 0.02, "mu": 1e-3, "births": 1e4},
    states=("S", "I", "R"),
    infected=("I",),
    domain=sweep.Box(S=(9e6, 1e7), I=(0, 10), R=(0, 100)),
)

# In days. With mu = 0 it has no births, and a line of disease-free states.
seir = model(
    lambda y, p: {
        "S": p.mu * (p.N - y.S) - p.beta * y.S * y.I / p.N,
        "E": p.beta * y.S * y.I / p.N - (p.sigma + p.mu) * y.E,
        "I": p.sigma * y.E - (p.gamma + p.mu) * y.I,
        "R": p.gamma * y.I - p.mu * y.R,
    },
    lambda y, p: {"E": p.beta * y.S * y.I / p.N},
    {"beta": 3.0, "sigma": 1 / 8, "gamma": 1 / 5, "mu": 1 / (75 * 365), "N": 1e7},
    states=("S", "E", "I", "R"),
    infected=("E", "I"),
    domain=sweep.Simplex(("S", "E", "I", "R"), total=lambda p: p.N),
)

no_births = model(
    lambda y, p: {"s": -p.beta * y.s * y.i, "i": (p.beta * y.s - p.gamma) * y.i, "r": p.gamma * y.i},
    lambda y, p: {"i": p.beta * y.s * y.i},
    {"beta": 0.3, "gamma": 0.1},
    states=("s", "i", "r"),
    infected=("i",),
)

# Kribs-Zaleta and Velasco-Hernandez (2000).
vaccination = model(
    lambda y, p: {
        "S": p.mu - p.beta * y.S * y.I - (p.mu + p.phi) * y.S + p.c * y.I + p.theta * y.V,
        "I": p.beta * (y.S + p.sigma * y.V) * y.I - (p.mu + p.c) * y.I,
        "V": p.phi * y.S - p.sigma * p.beta * y.V * y.I - (p.mu + p.theta) * y.V,
    },
    lambda y, p: {"I": p.beta * (y.S + p.sigma * y.V) * y.I},
    {"beta": 10.0, "mu": 0.01, "phi": 1.0, "c": 3.0, "theta": 0.01, "sigma": 0.1},
    states=("S", "I", "V"),
    infected=("I",),
)

host_vector = model(
    lambda y, p: {
        "Sh": p.mu * (1e4 - y.Sh) - p.a * y.Sh * y.Iv / 1e4,
        "Ih": p.a * y.Sh * y.Iv / 1e4 - (p.gamma + p.mu) * y.Ih,
        "Rh": p.gamma * y.Ih - p.mu * y.Rh,
        "Sv": p.nu * y.Iv - p.b * y.Sv * y.Ih / 1e4,
        "Iv": p.b * y.Sv * y.Ih / 1e4 - p.nu * y.Iv,
    },
    lambda y, p: {"Ih": p.a * y.Sh * y.Iv / 1e4, "Iv": p.b * y.Sv * y.Ih / 1e4},
    {"a": 0.02, "b": 5.0, "gamma": 0.01, "mu": 1e-4, "nu": 10.0},
    states=("Sh", "Ih", "Rh", "Sv", "Iv"),
    infected=("Ih", "Iv"),
    domain=[sweep.Simplex(("Sh", "Ih", "Rh"), total=1e4), sweep.Simplex(("Sv", "Iv"), total=5e4)],
)

# Strain 2 also takes over hosts of strain 1, at the rate `takeover`.
two_strains = model(
    lambda y, p: {
        "s": p.mu * (1 - y.s) - (p.beta1 * y.i1 + p.beta2 * y.i2) * y.s,
        "i1": (p.beta1 * y.s - p.takeover * y.i2 - p.mu) * y.i1,
        "i2": (p.beta2 * y.s + p.takeover * y.i1 - p.mu) * y.i2,
    },
    lambda y, p: {"i1": p.beta1 * y.s * y.i1, "i2": p.beta2 * y.s * y.i2},
    {"beta1": 2.0, "beta2": 3.0, "mu": 1.0, "takeover": 0.0},
    states=("s", "i1", "i2"),
    infected=("i1", "i2"),
)

GROUPS = 12
CONTACTS = 0.2 + np.exp(-abs(np.subtract.outer(np.arange(GROUPS), np.arange(GROUPS))) / 2.0)
SIZES = np.linspace(9e5, 2e5, GROUPS)


def _by_age(y, p):
    infection = p.beta * y.S * (p.contacts @ (y.I / SIZES))
    return {
        "S": p.omega * y.R - infection,
        "I": infection - p.gamma * y.I,
        "R": p.gamma * y.I - p.omega * y.R,
    }


age_structured = model(
    _by_age,
    lambda y, p: {"I": p.beta * y.S * (p.contacts @ (y.I / SIZES))},
    {"beta": 0.05, "gamma": 0.2, "omega": 0.02, "contacts": CONTACTS},
    states={"S": GROUPS, "I": GROUPS, "R": GROUPS},
    infected=("I",),
    domain=sweep.Simplex(("S", "I", "R"), total=SIZES),
)


robertson = sweep.Model(
    lambda t, y, p: (
        -0.04 * y.a + 1e4 * y.b * y.c,
        0.04 * y.a - 1e4 * y.b * y.c - 3e7 * y.b**2,
        3e7 * y.b**2,
    ),
    states=("a", "b", "c"),
    infected=("b",),
)
