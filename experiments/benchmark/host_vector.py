"""The stiff workload: SIRS hosts, and SI vectors that turn over 1e5 times as fast."""

from jax import Array

import sweep


def rhs(t: Array, y: sweep.Record, p: sweep.Record) -> dict[str, Array]:
    hosts_infected = p.to_host * y.s * y.w
    vectors_infected = p.to_vector * y.v * y.i
    return {
        "s": p.mu * (1 - y.s) - hosts_infected + p.waning * y.r,
        "i": hosts_infected - (p.recovery + p.mu) * y.i,
        "r": p.recovery * y.i - (p.waning + p.mu) * y.r,
        "v": p.turnover * (1 - y.v) - vectors_infected,
        "w": vectors_infected - p.turnover * y.w,
    }


model = sweep.Model(
    rhs,
    states=("s", "i", "r", "v", "w"),
    infected=("i", "w"),
    parameters={
        "to_host": 0.5,
        "to_vector": 2e3,
        "recovery": 0.1,
        "waning": 0.05,
        "mu": 0.01,
        "turnover": 1e3,
    },
    new_infections=lambda t, y, p: {"i": p.to_host * y.s * y.w, "w": p.to_vector * y.v * y.i},
    domain=[sweep.Simplex(("s", "i", "r")), sweep.Simplex(("v", "w"))],
)
