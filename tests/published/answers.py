"""From a complete list of equilibria to a regime."""

import itertools

import numpy as np


def grid(**axes):
    return dict(zip(axes, np.array(list(itertools.product(*axes.values())), float).T, strict=True))


def growth(rhs, state, p):
    """The leading eigenvalue's real part. The Jacobian is taken by complex steps."""
    stepped = np.array(state, float)[:, None] + 1e-30j * np.eye(len(state))
    return np.linalg.eigvals(np.imag(rhs(0, stepped, p)) / 1e-30).real.max()


def from_equilibria(model, p, free, endemic, margin, cycle_mean=None):
    """None if a growth rate is within `margin` of 0. `cycle_mean()` is asked where nothing is stable."""
    rates = [growth(model.rhs, state, p) for state in (free, *endemic)]
    if min(map(abs, rates)) < margin:
        return None
    infected = np.isin(list(model.states), model.infected)
    levels = [float(np.dot(y, infected)) for y, rate in zip(endemic, rates[1:], strict=True) if rate < 0]
    answer = {"n_endemic": len(endemic), "prevalence": max(levels, default=0.0), "rtol": 1e-4}
    if rates[0] < 0:
        return answer | {"regime": "bistable" if levels else "dfe"}
    if levels:
        return answer | {"regime": "endemic" if len(levels) == 1 else "multi_endemic"}
    return answer | {"regime": "oscillatory", "prevalence": cycle_mean(), "rtol": 1e-2}


def positive_roots(*coefficients):
    roots = np.roots(coefficients)
    return sorted(roots[(roots.imag == 0) & (roots.real > 0)].real)
