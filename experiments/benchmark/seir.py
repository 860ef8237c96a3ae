"""One outbreak: SEIR with no births, in days."""

from jax import Array

import sweep


def rhs(t: Array, y: sweep.Record, p: sweep.Record) -> tuple[Array, ...]:
    infection, onset, recovery = p.beta * y.S * y.I, p.sigma * y.E, p.gamma * y.I
    return -infection, infection - onset, onset - recovery, recovery


model = sweep.Model(rhs, ("S", "E", "I", "R"), ("E", "I"), {"beta": 0.5, "sigma": 0.25, "gamma": 0.2})
