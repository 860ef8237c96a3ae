"""Susceptibles (s1), those whom information has made cautious (s2), and users (u)."""

from functools import partial

from jax import Array

import sweep
from sweep.models.claims.information import claims

rate = partial(sweep.Parameter, allowed="nonnegative", typical=(1e-3, 10))


def rhs(t: Array, y: sweep.Record, p: sweep.Record) -> dict[str, Array]:
    s1, s2, u = y
    initiation = p.beta * s1 * u
    informed = (p.alpha_s * u + p.alpha_l * u / (u + p.k)) * s1
    return {
        "s1": p.mu * (1 - s1) - informed - initiation + p.d * s2 + p.nu * u,
        "s2": informed - (p.d + p.mu) * s2,
        "u": initiation - (p.nu + p.mu) * u,
    }


model = sweep.Model(
    rhs,
    states=("s1", "s2", "u"),
    infected=("u",),
    parameters={
        "mu": rate(0.25, "birth and natural death rate", label=r"$\mu$", allowed="positive"),
        "beta": rate(0.75, "contact rate", label=r"$\beta$"),
        "nu": rate(0.25, "recovery rate", label=r"$\nu$"),
        "alpha_s": rate(0.5, "rate of learning from contact with users", label=r"$\alpha_s$"),
        "alpha_l": rate(0.5, "highest rate of learning from campaigns", label=r"$\alpha_l$"),
        "k": rate(1.2, "prevalence at which campaigns are half as strong", label="$k$", allowed="positive"),
        "d": rate(0.5, "rate at which caution fades", label="$d$"),
    },
    new_infections=lambda t, y, p: {"u": p.beta * y.s1 * y.u},
    claims=claims,
    contact_rate="beta",
    name="information",
    description="Drug use held back by information about its harms",
    source="Memarbashi and Sorouri (2020), Modeling the effect of information transmission on the drug "
    "dynamic, section 2",
)
