"""Catch a model that would give wrong maps, before any work, by trying it at the experiment's points."""

import numpy as np

from .._spec.blame import refuse
from .._spec.domain import Box
from .._spec.starts import onto_domain
from .toolkit import Toolkit

_TRIALS = 64
# Of the sum of the rates' sizes. Rounding leaves about 1e-16.
_IMBALANCE = 1e-9


def require_mappable(kit: Toolkit, values: np.ndarray) -> None:
    equations = kit.system.equations
    if equations.uses_time:
        raise refuse(
            equations.model.rhs,
            "The model depends on t, so it has no equilibria and no regimes to map. "
            "Use sweep.simulate for it, or replace the forcing by its mean.",
        )
    trials = max(_TRIALS, 2 * len(equations.labels), values.shape[1])
    values = values[:, np.arange(trials) % values.shape[1]]
    uniform = np.random.default_rng(0).uniform(0.01, 1, (len(equations.labels), trials))
    states = onto_domain(equations, uniform, uniform)
    with np.errstate(all="ignore"):
        points, scale, guess = kit.basics(values)
        _require_positive_scales(kit, scale)
        rates = kit.rates(states, values)
        _require_conserved(kit, rates, points.pace)
        _require_no_hidden_total(kit, rates * scale, scale)
        _require_invariant_face(
            kit, onto_domain(equations, uniform, uniform * ~equations.infected[:, None]), values
        )
        if equations.model.dfe is not None:
            _require_at_rest(kit, guess, values, points.pace)


def _require_positive_scales(kit: Toolkit, scale: np.ndarray) -> None:
    equations = kit.system.equations
    for part in equations.model.domain:
        least = scale[np.concatenate([equations.rows[name] for name in part.states])].min()
        if not isinstance(part, Box) and callable(part.total) and not least > 0:
            raise refuse(
                part.total, f"The total of {', '.join(part.states)} is {least:g}, but must be positive."
            )


def _require_conserved(kit: Toolkit, rates: np.ndarray, pace: np.ndarray) -> None:
    equations = kit.system.equations
    for rows in equations.simplices:
        drift, size = abs(rates[rows].sum(axis=0)), abs(rates[rows]).sum(axis=0) + 1e-4 * pace
        if (drift > (1e-5 if equations.has_float32 else _IMBALANCE) * size).any():
            raise refuse(
                equations.model.rhs,
                f"The rates of {_listed(kit, rows)} do not sum to zero, so the total is not conserved. "
                "Look for a flow that leaves one state and enters none. If the states are head counts, give "
                "domain=sweep.Simplex(..., total=...); if the total does vary, domain=sweep.Box(...).",
            )


def _require_no_hidden_total(kit: Toolkit, rates: np.ndarray, scale: np.ndarray) -> None:
    """With an undeclared total, each start would have equilibria of its own."""
    equations, kept = kit.system.equations, kit.system.kept
    usable = np.isfinite(rates).all(axis=0) & rates.any(axis=0)
    if usable.sum() < 2 * len(kept):
        return
    flows = rates[kept][:, usable] / abs(rates[:, usable] / scale[:, usable]).max(axis=0)
    size = abs(flows).max(axis=1)
    # A state that never moves here, such as the vaccinated with no vaccination, may do so at other points.
    moving = np.flatnonzero(size > 0)
    weights, strengths, _ = np.linalg.svd(flows[moving] / size[moving, None], full_matrices=False)
    hidden = weights[:, strengths < 1e-12 * strengths[0]]
    # A constant difference, as between the recovered and the dead of an epidemic, is no total.
    totals = [row for row in hidden @ hidden.T if row.max() > 1e-6 and row.min() > -1e-9]
    if not totals:
        return
    rows = kept[moving[max(totals, key=np.max) > 1e-9]]
    names = tuple(name for name, own in equations.rows.items() if np.isin(own, rows).any())
    by_element = len(rows) < sum(len(equations.rows[name]) for name in names)
    total = "<an array with each group's total>" if by_element else "<their sum>"
    raise refuse(
        equations.model.rhs,
        f"The model conserves the total of {_listed(kit, rows)}, but its domain does not say so, and "
        "each start would have equilibria of its own. Put them in the domain as "
        f"sweep.Simplex({names!r}, total={total}).",
    )


def _require_invariant_face(kit: Toolkit, states: np.ndarray, values: np.ndarray) -> None:
    equations = kit.system.equations
    rates = kit.rates(np.where(equations.infected[:, None], 0, states), values)
    for name in equations.model.infected:
        if (abs(rates[equations.rows[name]]) > 0).any():
            raise refuse(
                equations.model.rhs,
                f"{name!r} changes when no one is infected, so there is no disease-free state. Remove the "
                "term that imports infection, or add the state that feeds it to `infected`.",
                name,
            )


def _require_at_rest(kit: Toolkit, dfe: np.ndarray, values: np.ndarray, pace: np.ndarray) -> None:
    equations, state = kit.system.equations, kit.system.expand(dfe)
    moving = abs(kit.rates(state, values)) > 1e-7 * pace * (1 + abs(state))
    if moving.any() and equations.model.dfe is not None:
        names = _listed(kit, np.flatnonzero(moving.any(axis=1)))
        raise refuse(
            equations.model.dfe, f"`dfe` is no equilibrium: {names} would change. Mend it, or leave it out."
        )


def _listed(kit: Toolkit, rows: np.ndarray) -> str:
    labels = [kit.system.equations.labels[row] for row in rows]
    return ", ".join(labels if len(labels) <= 8 else [*labels[:6], "...", labels[-1]])
