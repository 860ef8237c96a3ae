"""Susceptibles before (s_ne) and after (s_e) education, the fully aware (m), users (i), the treated (r)."""

from functools import partial

from jax import Array

import sweep
from sweep.models.claims.heroin_education import claims

rate = partial(sweep.Parameter, allowed="nonnegative", typical=(1e-3, 10))


def rhs(t: Array, y: sweep.Record, p: sweep.Record) -> dict[str, Array]:
    s_ne, s_e, m, i, r = y
    initiation = p.beta * i * s_e
    relapse = p.beta * p.delta1 * i * r
    return {
        "s_ne": p.mu - (p.epsilon + p.mu) * s_ne,
        "s_e": p.epsilon * s_ne - initiation - (p.theta + p.mu) * s_e,
        "m": p.theta * s_e + p.delta2 * r - p.mu * m,
        "i": initiation + relapse - (p.nu + p.mu) * i,
        "r": p.nu * i - relapse - (p.delta2 + p.mu) * r,
    }


model = sweep.Model(
    rhs,
    states=("s_ne", "s_e", "m", "i", "r"),
    infected=("i",),
    parameters={
        "mu": rate(0.1, "birth and natural death rate", label=r"$\mu$", allowed="positive"),
        "epsilon": rate(1.0, "rate of entering education", label=r"$\epsilon$"),
        "beta": rate(2.0, "contact rate", label=r"$\beta$"),
        "theta": rate(0.1, "rate at which the educated become fully aware", label=r"$\theta$"),
        "delta1": rate(10.0, "relapse, as a multiple of the contact rate", label=r"$\delta_1$"),
        "delta2": rate(0.1, "rate at which the treated become fully aware", label=r"$\delta_2$"),
        "nu": rate(1.0, "rate of entering treatment", label=r"$\nu$"),
    },
    new_infections=lambda t, y, p: {"i": p.beta * y.i * y.s_e},
    claims=claims(rhs),
    contact_rate="beta",
    name="heroin_education",
    description="Heroin use with education, treatment and relapse",
    source="Memarbashi and Pourhossieni (2019), Global dynamic of a heroin epidemic model",
)
