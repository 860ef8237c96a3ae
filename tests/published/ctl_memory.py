"""HIV within a host, against CTL whose memory needs the helper cells that it infects (Wodarz & Nowak 1999).

The precursors w and effectors z may be absent together. Control with them and a high load without them can
both be stable, with a saddle between. Where control is unstable there may be a cycle, and the answer is by
brute force.
"""

from types import SimpleNamespace

from brute_force import brute_force

import sweep

from .answers import from_equilibria, grid, growth, positive_roots

RATES = {"lam": 1.0, "d": 0.1, "beta": 0.5, "a": 0.2, "p": 1.0, "c": 0.1, "b": 0.01, "q": 0.5, "h": 0.1}


def rhs(t, state, p):
    x, y, w, z = state
    return (
        p.lam - p.d * x - p.beta * x * y,
        p.beta * x * y - p.a * y - p.p * y * z,
        p.c * x * y * w - p.c * p.q * y * w - p.b * w,
        p.c * p.q * y * w - p.h * z,
    )


box = sweep.Box(x=(0, 10), y=(0, 5), w=(0, 10), z=(0, 5))
model = sweep.Model(rhs, ("x", "y", "w", "z"), infected=("y",), parameters=RATES, domain=box)
points = grid(beta=[0.01, 0.0203, 0.03, 0.1, 0.3, 0.5, 0.9], b=[0.01, 0.04, 0.12, 0.5], c=[0.03, 0.1])


def exact(**point):
    p = SimpleNamespace(**RATES | point)
    controlled, endemic = [], [(p.a / p.beta, y, 0, 0) for y in [p.lam / p.a - p.d / p.beta] if y > 0]
    for y in positive_roots(p.c * p.q * p.beta, p.b * p.beta + p.c * (p.q * p.d - p.lam), p.b * p.d):
        x = p.lam / (p.d + p.beta * y)
        if (z := (p.beta * x - p.a) / p.p) > 0:
            controlled.append((x, y, p.h * z / (p.c * p.q * y), z))
    endemic += controlled
    if controlled and growth(rhs, controlled[0], p) > 1e-4:
        answer, _ = brute_force(model, point, slow_rate=0.03, starts=6, steps=60_000)
        assert answer is None or answer["n_endemic"] == len(endemic)
        return answer
    return from_equilibria(model, p, (p.lam / p.d, 0, 0, 0), endemic, 1e-4)
