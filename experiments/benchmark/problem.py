"""What every peer is given, and how its answers are judged."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

# The product's default tolerances.
RTOL, ATOL = 1e-6, 1e-9
# The plain recipe's stopping rule and diffrax's default budget, which the other peers share.
STEADY_RTOL, STEADY_ATOL, MAX_STEPS = 1e-6, 1e-8, 4096
# A final state is right if no compartment is further than this from the reference.
STATE_TOLERANCE = 1e-5
# A peak's height, as a share of itself, and its time.
PEAK_TOLERANCE, TIME_TOLERANCE = 1e-4, 0.02
# For a peer that finds a peak among saved times.
SAVED_TIMES = 731

# From parameters (pair, parameter) and starts (pair, state) to final states, NaN where it gave up.
# For an outbreak the columns are the peak, its time, and the last state's final value.
Solve = Callable[[np.ndarray, np.ndarray], np.ndarray]
# From states and parameters to a tuple of whatever those are made of: floats, arrays or symbols.
Generated = Callable[..., tuple]


@dataclass
class Problem:
    # Python for `rhs(y, p)` and `jacobian(y, p)`, generated from the model's own file.
    source: str
    infected: np.ndarray
    horizon: float
    stiff: bool
    pairs: int
    tableau: tuple[np.ndarray, np.ndarray]
    # Parameters and starts in runs of neighbours, as a loop over the whole space would meet them.
    timed: tuple[np.ndarray, np.ndarray]
    # Pairs drawn at random, their places among all the pairs, and the answer for each.
    judged: tuple[np.ndarray, np.ndarray]
    places: np.ndarray
    reference: np.ndarray
    peaked: int | None = None

    def function(self, name: str) -> Generated:
        functions: dict[str, Generated] = {}
        exec(self.source, functions)
        return functions[name]

    def save(self, folder: Path) -> None:
        (folder / "problem.pickle").write_bytes(pickle.dumps(self))

    @staticmethod
    def load(folder: Path) -> "Problem":
        return pickle.loads((folder / "problem.pickle").read_bytes())

    def judge_labels(self, persists: np.ndarray) -> tuple[float, float]:
        """The shares right and undecided. 1 persists, 0 dies out, NaN undecided."""
        known = ~np.isnan(self.reference)
        return float((persists == self.reference)[known].mean()), float(np.isnan(persists[known]).mean())

    def judge_states(self, final: np.ndarray) -> tuple[float, float]:
        gave_up = np.isnan(final).any(axis=1)
        if self.peaked is not None:
            errors = abs(final - self.reference).T
            allowed = PEAK_TOLERANCE * self.reference[:, 0], TIME_TOLERANCE, STATE_TOLERANCE
            right = np.all([error <= most for error, most in zip(errors, allowed, strict=True)], axis=0)
            return float(right.mean()), float(gave_up.mean())
        if self.horizon:
            right = abs(final - self.reference).max(axis=1) <= STATE_TOLERANCE
            return float(right.mean()), float(gave_up.mean())
        # A peer needs a prevalence below which the epidemic counts as over. It gets the best one.
        prevalence = final[:, self.infected].sum(axis=1)
        return max(self.judge_labels(np.where(gave_up, np.nan, prevalence > 10.0**-k)) for k in range(2, 10))


def highest(values: np.ndarray, horizon: float, xp: ModuleType = np) -> tuple[float, float]:
    """The peak of values at even times, and its time, by a parabola. `xp` is NumPy or JAX's."""
    at = xp.argmax(values)
    inner = xp.clip(at, 1, len(values) - 2)
    before, middle, after = values[inner - 1], values[inner], values[inner + 1]
    shift = xp.where(at == inner, (after - before) / (2 * (2 * middle - before - after) + 1e-300), 0)
    return values[at] + shift * (after - before) / 4, (at + shift) * horizon / (len(values) - 1)


def is_steady(rates: ArrayLike, state: ArrayLike) -> np.ndarray:
    """diffrax's `steady_state_event`, for arrays with the states on their first axis."""
    size = np.sqrt(np.mean(np.square(state), axis=0))
    return np.sqrt(np.mean(np.square(rates), axis=0)) < STEADY_ATOL + STEADY_RTOL * size
