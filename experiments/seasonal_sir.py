"""The SIR model with births and a contact rate that follows the seasons. Time is in years."""

import jax.numpy as jnp
from jax import Array

import sweep


def infections(t: Array, y: sweep.Record, p: sweep.Record) -> dict[str, Array]:
    return {"I": p.beta * (1 + p.amplitude * jnp.cos(2 * jnp.pi * t)) * y.S * y.I}


def rhs(t: Array, y: sweep.Record, p: sweep.Record) -> dict[str, Array]:
    new = infections(t, y, p)["I"]
    return {"S": p.mu * (1 - y.S) - new, "I": new - (p.gamma + p.mu) * y.I, "R": p.gamma * y.I - p.mu * y.R}


model = sweep.Model(
    rhs,
    states=("S", "I", "R"),
    infected=("I",),
    parameters={
        "beta": sweep.Parameter(1800, "mean contact rate, per year", label=r"$\beta$"),
        "amplitude": sweep.Parameter(0.1, "amplitude of the seasons", label=r"$\varepsilon$"),
        "gamma": sweep.Parameter(100, "recovery rate, per year", label=r"$\gamma$"),
        "mu": sweep.Parameter(0.02, "birth and death rate, per year", label=r"$\mu$"),
    },
    new_infections=infections,
    period=1,
    contact_rate="beta",
    name="seasonal_sir",
    description="SIR with seasonal transmission",
)
