"""The engine's front door: NumPy arrays in and out, for any number of points.

`values` has a row per sweepable parameter and a column per point. A point's results depend on that
column alone.
"""

import dataclasses
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from .._equilibria.r0_axis import solve_for_r0
from .._numerics.kernel import default_device
from .._spec.equations import Equations
from .._spec.labels import Outcome, Regime
from .._spec.solver import Solver
from .._system.structure import NEXT_TO_NONE
from .disease_free import find_dfe
from .findings import Classification, Equilibria, Reason
from .roots import as_equilibria, chart
from .survey import classify
from .toolkit import Toolkit
from .trajectories import trajectories

Result = TypeVar("Result")


class Engine:
    def __init__(
        self,
        equations: Equations,
        solver: Solver | None = None,
        device: Any = None,
        cancel: threading.Event | None = None,
    ) -> None:
        self.equations, self.solver, self.device = equations, solver or Solver(), device or default_device()
        self._cancel = cancel
        self.kit = Toolkit(equations, self.solver, self.device, cancel)

    @property
    def smooth(self) -> bool:
        with np.errstate(all="ignore"):
            return self.kit.structure.smooth

    def scales(self, values: np.ndarray) -> np.ndarray:
        return self._in_blocks(values, lambda kit, part: kit.basics(values[:, part])[1].T).T

    def r0(self, values: np.ndarray) -> np.ndarray:
        def block(kit: Toolkit, part: slice) -> np.ndarray:
            points, _, guess = kit.basics(values[:, part])
            return kit.outputs(find_dfe(kit, points, guess), points.values)[1]

        return self._in_blocks(values, block)

    def solve_for_r0(self, values: np.ndarray, name: str, target: Any) -> np.ndarray:
        solved, row = values.copy(), self.equations.names.index(name)
        with np.errstate(all="ignore"):
            solved[row] = solve_for_r0(self.r0, values, row, self.equations.model.parameters[name], target)
        return solved

    def equilibria(self, values: np.ndarray) -> Equilibria:
        return self._in_blocks(values, lambda kit, part: as_equilibria(kit, chart(kit, values[:, part])))

    def eigenvalues(self, values: np.ndarray, equilibria: Equilibria) -> np.ndarray:
        """By point and equilibrium, the leading one first. NaN where there is no Jacobian."""
        system = self.kit.system
        present = np.isfinite(equilibria.prevalence)
        present[:, 0] &= self.smooth
        point, slot = np.nonzero(present)
        state = (equilibria.state[point, slot].T / self.scales(values)[:, point])[system.kept]
        state[system.infected] += NEXT_TO_NONE

        def block(kit: Toolkit, part: slice) -> np.ndarray:
            jacobian = np.moveaxis(kit.jacobian(state[:, part], values[:, point[part]]), -1, 0)
            finite = np.isfinite(jacobian).all(axis=(1, 2))
            found = np.linalg.eigvals(np.where(finite[:, None, None], jacobian, 0)).astype(complex)
            return np.where(finite[:, None], np.sort(found)[:, ::-1], np.nan)

        result = np.full((*present.shape, system.size), np.nan, complex)
        result[point, slot] = self._in_blocks(state, block)
        return result

    def growth(self, values: np.ndarray, equilibria: Equilibria) -> np.ndarray:
        return self.eigenvalues(values, equilibria)[..., 0].real

    def classify(self, values: np.ndarray, shares: np.ndarray, final_state: bool = False) -> Classification:
        def block(kit: Toolkit, part: slice) -> Classification:
            return classify(kit, values[:, part], shares, final_state)

        result = self._in_blocks(values, block, starts=shares.shape[1])
        missing = np.isnan(values).any(axis=0)
        result.regime[missing], result.outcome[missing] = Regime.undecided, Outcome.undecided
        result.reason[missing] = result.outcome_reason[missing] = Reason.no_such_r0
        return result

    def trajectories(self, values: np.ndarray, states: np.ndarray, times: np.ndarray) -> np.ndarray:
        """From `states` at time 0, in the model's units: by trajectory, time and state. `times` must rise."""

        def block(kit: Toolkit, part: slice) -> np.ndarray:
            scale = kit.basics(values[:, part])[1]
            return trajectories(kit, values[:, part], states[:, part] / scale, times) * scale.T[:, None]

        return self._in_blocks(values, block)

    def _in_blocks(
        self, columns: np.ndarray, compute: Callable[[Toolkit, slice], Result], starts: int = 1
    ) -> Result:
        pieces: list[Result] = []
        first = 0
        while first < columns.shape[1] or not pieces:
            kit = self.kit
            size = max(min(kit.sizes.points, kit.sizes.jobs // starts), 1)
            try:
                # Lanes that have gone wrong carry NaN, and are told apart by it.
                with np.errstate(all="ignore"):
                    pieces.append(compute(kit, slice(first, first + size)))
                first += size
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) or kit.sizes.points == 1:
                    raise
                self.kit = Toolkit(self.equations, self.solver, self.device, self._cancel, kit.halvings + 1)
        return _joined(pieces)


def _joined(pieces: list[Any]) -> Any:
    """Along the first axis. Blocks may differ in their number of equilibria."""
    first = pieces[0]
    if len(pieces) == 1 or first is None:
        return first
    if dataclasses.is_dataclass(first):
        fields = dataclasses.fields(first)
        return type(first)(*(_joined([getattr(piece, field.name) for piece in pieces]) for field in fields))  # type: ignore[misc]
    shape = np.max([piece.shape for piece in pieces], axis=0)
    empty = np.nan if first.dtype.kind == "f" else 0
    widths = [[(0, 0), *((0, extra) for extra in (shape - piece.shape)[1:])] for piece in pieces]
    return np.concatenate([np.pad(p, w, constant_values=empty) for p, w in zip(pieces, widths, strict=True)])
