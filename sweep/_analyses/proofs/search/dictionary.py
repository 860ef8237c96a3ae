"""Which terms the linear program may use. Small dictionaries are quick, and give the shorter proofs."""

import itertools
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from jaxtyping import Int
from scipy.sparse.csgraph import connected_components

from . import terms
from .program import THRESHOLDS
from .scaled import Forms, Monomials, ScaledSystem, codes, distinct


@dataclass(frozen=True)
class Dictionary:
    """Each has Volterra terms in V. In the remainder it has means, and multiples of the constraints."""

    # V may have the square of each state's deviation.
    squares: bool = False
    # Also of sums of states, which the remainder may have too; and products with an absent state.
    sums: bool = False
    # A constraint may raise the degree of the identity, as in Pólya's (1928) theorem.
    raised: bool = False


# In the order in which they are tried.
DICTIONARIES = (
    Dictionary(),
    Dictionary(squares=True, sums=True),
    Dictionary(squares=True, raised=True),
    Dictionary(squares=True, sums=True, raised=True),
)


def columns(system: ScaledSystem, dictionary: Dictionary) -> list[terms.MonomialColumns]:
    """V's terms come first. A remainder term is offered only if it fits the monomials that those produce."""
    blocks, singles = [terms.volterra_terms(system)], system.eye[: system.states].astype(float)
    if dictionary.sums:
        pairs = _sums(system, list(itertools.combinations(range(system.states), 2)))
        totals = _sums(system, _totals(system))
        blocks += [terms.quadratic_terms(system, forms) for forms in (singles, pairs, totals)]
        blocks.append(terms.product_terms(system))
    elif dictionary.squares:
        blocks.append(terms.quadratic_terms(system, singles))
    support = _support(blocks)
    for index in range(len(system.constraints)):
        blocks.append(
            terms.vanishing_terms(system, index, _factors(system, index, support, dictionary.raised))
        )
    if len(support := _support(blocks)) > THRESHOLDS.most_rows:
        return blocks
    blocks.append(
        terms.mean_terms(system, _with_midpoints(support.tobytes(), tuple(system.present.tolist())))
    )
    if dictionary.sums:
        blocks += [_fitting_squares(system, forms, support) for forms in (pairs, totals)]
    return blocks


def _support(blocks: list[terms.MonomialColumns]) -> Monomials:
    monomials = np.vstack([block.support for block in blocks])
    return distinct(np.vstack([monomials, np.zeros(monomials.shape[1], int)]))


def _sums(system: ScaledSystem, groups: list[tuple[int, ...]]) -> Forms:
    forms = np.zeros((len(groups), system.size))
    for form, group in zip(forms, groups, strict=True):
        form[list(group)] = system.mass[list(group)]
    return forms


def _totals(system: ScaledSystem) -> list[tuple[int, ...]]:
    """Groups whose total changes linearly, as when infection only moves people within them."""
    rates, everyone = system.rates, set(range(system.states))
    flows = rates.coefficients[: system.states] * system.mass[:, None]
    nonlinear = flows[:, abs(rates.monomials).sum(axis=1) > 1]
    is_linear = abs(rates.monomials).sum(axis=1) == 1
    feeds = (flows[:, is_linear] > 0) @ (rates.monomials[is_linear, : system.states] == 1)
    shares_a_flow = (nonlinear != 0) @ (nonlinear != 0).T
    groups = [everyone, *(everyone - {state} for state in everyone)]
    for links in (shares_a_flow, shares_a_flow | feeds):
        count, labels = connected_components(links, directed=False)
        for group in (set(np.flatnonzero(labels == label).tolist()) for label in range(count)):
            groups += [group, *(group | {state} for state in everyone - group)]
    return [
        group
        for group in sorted({tuple(sorted(group)) for group in groups if len(group) > 2})
        if list(group) not in system.simplices
        and (
            abs((part := nonlinear[list(group)]).sum(axis=0)) <= THRESHOLDS.rounding * abs(part).sum(axis=0)
        ).all()
    ]


def _factors(system: ScaledSystem, index: int, support: Monomials, raised: bool) -> Monomials:
    """The monomials that take a term of a constraint into the support, with no new pole in a state."""
    parts = system.constraints[index].monomials
    if not raised and index < len(system.simplices):
        parts = parts[parts.any(axis=1)]
    quotients = support[:, None] - parts
    return distinct(quotients[((quotients >= 0) | (parts == 0))[..., : system.states].all(axis=2)])


@lru_cache(maxsize=32)
def _with_midpoints(packed: bytes, present: tuple[bool, ...]) -> Int[np.ndarray, "pair 2 variable"]:
    """The pairs whose geometric mean is in the support. They are the same at most points of a map."""
    support = np.frombuffer(packed, int).reshape(-1, len(present))
    support = support[np.argsort(-support.sum(axis=1), kind="stable")]
    code, vanishes = codes(support), np.asarray(support[:, ~np.array(present)].any(axis=1))
    first, second = np.triu_indices(len(support), 1)
    fits = np.isin(code[first] + code[second], 2 * code[code != 0]) & (vanishes[first] == vanishes[second])
    return np.stack([support[first[fits]], support[second[fits]]], axis=1)


def _fitting_squares(system: ScaledSystem, forms: Forms, support: Monomials) -> terms.MonomialColumns:
    plain, code = terms.square_terms(system, forms, np.zeros(forms.shape, int)), codes(support)
    fits = np.isin(code[:, None, None] + codes(plain.monomials), code) | (plain.values == 0)
    factor, form = np.nonzero(fits.all(axis=2))
    return terms.square_terms(system, forms[form], support[factor])
