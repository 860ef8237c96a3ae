"""Susceptibles (s1), those whom information has made cautious (s2), users (u) and the treated (tau)."""

from functools import partial

from jax import Array

import sweep
from sweep.models.claims.information_treatment import claims

rate = partial(sweep.Parameter, allowed="nonnegative", typical=(1e-3, 10))


def rhs(t: Array, y: sweep.Record, p: sweep.Record) -> dict[str, Array]:
    s1, s2, u, tau = y
    initiation = p.beta * s1 * u
    relapse = p.delta2 * tau * u
    informed = (p.alpha_s * u + p.alpha_l * u / (u + p.k)) * s1
    return {
        "s1": p.mu * (1 - s1) - informed - initiation + p.d * s2 + p.nu * u,
        "s2": informed - (p.d + p.mu) * s2,
        "u": initiation + relapse - (p.nu + p.mu + p.delta1) * u,
        "tau": p.delta1 * u - relapse - p.mu * tau,
    }


model = sweep.Model(
    rhs,
    states=("s1", "s2", "u", "tau"),
    infected=("u",),
    parameters={
        "mu": rate(0.01, "birth and natural death rate", label=r"$\mu$", allowed="positive"),
        "beta": rate(0.3333, "contact rate", label=r"$\beta$"),
        "nu": rate(0.01, "recovery rate", label=r"$\nu$"),
        "alpha_s": rate(0.9, "rate of learning from contact with users", label=r"$\alpha_s$"),
        "alpha_l": rate(0.1, "highest rate of learning from campaigns", label=r"$\alpha_l$"),
        "k": rate(0.01, "prevalence at which campaigns are half as strong", label="$k$", allowed="positive"),
        "d": rate(0.9, "rate at which caution fades", label="$d$"),
        "delta1": rate(0.5, "rate of entering treatment", label=r"$\delta_1$"),
        "delta2": rate(0.9, "relapse rate, by contact with users", label=r"$\delta_2$"),
    },
    new_infections=lambda t, y, p: {"u": p.beta * y.s1 * y.u},
    claims=claims(rhs),
    contact_rate="beta",
    name="information_treatment",
    description="Drug use with information, treatment and relapse",
    source="Memarbashi and Sorouri (2020), Modeling the effect of information transmission on the drug "
    "dynamic, section 3",
)
