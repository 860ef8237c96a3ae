"""SIS with vaccination (Kribs-Zaleta and Velasco-Hernandez, 2000) as a user's files, with its closed form."""

import numpy as np
import xarray as xr

MU, C, THETA, SIGMA = 0.01, 1.0, 0.02, 0.1

_HELPER = """
def force(beta, infected):
    return beta * infected
"""
_MODEL = f"""
import sweep
import vaccination_helper

def rhs(t, y, p):
    force = vaccination_helper.force(p.beta, y.I)
    return {{
        "S": p.mu - force * y.S - (p.mu + p.phi) * y.S + p.c * y.I + p.theta * y.V,
        "I": force * (y.S + p.sigma * y.V) - (p.mu + p.c) * y.I,
        "V": p.phi * y.S - p.sigma * force * y.V - (p.mu + p.theta) * y.V,
    }}

model = sweep.Model(
    rhs,
    states=("S", "I", "V"),
    infected=("I",),
    parameters={{"beta": 3.0, "phi": 0.2, "mu": {MU}, "c": {C}, "theta": {THETA}, "sigma": {SIGMA}}},
    new_infections=lambda t, y, p: {{"I": p.beta * y.I * (y.S + p.sigma * y.V)}},
    claims=[sweep.Claim("threshold", when=lambda p, found: found.r0 < 1, then="dfe_globally_stable")],
)
"""


def write_model(folder):
    (folder / "vaccination_helper.py").write_text(_HELPER)
    (folder / "sisv.py").write_text(_MODEL)
    return folder / "sisv.py"


def write_experiment(folder, points, more=""):
    write_model(folder)
    (folder / "plane.toml").write_text(
        f'model = "sisv.py"\n[grid]\nbeta = {{ from = 0.5, to = 8, points = {points} }}\n'
        f"phi = {{ from = 0.05, to = 0.5, points = {points} }}\n{more}"
    )
    return folder / "plane.toml"


def r0(beta, phi):
    return beta / (MU + C) * (MU + THETA + SIGMA * phi) / (MU + THETA + phi)


def prevalence(beta, phi):
    """The larger positive root of the equilibrium's quadratic, or 0."""
    a = SIGMA * beta**2
    b = beta * (MU + THETA + SIGMA * (phi + MU + C - beta))
    c = (MU + C) * (MU + THETA + phi) * (1 - r0(beta, phi))
    root = (-b + np.sqrt(np.maximum(b**2 - 4 * a * c, 0))) / (2 * a)
    return xr.where((b**2 > 4 * a * c) & (root > 0), root, 0)


def regime(beta, phi):
    return xr.where(r0(beta, phi) > 1, 2, xr.where(prevalence(beta, phi) > 0, 3, 1))
