"""Textbook models whose global stability has a published proof, each with its R0 worked out by hand."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

import sweep


@dataclass(frozen=True)
class Textbook:
    model: sweep.Model
    r0: Callable


def _open(rhs, states, infected, parameters, **more):
    """With births and deaths, so that the states may take any positive values."""
    return sweep.Model(
        rhs, states, infected, parameters, domain=sweep.Box(**dict.fromkeys(states, (0, 10))), **more
    )


def _seir(t, y, p):
    """Korobeinikov (2004), with deaths from the disease."""
    infection = p.beta * y.S * y.I
    return (
        p.births - infection - p.mu * y.S,
        infection - (p.sigma + p.mu) * y.E,
        p.sigma * y.E - (p.gamma + p.alpha + p.mu) * y.I,
        p.gamma * y.I - p.mu * y.R,
    )


def _seir_in_shares(t, y, p):
    infection = p.beta * y.S * y.I / (y.S + y.E + y.I + y.R)
    return (
        p.mu * (1 - y.S) - infection,
        infection - (p.sigma + p.mu) * y.E,
        p.sigma * y.E - (p.gamma + p.mu) * y.I,
        p.gamma * y.I - p.mu * y.R,
    )


def _sirs(t, y, p):
    """O'Regan, Kelly, Korobeinikov, O'Callaghan and Pokrovskii (2010)."""
    infection = p.beta * y.S * y.I
    return (
        p.mu * (1 - y.S) - infection + p.omega * y.R,
        infection - (p.gamma + p.mu) * y.I,
        p.gamma * y.I - (p.omega + p.mu) * y.R,
    )


def _sirs_with_deaths(t, y, p):
    """Vargas-De-León (2011)."""
    infection = p.beta * y.S * y.I
    return (
        p.births - p.mu * y.S - infection + p.omega * y.R,
        infection - (p.gamma + p.alpha + p.mu) * y.I,
        p.gamma * y.I - (p.omega + p.mu) * y.R,
    )


def _sis_standard(t, y, p):
    """Vargas-De-León (2011)."""
    infection = p.beta * y.S * y.I / (y.S + y.I)
    return p.births - p.mu * y.S - infection + p.gamma * y.I, infection - (p.gamma + p.alpha + p.mu) * y.I


def _saturating(t, y, p):
    """Korobeinikov and Maini (2005)."""
    infection = p.beta * y.S * y.I / (1 + p.a * y.I)
    return (
        p.births - infection - p.mu * y.S,
        infection - (p.sigma + p.mu) * y.E,
        p.sigma * y.E - (p.gamma + p.mu) * y.I,
    )


STAGES = 10


def _staged(t, y, p):
    """Guo and Li (2006). With the susceptible and the recovered, twelve states."""
    infection = p.beta * y.S * jnp.sum(y.I / np.arange(1, STAGES + 1))
    entering = jnp.concatenate([infection[None], p.gamma * y.I[:-1]])
    return p.mu * (1 - y.S) - infection, entering - (p.gamma + p.mu) * y.I, p.gamma * y.I[-1] - p.mu * y.R


def _ross_macdonald(t, y, p):
    """Lajmanovich and Yorke (1976)."""
    hosts, vectors = p.beta * y.Sh * y.Iv - p.gamma * y.Ih, p.bite * y.Sv * y.Ih - p.nu * y.Iv
    return -hosts, hosts, -vectors, vectors


def _dengue(t, y, p):
    """Tewa, Dimi and Bowong (2009), with a latent stage in the vector."""
    hosts, vectors = p.beta * y.Sh * y.Iv, p.bite * y.Sv * y.Ih
    return (
        p.mu * (1 - y.Sh) - hosts,
        hosts - (p.gamma + p.mu) * y.Ih,
        p.gamma * y.Ih - p.mu * y.Rh,
        p.births - vectors - p.nu * y.Sv,
        vectors - (p.sigma + p.nu) * y.Ev,
        p.sigma * y.Ev - p.nu * y.Iv,
    )


CONTACTS = np.array([[1.0, 0.4, 0.1], [0.3, 2.0, 0.2], [0.1, 0.5, 0.7]])


def _groups(t, y, p):
    """Guo, Li and Shuai (2008)."""
    infection = p.beta * y.S * (CONTACTS @ y.I)
    return (
        p.births - infection - p.mu * y.S,
        infection - (p.sigma + p.mu) * y.E,
        p.sigma * y.E - (p.gamma + p.mu) * y.I,
        p.gamma * y.I - p.mu * y.R,
    )


def _rates(names):
    return dict.fromkeys(names.split(), 0.5) | {"beta": 4.0}


def _latent(p):
    return p.beta * p.sigma / (p.sigma + p.mu)


TEXTBOOK = {
    "seir": Textbook(
        _open(_seir, list("SEIR"), ["E", "I"], _rates("births mu sigma gamma alpha")),
        lambda p: _latent(p) * p.births / p.mu / (p.gamma + p.alpha + p.mu),
    ),
    "seir_in_shares": Textbook(
        sweep.Model(_seir_in_shares, list("SEIR"), ["E", "I"], _rates("mu sigma gamma")),
        lambda p: _latent(p) / (p.gamma + p.mu),
    ),
    "sirs": Textbook(
        sweep.Model(_sirs, list("SIR"), ["I"], _rates("mu gamma omega")), lambda p: p.beta / (p.gamma + p.mu)
    ),
    "sirs_with_deaths": Textbook(
        _open(_sirs_with_deaths, list("SIR"), ["I"], _rates("births mu gamma alpha omega")),
        lambda p: p.beta * p.births / p.mu / (p.gamma + p.alpha + p.mu),
    ),
    "sis_standard": Textbook(
        _open(_sis_standard, list("SI"), ["I"], _rates("births mu gamma alpha")),
        lambda p: p.beta / (p.gamma + p.alpha + p.mu),
    ),
    "saturating": Textbook(
        _open(_saturating, list("SEI"), ["E", "I"], _rates("births mu sigma gamma a")),
        lambda p: _latent(p) * p.births / p.mu / (p.gamma + p.mu),
    ),
    "staged": Textbook(
        sweep.Model(_staged, {"S": None, "I": STAGES, "R": None}, ["I"], _rates("mu gamma")),
        lambda p: sum(p.beta / k * p.gamma ** (k - 1) / (p.gamma + p.mu) ** k for k in range(1, STAGES + 1)),
    ),
    "ross_macdonald": Textbook(
        sweep.Model(
            _ross_macdonald,
            ["Sh", "Ih", "Sv", "Iv"],
            ["Ih", "Iv"],
            _rates("gamma bite nu"),
            domain=[sweep.Simplex(["Sh", "Ih"]), sweep.Simplex(["Sv", "Iv"])],
        ),
        lambda p: (p.beta * p.bite / p.gamma / p.nu) ** 0.5,
    ),
    "dengue": Textbook(
        sweep.Model(
            _dengue,
            ["Sh", "Ih", "Rh", "Sv", "Ev", "Iv"],
            ["Ih", "Ev", "Iv"],
            _rates("mu gamma births bite nu sigma"),
            domain=[sweep.Simplex(["Sh", "Ih", "Rh"]), sweep.Box(Sv=(0, 10), Ev=(0, 10), Iv=(0, 10))],
        ),
        lambda p: (p.beta * p.bite * p.births * p.sigma / (p.sigma + p.nu) / (p.gamma + p.mu)) ** 0.5 / p.nu,
    ),
    "groups": Textbook(
        _open(_groups, dict.fromkeys("SEIR", 3), ["E", "I"], _rates("births mu sigma gamma")),
        lambda p: _latent(p) * p.births / p.mu / (p.gamma + p.mu) * max(abs(np.linalg.eigvals(CONTACTS))),
    ),
}
