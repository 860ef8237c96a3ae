"""HIV within a host after treatment stops (Conway & Perelson 2015), per mL and day, with its equilibria."""

from types import SimpleNamespace

import numpy as np
from numpy.polynomial import Polynomial

import sweep

RATES = {
    "supply": 1e4,
    "turnover": 0.01,
    "beta": 1.5e-8,
    "latent_share": 1e-6,
    "activation": 1e-3,
    "latent_loss": 5e-4,  # activation and death, less proliferation
    "delta": 1.0,
    "m": 0.42,
    "burst": 2000.0,
    "clearance": 23.0,
    "effector_supply": 1.0,
    "expansion": 1.0,
    "K_expansion": 0.1,
    "exhaustion": 2.0,
    "K_exhaustion": 5.0,
    "effector_loss": 2.0,
}


def rhs(t, y, p):
    target, latent, productive, virus, effector = y
    incidence = p.beta * target * virus
    stimulus = p.expansion / (p.K_expansion + productive) - p.exhaustion / (p.K_exhaustion + productive)
    return (
        p.supply - incidence - p.turnover * target,
        p.latent_share * incidence - p.latent_loss * latent,
        (1 - p.latent_share) * incidence + p.activation * latent - (p.delta + p.m * effector) * productive,
        p.burst * productive - p.clearance * virus,
        p.effector_supply + effector * (stimulus * productive - p.effector_loss),
    )


box = sweep.Box(T=(0, 1e6), L=(0, 100), I=(0, 1e4), V=(0, 1e6), E=(0, 2))
model = sweep.Model(rhs, ("T", "L", "I", "V", "E"), infected=("L", "I", "V"), parameters=RATES, domain=box)


def equilibria(m):
    """The disease-free state, then the endemic ones by rising I, which are the roots of a cubic."""
    p, I = SimpleNamespace(**RATES), Polynomial([0, 1])
    infectivity = p.beta * p.burst / p.clearance
    gain = (1 + p.latent_share * (p.activation / p.latent_loss - 1)) * infectivity * p.supply
    rising, tiring = p.K_expansion + I, p.K_exhaustion + I
    # At rest T = supply / depletion and E = effector_supply * rising * tiring / decline.
    depletion = p.turnover + infectivity * I
    decline = p.effector_loss * rising * tiring + I * (p.exhaustion * rising - p.expansion * tiring)
    cubic = (gain - p.delta * depletion) * decline - m * p.effector_supply * rising * tiring * depletion
    states = []
    for level in [0.0, *(root.real for root in cubic.roots() if root.imag == 0 and root.real > 0)]:
        target = p.supply / depletion(level)
        latent = p.latent_share * infectivity * level * target / p.latent_loss
        effector = p.effector_supply * (rising * tiring)(level) / decline(level)
        states.append(np.array([target, latent, level, p.burst * level / p.clearance, effector]))
    return states
