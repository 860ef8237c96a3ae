"""Extra starts beside the equilibria that are not stable. They find attractors that other starts miss."""

import numpy as np

from .._system.system import System

# How far from an equilibrium a probe starts, as a share of the way to the next one.
_NUDGE = 0.03
_MOST_DIRECTIONS = 8


def beside_dfe(system: System, dfe: np.ndarray, leaving: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """`nearest` is the infected total of the lowest endemic equilibrium."""
    infected = system.infected[:, None]
    shares = np.nan_to_num(abs(leaving) / (abs(leaving) * infected).sum(axis=0), posinf=0) + 1e-3
    return _seeded(system, dfe, _NUDGE * np.minimum(nearest, 0.01) * shares)


def directions(system: System) -> np.ndarray:
    """A column per infected state, or per run of them if there are many, in which the others are faint."""
    rows = np.flatnonzero(system.infected)
    groups = np.array_split(rows, min(len(rows), _MOST_DIRECTIONS))
    return np.stack([np.where(np.isin(np.arange(system.size), group), 1, 1e-8) for group in groups], axis=1)


def dominated_by_each(
    system: System, owner: np.ndarray, dfe: np.ndarray, amount: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """For a DFE with no Jacobian, where direction matters. The owners repeat for each direction."""
    probes = [_seeded(system, dfe, amount * shares[:, None]) for shares in directions(system).T]
    return np.tile(owner, len(probes)), np.concatenate(probes, axis=1)


def either_side(system: System, state: np.ndarray, leaving: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """Two probes per equilibrium. `gap` is the relative distance to its nearest neighbour."""
    infected = system.infected[:, None]
    total = (state * infected).sum(axis=0)
    size = system.expand(state)
    reach = (abs(system.expand(leaving, 0)) / np.where(size > 1e-9 * total, size, total)).max(axis=0)
    offset = np.nan_to_num(_NUDGE * np.clip(gap, 1e-4, 1) * leaving / reach)
    probes = np.concatenate([state + offset, state - offset], axis=1)
    return np.where(infected & (probes == 0), 1e-6 * np.tile(total, 2), abs(probes))


def _seeded(system: System, dfe: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """The infected come out of the others in proportion, so that no state turns negative."""
    full = system.expand(np.where(system.infected[:, None], amounts, dfe))
    full[system.dropped] = system.expand(dfe)[system.dropped]
    for rows in system.simplices:
        full[rows] /= full[rows].sum(axis=0)
    return full[system.kept]
