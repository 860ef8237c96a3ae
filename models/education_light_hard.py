"""Susceptibles before (s_ne) and after (s_e) education, light (l) and hard (h) users, the treated (r)."""

from functools import partial

from jax import Array

import sweep
from sweep.models.claims.education_light_hard import claims

rate = partial(sweep.Parameter, allowed="nonnegative", typical=(1e-3, 10))


def force(y: sweep.Record, p: sweep.Record) -> Array:
    return p.beta * (y.l + p.eta * y.h)


def rhs(t: Array, y: sweep.Record, p: sweep.Record) -> dict[str, Array]:
    s_ne, s_e, l, h, r = y
    initiation = p.theta * force(y, p) * s_e
    relapse = p.delta * force(y, p) * r
    return {
        "s_ne": p.mu + p.alpha * h - (p.epsilon + p.mu) * s_ne,
        "s_e": p.epsilon * s_ne - initiation - p.mu * s_e,
        "l": initiation + relapse - (p.nu1 + p.mu) * l,
        "h": p.nu1 * l - (p.nu2 + p.mu + p.alpha) * h,
        "r": p.nu2 * h - relapse - p.mu * r,
    }


model = sweep.Model(
    rhs,
    states=("s_ne", "s_e", "l", "h", "r"),
    infected=("l", "h"),
    parameters={
        "mu": rate(0.1, "birth and natural death rate", label=r"$\mu$", allowed="positive"),
        "epsilon": rate(1.0, "rate of entering education", label=r"$\epsilon$"),
        "alpha": rate(0.1, "drug-related death rate", label=r"$\alpha$"),
        "beta": rate(0.8, "contact rate", label=r"$\beta$"),
        "theta": rate(1.0, "susceptibility of the educated", label=r"$\theta$"),
        "eta": rate(0.5, "influence of hard users, relative to light", label=r"$\eta$"),
        "delta": rate(5.0, "susceptibility to relapse", label=r"$\delta$"),
        "nu1": rate(1.0, "rate from light to hard use", label=r"$\nu_1$"),
        "nu2": rate(1.0, "rate of entering treatment", label=r"$\nu_2$"),
    },
    new_infections=lambda t, y, p: {"l": p.theta * force(y, p) * y.s_e},
    claims=claims(rhs),
    contact_rate="beta",
    name="education_light_hard",
    description="Light and hard drug use with education and relapse",
    source="Memarbashi and Pourhosseini (2019), Effect of educational programs on illicit drug epidemics",
)
