"""Two strains, the more virulent of which takes over hosts of the other (Nowak & May 1994).

Each strain has an equilibrium on its own face. Either may win, or they coexist, even where the second
could not persist alone.
"""

from types import SimpleNamespace

import numpy as np

import sweep

from .answers import from_equilibria, grid

RATES = {"k": 1.0, "u": 1.0, "v1": 0.5, "v2": 4.0, "beta1": 3.0, "beta2": 5.0, "s": 1.0}


def rhs(t, y, p):
    x, y1, y2 = y
    return (
        p.k - p.u * x - x * (p.beta1 * y1 + p.beta2 * y2),
        y1 * (p.beta1 * x - p.u - p.v1 - p.s * p.beta2 * y2),
        y2 * (p.beta2 * x - p.u - p.v2 + p.s * p.beta2 * y1),
    )


box = sweep.Box(x=(0, 1), y1=(0, 1), y2=(0, 1))
model = sweep.Model(rhs, ("x", "y1", "y2"), infected=("y1", "y2"), parameters=RATES, domain=box)
points = grid(beta1=[1, 2.2, 7, 40], beta2=[1.3, 3.7, 5.6, 8, 30], s=[0.4, 1.5, 6])


def exact(**point):
    p = SimpleNamespace(**RATES | point)
    loss1, loss2, takeover = p.u + p.v1, p.u + p.v2, p.s * p.beta2
    endemic = []
    if (y1 := p.k / loss1 - p.u / p.beta1) > 0:
        endemic.append((loss1 / p.beta1, y1, 0))
    if (y2 := p.k / loss2 - p.u / p.beta2) > 0:
        endemic.append((loss2 / p.beta2, 0, y2))
    # With both strains at rest, x cancels from the total force of infection.
    x = p.k / (p.u + (p.beta1 * loss2 - p.beta2 * loss1) / takeover)
    both = np.array([x, (loss2 - p.beta2 * x) / takeover, (p.beta1 * x - loss1) / takeover])
    if (both > 0).all():
        endemic.append(both)
    return from_equilibria(model, p, (p.k / p.u, 0, 0), endemic, 3e-3)
