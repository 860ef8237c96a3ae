"""Susceptibles (s), users (u), and users in treatment (tau), prison (q1) or counselling (q2)."""

from functools import partial

from jax import Array

import sweep
from sweep.models.claims.prison_counselling import claims

rate = partial(sweep.Parameter, allowed="nonnegative", typical=(1e-3, 10))


def rhs(t: Array, y: sweep.Record, p: sweep.Record) -> dict[str, Array]:
    s, u, tau, q1, q2 = y
    initiation = p.beta1 * s * u
    relapse = p.beta3 * u * tau
    return {
        "s": p.mu * (1 - s) - initiation + p.p1 * q1 + p.p2 * q2,
        "u": initiation + relapse - (p.mu + p.beta2 + p.p3 + p.p4) * u,
        "tau": p.beta2 * u + p.p5 * q1 + p.p6 * q2 - relapse - p.mu * tau,
        "q1": p.p3 * u - (p.mu + p.p1 + p.p5) * q1,
        "q2": p.p4 * u - (p.mu + p.p2 + p.p6) * q2,
    }


model = sweep.Model(
    rhs,
    states=("s", "u", "tau", "q1", "q2"),
    infected=("u",),
    parameters={
        "mu": rate(0.1, "birth and natural death rate", label=r"$\mu$", allowed="positive"),
        "beta1": rate(2.0, "contact rate of susceptibles with users", label=r"$\beta_1$"),
        "beta2": rate(0.1, "rate of entering treatment", label=r"$\beta_2$"),
        "beta3": rate(6.0, "relapse rate, by contact with users", label=r"$\beta_3$"),
        "p1": rate(0.1, "rate from prison to susceptible", label="$p_1$"),
        "p2": rate(5.0, "rate from counselling to susceptible", label="$p_2$"),
        "p3": rate(2.0, "rate of imprisonment", label="$p_3$"),
        "p4": rate(0.1, "rate of entering counselling", label="$p_4$"),
        "p5": rate(1.0, "rate from prison to treatment", label="$p_5$"),
        "p6": rate(0.1, "rate from counselling to treatment", label="$p_6$"),
    },
    new_infections=lambda t, y, p: {"u": p.beta1 * y.s * y.u},
    claims=claims(rhs),
    contact_rate="beta1",
    name="prison_counselling",
    description="Drug use with prison, counselling and treatment",
    source="Memarbashi and Ebadi (2022), An epidemic model for drug addiction",
)
