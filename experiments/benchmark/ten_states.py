"""A model of the size that papers have: vaccination, tracing, isolation and hospital, in head counts."""

from jax import Array

import sweep

# Each as its source, its target and the parameter that is its rate.
TRANSFERS = (
    *(("S", "V", "phi"), ("V", "S", "omega"), ("R", "S", "waning")),
    *(("E", "Q", "trace"), ("Q", "J", "sigma"), ("I", "J", "isolate")),
    *(("I", "H", "admit"), ("J", "H", "admit"), ("H", "T", "discharge"), ("T", "R", "convalesce")),
    *((source, "R", "gamma") for source in "AIJ"),
)
HIGHEST = dict.fromkeys("SVEQAIJHTR", 1e5) | {"S": 1e7, "V": 5e6, "R": 5e6}


def rhs(t: Array, y: sweep.Record, p: sweep.Record) -> dict[str, Array]:
    force = p.beta * (y.I + p.eta * y.A + 0.1 * y.J) / sum(y)
    flows = [(source, target, p[rate]) for source, target, rate in TRANSFERS]
    flows += [("S", "E", force), ("V", "E", p.leak * force)]
    flows += [("E", "I", p.share * p.sigma), ("E", "A", (1 - p.share) * p.sigma)]
    rates = {name: -(p.mu + p.death if name in "IH" else p.mu) * y[name] for name in HIGHEST}
    for source, target, rate in flows:
        rates[source] -= (flow := rate * y[source])
        rates[target] += flow
    return rates | {"S": rates["S"] + p.births}


model = sweep.Model(
    rhs,
    tuple(HIGHEST),
    infected=tuple("EQAIJH"),
    parameters={
        **{"births": 400.0, "mu": 1 / (70 * 365), "death": 0.004, "beta": 0.5, "eta": 0.6, "leak": 0.2},
        **{"phi": 2e-3, "omega": 1 / 365, "waning": 1 / 270, "sigma": 0.2, "share": 0.6, "trace": 0.05},
        **{"isolate": 0.1, "admit": 0.02, "gamma": 0.12, "discharge": 0.08, "convalesce": 0.05},
    },
    domain=sweep.Box(**{name: (0, most) for name, most in HIGHEST.items()}),
)
