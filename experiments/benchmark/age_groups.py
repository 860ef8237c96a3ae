"""An SIRS model with births, in 16 age groups that mix through a contact matrix: 48 states."""

import numpy as np
from jaxtyping import Array, Float

import sweep

Groups = Float[Array, " groups"]

GROUPS = 16
CONTACTS = 0.2 + np.exp(-abs(np.subtract.outer(np.arange(GROUPS), np.arange(GROUPS))) / 2)


def infection(y: sweep.Record, p: sweep.Record) -> Groups:
    return p.beta * y.S * (CONTACTS @ y.I)


def rhs(t: Array, y: sweep.Record, p: sweep.Record) -> dict[str, Groups]:
    return {
        "S": p.mu * (1 - y.S) - infection(y, p) + p.omega * y.R,
        "I": infection(y, p) - (p.gamma + p.mu) * y.I,
        "R": p.gamma * y.I - (p.omega + p.mu) * y.R,
    }


model = sweep.Model(
    rhs,
    {"S": GROUPS, "I": GROUPS, "R": GROUPS},
    infected=("I",),
    parameters={"beta": 0.05, "gamma": 0.2, "omega": 0.02, "mu": 0.01},
    domain=sweep.Box(S=(0, 1), I=(0, 0.1), R=(0, 1)),
    new_infections=lambda t, y, p: {"I": infection(y, p)},
)
