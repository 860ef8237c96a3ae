"""Cholera caught only from water (Codeço 2001), in people, cells per mL and days.

The bacteria are an infected state that is not people. Births are 2,000 times slower than recovery, so
outbreaks are decades apart, with deep troughs between them.
"""

from types import SimpleNamespace

import sweep

from .answers import from_equilibria, grid

RATES = {"H": 1e4, "n": 1e-4, "a": 1.0, "K": 1e6, "r": 0.2, "decay": 0.33, "e": 10.0}


def rhs(t, y, p):
    S, I, B = y
    infection = p.a * B / (p.K + B) * S
    return p.n * (p.H - S) - infection, infection - p.r * I, p.e * I - p.decay * B


box = sweep.Box(S=(0, 1e4), I=(0, 100), B=(0, 1e6))
model = sweep.Model(rhs, ("S", "I", "B"), infected=("I", "B"), parameters=RATES, domain=box)
points = grid(a=[0.1, 0.5, 1], e=[1, 6, 7, 10, 100], H=[1e3, 1e4, 1e6])


def exact(**point):
    p = SimpleNamespace(**RATES | point)
    threshold = p.r * p.K * p.decay / (p.a * p.e)
    I = (p.H - threshold) / (p.r / p.n + p.r / p.a)
    endemic = [(p.H - p.r * I / p.n, I, p.e * I / p.decay)] if I > 0 else []
    return from_equilibria(model, p, (p.H, 0, 0), endemic, 3e-3 * p.n)
