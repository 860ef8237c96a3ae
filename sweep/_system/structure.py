"""How a model's infected states feed one another, found by trying it at many states and parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._numerics import linalg
from .._spec.parameter import allowed_range
from .system import System, take_rows

_TRIALS = 256
# Stands in for zero infected, where a model may divide by them.
NEXT_TO_NONE = 1e-40


@dataclass(frozen=True)
class Structure:
    """Each matrix has a row and a column per state of the system, and is False for uninfected ones."""

    # upstream[i, j]: j is i, or people in j lead in the end to people in i.
    upstream: np.ndarray
    # linked[i, j]: a chain of such links, in either direction, joins them.
    linked: np.ndarray
    # A row per set of states that feed one another and can grow by themselves: those of them in which
    # new infections arrive.
    strains: np.ndarray
    # Whether the DFE has a Jacobian.
    smooth: bool
    # Linear rates among the uninfected leave one DFE, or one line of them.
    linear_without_infected: bool

    @property
    def mutual(self) -> np.ndarray:
        return self.upstream & self.upstream.T

    def describe(self) -> str:
        return f"{np.packbits(self.upstream).tobytes().hex()}/{self.smooth}"


def find_structure(system: System, rates: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Structure:
    """`rates(state, values)` is the system's right-hand side, on the host."""
    random = np.random.default_rng(0)
    values = _generic_values(system, random)
    infected = system.infected[:, None]
    inside = system.centre()[:, None] * random.uniform(0.05, 1, (system.size, _TRIALS))
    face = np.where(infected, 0, inside)

    def with_only(rows: np.ndarray, amount: Any) -> np.ndarray:
        return rates(np.where(rows[:, None], amount, face + infected * 1e-100), values)

    feeds = np.diag(system.infected)
    for row in np.flatnonzero(system.infected):
        feeds[:, row] |= system.infected & (abs(with_only(feeds[:, row].copy(), inside)) > 1e-60).any(axis=1)
    upstream = _closure(feeds)
    circles = np.unique((upstream & upstream.T)[system.infected], axis=0)[::-1]
    amounts = inside * 10 ** random.uniform(-3, 0, inside.shape)
    grows = [rows.sum() > 1 or (with_only(rows, amounts)[rows] > 0).any() for rows in circles]
    # A source with no growth in the trials is scanned all the same.
    sources = [(upstream[rows].any(axis=0) == rows).all() for rows in circles]
    a, b = amounts * NEXT_TO_NONE, np.roll(amounts, 1, axis=1) * NEXT_TO_NONE
    one, other, both = (with_only(system.infected, amount)[system.infected] for amount in (a, b, a + b))
    smooth = not (abs(both - one - other) > 1e-5 * (abs(one) + abs(other)) + 1e-70).any()
    elsewhere = rates(np.where(infected, a, face / 2), values)[system.infected]
    receiving = np.zeros_like(system.infected)
    receiving[system.infected] = (abs(elsewhere - one) > 1e-6 * abs(one)).any(axis=1)
    strains = circles[np.logical_or(grows, sources)]
    strains = np.where((strains & receiving).any(axis=1, keepdims=True), strains & receiving, strains)
    pair = face, np.roll(face, 1, axis=1)
    left, right, middle = (rates(x + infected * 1e-100, values) for x in (*pair, sum(pair) / 2))
    bent = abs(left + right - 2 * middle) > 1e-9 * (abs(left) + abs(right)) + 1e-60
    return Structure(upstream, _closure(feeds | feeds.T), strains, smooth, not bent[~system.infected].any())


def over(sets: np.ndarray, combine: Callable[[Any], Any], block: Any, otherwise: float) -> Any:
    """For each row, `combine` of the rows of `block` in its set. Equal sets are computed once."""
    result = jnp.full_like(block, otherwise)
    for members in np.unique(sets[sets.any(axis=1)], axis=0):
        combined = combine(take_rows(block, np.flatnonzero(members)))
        result = jnp.where((sets == members).all(axis=1)[:, None], combined, result)
    return result


def _generic_values(system: System, random: np.random.Generator) -> np.ndarray:
    """Parameters about their defaults, and never zero, so that every term of the model shows."""
    values = np.empty((len(system.equations.names), _TRIALS))
    spread = np.linspace(0.1, 3, _TRIALS)
    for row, name in enumerate(system.equations.names):
        parameter = system.equations.model.parameters[name]
        drawn = (parameter.default or 0.1) * 10 ** (spread * random.uniform(-1, 1, _TRIALS))
        values[row] = np.clip(drawn, *allowed_range(parameter))
    return values


def _closure(links: np.ndarray) -> np.ndarray:
    while ((wider := links.astype(float) @ links > 0) != links).any():
        links = wider
    return links


def tolerance(structure: Structure, rtol: float, atol: float) -> Callable[[Any, Any], Any]:
    """The infected keep four digits however few they are, because a trough's depth sets when it ends."""

    def allowed(before: Any, after: Any) -> Any:
        size = jnp.maximum(jnp.abs(before), jnp.abs(after))
        few = 1e-4 * over(structure.upstream, linalg.total, size, jnp.inf) + jnp.finfo(size.dtype).tiny
        return rtol * size + jnp.minimum(atol, few)

    return allowed
