"""SIR with treatment in proportion to the infected, up to a capacity (Wang 2006).

The rates have a kink at I0. Beyond it lie up to two more equilibria, with R0 on either side of 1.
"""

from types import SimpleNamespace

import sweep

from .answers import from_equilibria, grid, positive_roots

RATES = {"A": 60.0, "d": 0.4, "lam": 0.01, "gamma": 0.1, "eps": 0.1, "r": 1.5, "I0": 10.0}


def rhs(t, y, p):
    S, I, R = y
    # r min(I, I0), in a form that JAX, floats and complex steps all take.
    treated = p.r * (I + (I.real > p.I0) * (p.I0 - I))
    return (
        p.A - p.d * S - p.lam * S * I,
        p.lam * S * I - (p.d + p.gamma + p.eps) * I - treated,
        p.gamma * I + treated - p.d * R,
    )


box = sweep.Box(S=(0, 150), I=(0, 150), R=(0, 150))
model = sweep.Model(rhs, ("S", "I", "R"), infected=("I",), parameters=RATES, domain=box)
points = grid(lam=[0.005, 0.008, 0.0105, 0.013, 0.0143, 0.015, 0.0162, 0.02, 0.04], I0=[1, 4, 8, 11, 13, 25])


def exact(**point):
    p = SimpleNamespace(**RATES | point)
    loss, capacity = p.d + p.gamma + p.eps, p.r * p.I0
    below = [I for I in [p.A / (loss + p.r) - p.d / p.lam] if 0 < I <= p.I0]
    above = positive_roots(p.lam * loss, p.d * loss + p.lam * (capacity - p.A), p.d * capacity)
    endemic = [
        (p.A / (p.d + p.lam * I), I, (p.gamma * I + p.r * min(I, p.I0)) / p.d)
        for I in below + [I for I in above if I > p.I0]
    ]
    return from_equilibria(model, p, (p.A / p.d, 0, 0), endemic, 1e-3)
