"""What the engine reports: NumPy arrays with points on the first axis, and states in the model's units."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np


class Cancelled(Exception):
    """The caller set the engine's `cancel` event."""


class Reason(IntEnum):
    """Why a trajectory or a point has no answer."""

    none = 0
    out_of_steps = 1
    marginal = 2
    no_dfe = 3
    not_finite = 4
    unbounded = 5
    no_such_r0 = 6
    lost_curve = 7


REMEDIES = {
    Reason.out_of_steps: "ran out of steps: raise max_steps in [solver]",
    Reason.marginal: "lie on a bifurcation, such as R0 = 1 exactly: move the points off it",
    Reason.no_dfe: "have no disease-free state that could be found: give the model `dfe=`",
    Reason.not_finite: "turned non-finite: look for a division by zero, or narrow the parameters' ranges",
    Reason.unbounded: "grew without bound: narrow the parameters' ranges",
    Reason.no_such_r0: "have an r0 that no allowed value of `via` gives: narrow the r0 axis",
    Reason.lost_curve: "may have an endemic state that the search lost: smooth any jump in the model's rates",
}


@dataclass(frozen=True)
class Equilibria:
    """Per point, the DFE and then the endemic equilibria by rising prevalence. Empty slots hold NaN."""

    state: np.ndarray  # point, equilibrium, state
    prevalence: np.ndarray  # point, equilibrium
    # 1 stable, -1 unstable, 0 too close to tell or an empty slot.
    stability: np.ndarray  # point, equilibrium
    r0: np.ndarray  # point; NaN if the model has none
    # Whether the DFE was found and the search for the others ran to its end.
    complete: np.ndarray  # point

    @property
    def n_endemic(self) -> np.ndarray:
        return np.isfinite(self.prevalence[:, 1:]).sum(axis=1)

    @property
    def n_stable_endemic(self) -> np.ndarray:
        return (self.stability[:, 1:] > 0).sum(axis=1)

    @property
    def dfe_stable(self) -> np.ndarray:
        return self.stability[:, 0] > 0


@dataclass(frozen=True)
class Classification:
    """The float arrays hold NaN where their point or trajectory is undecided or failed."""

    equilibria: Equilibria
    regime: np.ndarray  # point; uint8 `Regime`
    reason: np.ndarray  # point; uint8 `Reason`
    prevalence: np.ndarray  # point
    basin_dfe: np.ndarray  # point; among the starts that have infected
    n_attractors: np.ndarray  # point
    n_cycles: np.ndarray  # point
    # The lowest and highest prevalence on the point's cycles; NaN where it has none.
    cycle_range: np.ndarray  # point, 2
    outcome: np.ndarray  # point, start; uint8 `Outcome`
    outcome_reason: np.ndarray  # point, start; uint8 `Reason`
    final_prevalence: np.ndarray  # point, start
    final_state: np.ndarray | None  # point, start, state; on request
