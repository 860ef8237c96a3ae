"""The disease-free state: where the population settles when no one is infected."""

import numpy as np

from .._numerics.columns import Points, pick
from .._system.structure import NEXT_TO_NONE
from .follow import follow
from .toolkit import Toolkit


def find_dfe(kit: Toolkit, points: Points, guess: np.ndarray) -> np.ndarray:
    """NaN where there is none."""
    system = kit.system
    state = _root(kit, points, guess)
    if system.equations.model.dfe is not None or kit.structure.linear_without_infected:
        return state
    # There may be several, such as an empty population and a full one. The one that counts is stable.
    state = _if_stable(kit, points, state)
    again = np.flatnonzero(np.isnan(state[0]))
    if len(again) and system.boxed.any():
        some, far = pick(points, again), guess[:, again] * np.where(system.boxed, 1e3, 1)[:, None]
        state[:, again] = _if_stable(kit, some, _root(kit, some, far))
        again = np.flatnonzero(np.isnan(state[0]))
    if len(again):
        # Off the centre, where a symmetric model would have an unstable one.
        some, start = pick(points, again), np.where(system.infected, 0, 0.77 * system.centre())
        settled = follow(kit, some, np.repeat(start[:, None], len(again), axis=1)).state
        state[:, again] = _if_stable(kit, some, _root(kit, some, settled))
    return state


def _root(kit: Toolkit, points: Points, guess: np.ndarray) -> np.ndarray:
    root = kit.newton(guess, points, most=60)
    good = root.converged & (kit.system.expand(root.state).min(axis=0) > -1e-9)
    # Newton's stand-in for no infected leaves traces in the states that they feed.
    return np.where(good, np.where(abs(root.state) < NEXT_TO_NONE, 0, root.state), np.nan)


def _if_stable(kit: Toolkit, points: Points, state: np.ndarray) -> np.ndarray:
    return np.where(kit.judge(state, points, kit.system.infected[:, None]).stability >= 0, state, np.nan)
