"""Susceptibles (s), heroin users (u1) and users in treatment (u2)."""

from functools import partial

from jax import Array

import sweep
from sweep.models.claims.white_comiskey import claims

rate = partial(sweep.Parameter, allowed="nonnegative", typical=(1e-3, 10))


def rhs(t: Array, y: sweep.Record, p: sweep.Record) -> dict[str, Array]:
    s, u1, u2 = y
    initiation = p.beta1 * s * u1
    relapse = p.beta3 * u1 * u2
    return {
        "s": p.mu * (1 - s) + p.delta1 * u1 + p.delta2 * u2 - initiation,
        "u1": initiation + relapse - (p.p + p.mu + p.delta1) * u1,
        "u2": p.p * u1 - relapse - (p.mu + p.delta2) * u2,
    }


model = sweep.Model(
    rhs,
    states=("s", "u1", "u2"),
    infected=("u1",),
    parameters={
        "beta1": rate(0.4, "contact rate of susceptibles with users", label=r"$\beta_1$"),
        "beta3": rate(3.0, "relapse rate, by contact with users", label=r"$\beta_3$"),
        "p": rate(0.4, "rate of entering treatment", label="$p$"),
        "mu": rate(0.05, "birth and natural death rate", label=r"$\mu$", allowed="positive"),
        "delta1": rate(0.05, "extra removal rate of users", label=r"$\delta_1$"),
        "delta2": rate(0.05, "extra removal rate in treatment", label=r"$\delta_2$"),
    },
    new_infections=lambda t, y, p: {"u1": p.beta1 * y.s * y.u1},
    claims=claims,
    contact_rate="beta1",
    name="white_comiskey",
    description="Heroin use with treatment and relapse",
    source="Battista (2009), section 2, after White and Comiskey",
)
