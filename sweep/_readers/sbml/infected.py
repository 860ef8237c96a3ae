"""A guess at a network's infected states, from their names and from how they feed one another."""

import re

import numpy as np
from jaxtyping import Bool
from scipy.sparse.csgraph import shortest_path

from .domain import evaluate_rows
from .network import Network, NetworkFormulas

StateMask = Bool[np.ndarray, " state"]

_SOUNDS_INFECTED = re.compile(
    r"infec|expos|laten|incubat|sympto|virus|viral|virion|carrier|hospital|(?-i:^[EIA](\d|_|[a-z]?$))", re.I
)
_SOUNDS_HEALTHY = re.compile(r"(un|non).?infec|suscep|recover|cumul|total|dead|death", re.I)
# Stands for zero, so that S I / N has a value where N is 0. The infected get its square.
_ABSENT = 1e-70
_FEW = 1e-30


def likely_infected(network: Network) -> list[str]:
    """Of the states that can stay zero, those that multiply, sound infected, or lead to one that does."""
    states, start = list(network.rates), network.start()
    if not states:
        return []
    present = _with_products(network, np.zeros(len(states), bool))
    named = _named(network) & ~present
    infected = _infected(network, present, named)
    # Hosts outnumber the infected at the start, so they come first.
    for row in np.argsort(-start, kind="stable"):
        if start[row] > 0 and not present[row] and not infected[row]:
            more = _with_products(network, present | (np.arange(len(states)) == row))
            if not (more & infected).any():
                present, infected = more, _infected(network, more, named)
    return [states[row] for row in np.flatnonzero(infected if infected.any() else _named(network))]


def _named(network: Network) -> StateMask:
    return np.array([_sounds_infected(state, network.names.get(state, "")) for state in network.rates])


def _sounds_infected(*names: str) -> bool:
    return any(map(_SOUNDS_INFECTED.search, names)) and not any(map(_SOUNDS_HEALTHY.search, names))


def _state(network: Network, present: StateMask) -> np.ndarray:
    start = network.start()
    return np.where(present, np.where(start > 0, start, 1), _ABSENT ** (1 + _named(network)))[:, None]


def _rates(network: Network, states: np.ndarray) -> np.ndarray:
    return evaluate_rows(NetworkFormulas(network, network.rates), 0.0, states, network.defaults)


def _with_products(network: Network, present: StateMask) -> StateMask:
    while (made := ~present & (_rates(network, _state(network, present))[:, 0] > _FEW)).any():
        present = present | made
    return present


def _infected(network: Network, present: StateMask, named: StateMask) -> StateMask:
    def response(present: StateMask) -> np.ndarray:
        """The rates, in a column for each state of which a few are added."""
        return _rates(network, _state(network, present) + _FEW * np.eye(len(present)))

    with_hosts, alone = response(present), response(np.zeros_like(present))
    feeds = (with_hosts > _FEW**1.7) & np.outer(~present, ~present)
    np.fill_diagonal(feeds, False)
    # leads[i, j]: j leads to i, or is i.
    leads = np.isfinite(shortest_path(feeds, unweighted=True))
    spreads_itself = np.diag(with_hosts) > np.diag(alone) + 1e-9 * abs(np.diag(alone))
    multiplies = ~present & (spreads_itself | ((leads & leads.T).sum(axis=1) > 1))
    return leads[multiplies | named].any(axis=0)
