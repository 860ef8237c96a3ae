"""Battista (2009), section 3."""

import jax.numpy as jnp

from sweep import Claim, Record
from sweep._model.found import Found
from sweep._model.types import Truth

from .common import dfe_stable, ours


def branch_leaves_backward(p: Record, found: Found) -> Truth:
    light_exit, heavy_exit = p.alpha1 + p.gamma1 + p.mu + p.delta1, p.gamma2 + p.mu + p.delta2
    z0 = p.alpha1 / heavy_exit
    c = (p.gamma1 + p.gamma2 * z0) / (p.mu + p.delta3 + p.eta)
    relapse = c * (p.sigma1 + p.beta2 * jnp.exp(-p.q * z0) * p.eta / p.mu)
    return relapse > light_exit * (1 + z0 + c * (1 + p.eta / p.mu + p.q * p.sigma2 / heavy_exit))


claims = [
    Claim(
        "sec-3.2.1",
        lambda p, found: p.mu + p.delta3 > p.eta,
        dfe_stable,
        description="If mu + delta3 > eta, the DFE is stable",
    ),
    Claim(
        "eq-20",
        lambda p, found: p.mu + p.delta3 < p.eta,
        lambda p, found: (found.n_endemic > 0) & ~found.dfe_stable,
        description="If mu + delta3 < eta, there is an endemic state and the DFE is unstable",
    ),
    Claim(
        "sec-3.3",
        then=lambda p, found: (found.n_endemic <= 1) & (found.dfe_stable | (found.n_stable_endemic > 0)),
        description="There are at most two equilibria, and one is stable",
    ),
    ours(
        "ours-backward",
        branch_leaves_backward,
        "backward_bifurcation",
        iff=True,
        description="Backward iff relapse outweighs depletion and deterrence along the branch",
    ),
]
