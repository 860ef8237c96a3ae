"""Light users (l) recruit, and heavy users (h) deter.

The others have never used (s1), are in treatment (u) or have finished it (s2). This is the paper's
system (11)-(15), which conserves the population. Its reduced form (16)-(19) does not.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array

import sweep
from sweep.models.claims.light_heavy import claims

rate = partial(sweep.Parameter, allowed="nonnegative", typical=(1e-3, 10))


def influence(l: Array, h: Array, q: Array) -> Array:
    """l exp(-q h / l), which tends to 0 with l."""
    felt = (l > 0) & (q * h < 700 * l)
    # The inner `where` keeps the derivatives finite at l = 0.
    return jnp.where(felt, l * jnp.exp(-q * h / jnp.where(felt, l, 1)), 0)


def rhs(t: Array, y: sweep.Record, p: sweep.Record) -> dict[str, Array]:
    s1, l, h, u, s2 = y
    pull = influence(l, h, p.q)
    return {
        "s1": p.mu * (1 - s1) + p.delta1 * l + p.delta2 * h + p.delta3 * u - p.beta1 * s1 * pull,
        "l": (p.beta1 * s1 + p.beta2 * s2) * pull + p.sigma1 * l * u - light_exit(p) * l,
        "h": p.alpha1 * l + p.sigma2 * l * u - heavy_exit(p) * h,
        "u": p.gamma1 * l + p.gamma2 * h - (p.sigma1 + p.sigma2) * l * u - (p.mu + p.delta3 + p.eta) * u,
        "s2": p.eta * u - p.mu * s2 - p.beta2 * s2 * pull,
    }


def light_exit(p: sweep.Record) -> Array:
    return p.alpha1 + p.gamma1 + p.mu + p.delta1


def heavy_exit(p: sweep.Record) -> Array:
    return p.gamma2 + p.mu + p.delta2


def r0(p: sweep.Record) -> Array:
    """The DFE has no Jacobian, so this is taken on the ray h / l where h is steady."""
    return p.beta1 * jnp.exp(-p.q * p.alpha1 / heavy_exit(p)) / light_exit(p)


model = sweep.Model(
    rhs,
    states=("s1", "l", "h", "u", "s2"),
    infected=("l", "h"),
    parameters={
        "beta1": rate(1.0, "contact rate of those who have never used", label=r"$\beta_1$"),
        "beta2": rate(5.0, "contact rate of former users", label=r"$\beta_2$"),
        "q": rate(0.5, "deterrence by heavy users", label="$q$"),
        "mu": rate(0.1, "birth and natural death rate", label=r"$\mu$", allowed="positive"),
        "alpha1": rate(0.1, "rate from light to heavy use", label=r"$\alpha_1$"),
        "gamma1": rate(1.0, "treatment rate of light users", label=r"$\gamma_1$"),
        "gamma2": rate(2.0, "treatment rate of heavy users", label=r"$\gamma_2$"),
        "delta1": rate(0.1, "extra removal rate of light users", label=r"$\delta_1$"),
        "delta2": rate(0.05, "extra removal rate of heavy users", label=r"$\delta_2$"),
        "delta3": rate(0.1, "extra removal rate in treatment", label=r"$\delta_3$"),
        "sigma1": rate(0.05, "relapse rate into light use", label=r"$\sigma_1$"),
        "sigma2": rate(2.0, "relapse rate into heavy use", label=r"$\sigma_2$"),
        "eta": rate(5.0, "rate of finishing treatment", label=r"$\eta$"),
    },
    r0=r0,
    claims=claims,
    contact_rate="beta1",
    name="light_heavy",
    description="Light users recruit and heavy users deter",
    source="Battista (2009), section 3",
)
