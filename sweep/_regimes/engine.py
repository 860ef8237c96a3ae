"""The engine's front door: NumPy arrays in and out, for any number of points.

`values` has a row per sweepable parameter and a column per point. A point's results depend on that
column alone.
"""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float
from numpy.typing import ArrayLike

from .._backend.kernel import Kernel, default_device
from .._equilibria.r0_axis import solve_for_r0
from .._model.equations import Equations
from .._model.labels import Outcome, Regime
from .._model.outputs import Outputs, incidence_digest
from .._model.solver import Solver
from .._orbits.block import Starts
from .._orbits.compiled import CompiledModel, Values, Variant
from .._orbits.findings import Classification, Equilibria, Reason, joined
from .._orbits.outputs import Measured, measure
from .._orbits.periodic.disease_free import R0_WITHIN
from .._orbits.periodic.return_map import ReturnMap
from .._orbits.periodic.unforced import periods_and_exponents
from .._orbits.trajectories import trajectories
from .._system.system import System
from . import forced
from .classify import as_starts, classify, find_equilibria, prepare
from .points import Points

Result = TypeVar("Result")
States = Float[np.ndarray, "n points"]


class Engine:
    def __init__(
        self,
        equations: Equations,
        solver: Solver | None = None,
        device: jax.Device | None = None,
        cancel: threading.Event | None = None,
        like: "Engine | None" = None,
    ) -> None:
        self.equations, self.solver, self.device = equations, solver or Solver(), device or default_device()
        self._cancel, self.is_forced = cancel, equations.model.period is not None
        self.model: CompiledModel = CompiledModel(
            equations, self.solver, self.device, cancel, 0, like.model if like else None
        )
        self._jacobians: dict[str, Kernel] = {}
        self._digests: dict[str, str] = {}
        self._starts: dict[tuple[int, bytes, bool], Starts] = {}
        self._preparing = threading.Lock()

    @property
    def smooth(self) -> bool:
        """Whether the DFE has a Jacobian."""
        return self.model.generic.equations.structure.smooth

    @cached_property
    def _scales(self) -> Kernel:
        return Kernel(
            "scales", self.equations.digest, System(self.equations, reduced=False).scales, self.device
        )

    def scales(self, values: Values) -> States:
        return self._scales(values)

    def given_dfe(self, values: Values) -> States:
        """In shares. The model may leave out the state that completes a Simplex."""
        system = System(self.equations)
        return system.expand(Kernel("dfe", self.equations.digest, system.given_dfe, self.device, 128)(values))

    def dfe(self, values: Values) -> States:
        """The one that R0 belongs to, with accumulators at zero."""
        states = self._in_blocks(
            values, _on_map(forced.dfe) if self.is_forced else lambda points: _disease_free(points, 0)[:, 0]
        )
        return np.where(np.isnan(states).all(axis=1, keepdims=True), np.nan, np.nan_to_num(states)).T

    def r0(self, values: Values) -> Float[np.ndarray, " points"]:
        if self.equations.model.r0 is not None:
            return self._given_r0(values)
        if self.is_forced:
            return self._in_blocks(values, _on_map(forced.r0))
        return self._in_blocks(values, lambda points: _disease_free(points, 2))

    @cached_property
    def _given_r0(self) -> Kernel:
        return Kernel(
            "r0", self.equations.digest, System(self.equations, reduced=False).given_r0, self.device
        )

    def solve_for_r0(self, values: Values, name: str, target: ArrayLike) -> Values:
        solved, row = values.copy(), self.equations.names.index(name)
        with np.errstate(all="ignore"):
            parameter, within = self.equations.model.parameters[name], 5 * R0_WITHIN * self.is_forced
            solved[row] = solve_for_r0(self.r0, values, row, parameter, target, within)
        return solved

    def equilibria(self, values: Values) -> Equilibria:
        if self.is_forced:
            return self.classify(values, np.zeros((len(self.equations.labels), 0))).equilibria
        return self._in_blocks(values, find_equilibria)

    def eigenvalues(self, values: Values, equilibria: Equilibria) -> Complex[np.ndarray, "points slots kept"]:
        """The leading one first. NaN where there is no Jacobian, and one for each accumulator.

        With forcing they are the Floquet exponents.
        """
        present = np.isfinite(equilibria.prevalence)
        present[:, 0] &= self.smooth
        point, slot = np.nonzero(present)
        state = np.nan_to_num(equilibria.state[point, slot].T / self.scales(values)[:, point])
        size = len(state) - len(self.equations.simplices)
        result = np.full((*present.shape, size), np.nan, complex)
        for variant, at in self.model.variants(values[:, point]):
            if self.is_forced:
                step = ReturnMap(self.model, variant)
                with np.errstate(all="ignore"):
                    exponents = forced.floquet_exponents(step, values[:, point[at]], state[:, at].T)
                result[point[at], slot[at], : step.size] = exponents
                continue
            jacobian = np.moveaxis(self._jacobian(variant)(state[:, at], values[:, point[at]]), -1, 0)
            finite = np.isfinite(jacobian).all(axis=(1, 2))
            found = np.linalg.eigvals(np.where(finite[:, None, None], jacobian, 0)).astype(complex)
            result[point[at], slot[at], : found.shape[1]] = np.where(
                finite[:, None], np.sort(found)[:, ::-1], np.nan
            )
        return result

    def growth(self, values: Values, equilibria: Equilibria) -> Float[np.ndarray, "points slots"]:
        return self.eigenvalues(values, equilibria)[..., 0].real

    def classify(
        self,
        values: Values,
        shares: Float[np.ndarray, "n starts"],
        final_state: bool = False,
        periods: bool = False,
    ) -> Classification:
        """`periods` asks for each start's period and largest Lyapunov exponent."""
        final_state |= periods

        def block(points: Points) -> Classification:
            starts = self._as_starts(points.variant, shares, final_state)
            if self.is_forced:
                step, states = ReturnMap(self.model, points.variant), np.asarray(starts.state)
                return forced.classify(step, points.values, states[: shares.shape[1]], final_state)
            # Another worker would take the first program for itself, and leave the rest to be done in turn.
            with self._preparing:
                if self.model.is_first_time(f"classify/{points.structure.key}/{len(starts.state)}"):
                    prepare(points, starts, "compile")
            found = classify(points, starts, shares.shape[1], final_state)
            return self._with_periods(points, np.asarray(starts.state) > 0, found) if periods else found

        missing = np.isnan(values).any(axis=0)
        if not missing.any():
            return self._in_blocks(values, block, shares.shape[1])
        # Those points share one column of results, which is then blanked.
        usable = values[:, ~missing] if not missing.all() else self.model.generic.trials.params[:, :1]
        result = joined(
            [self._in_blocks(usable, block, shares.shape[1])], np.maximum(np.cumsum(~missing) - 1, 0)
        )
        for array in jax.tree.leaves([vars(result.equilibria), vars(result) | {"equilibria": None}]):
            array[missing] = np.nan if array.dtype.kind == "f" else 0
        result.regime[missing], result.outcome[missing] = Regime.undecided, Outcome.undecided
        result.reason[missing] = result.outcome_reason[missing] = Reason.no_such_r0
        return result

    def load_ahead(self, values: Values, shares: Float[np.ndarray, "n starts"]) -> None:
        """Begin to load the programs that `classify` would need, if they are on disk."""
        with jax.enable_x64(True):
            for variant, at in () if self.is_forced else self.model.variants(values):
                points = Points(self.model, variant, values[:, at][:, :1], self._width(shares.shape[1]))
                prepare(points, self._as_starts(variant, shares, False), "load")

    def trajectories(
        self, values: Values, states: States, times: Float[np.ndarray, " times"]
    ) -> Float[np.ndarray, "points times n"]:
        """From `states` at time 0, in the model's units. `times` must rise."""
        scale = self.scales(values)
        with np.errstate(all="ignore"):
            return trajectories(self.model, values, states / scale, times) * scale.T[:, None]

    def outputs(self, outputs: Outputs, values: Values, shares: States) -> Measured:
        """From a start for each column of `values`."""
        if (key := str(outputs.named)) not in self._digests:
            self._digests[key] = incidence_digest(self.equations, outputs)
        with np.errstate(all="ignore"):
            return measure(self.model, outputs, self._digests[key], values, shares)

    def has_line_of_dfes(self, values: Values) -> Bool[np.ndarray, " points"]:
        """As with no births."""
        found = np.zeros(values.shape[1], bool)
        for variant, at in self.model.variants(values):
            found[at] = variant.equations.structure.line
        return found

    def _as_starts(self, variant: Variant, shares: Float[np.ndarray, "n starts"], all_wanted: bool) -> Starts:
        if (starts := self._starts.get(key := (id(variant), shares.tobytes(), all_wanted))) is None:
            starts = as_starts(variant, shares, all_wanted)
            # Only the latest is kept, since a search may try any number.
            self._starts = {key: starts}
        return starts

    def _width(self, starts: int) -> int:
        return max(self.model.sizes.points >> max((starts - 1).bit_length() - 4, 0), 1)

    def _with_periods(
        self, points: Points, present: Bool[np.ndarray, "starts n"], found: Classification
    ) -> Classification:
        assert found.final_state is not None
        period, exponent = np.full((2, *found.outcome.shape), np.nan)
        point, start = at = np.nonzero(np.isfinite(found.final_state).any(axis=2))
        values, step = points.values[:, point], ReturnMap(self.model, points.variant)
        shares = np.nan_to_num(found.final_state[at]) / self.scales(values).T
        jacobian = np.moveaxis(self._jacobian(points.variant)(shares.T, values), -1, 0)
        period[at], exponent[at] = periods_and_exponents(
            step, values, shares, present[start], found.outcome[at], jacobian
        )
        unknown = found.outcome >= Outcome.undecided
        period[unknown] = exponent[unknown] = np.nan
        return replace(found, period=period, lyapunov=exponent)

    def _jacobian(self, variant: Variant) -> Kernel:
        if (key := variant.equations.structure.key) not in self._jacobians:
            function, most = jax.vmap(variant.equations.jacobian, -1, -1), min(self.model.sizes.points, 512)
            self._jacobians[key] = Kernel(
                f"jacobian/{key}", self.equations.digest, function, self.device, most
            )
        return self._jacobians[key]

    def _in_blocks(self, values: Values, compute: Callable[[Points], Result], starts: int = 1) -> Result:
        pieces: list[Result] = []
        columns = []
        with np.errstate(all="ignore"), jax.enable_x64(True):
            for variant, at in self.model.variants(values):
                pieces += self._blocks_of(variant, values[:, at], compute, starts)
                columns.append(np.arange(values.shape[1])[at])
        return joined(pieces, np.argsort(np.concatenate(columns)) if len(columns) > 1 else None)

    def _blocks_of(
        self, variant: Variant, values: Values, compute: Callable[[Points], Result], starts: int
    ) -> list[Result]:
        pieces: list[Result] = []
        first = 0
        while first < values.shape[1] or not pieces:
            model, width = self.model, self._width(starts)
            try:
                pieces.append(compute(Points(model, variant, values[:, first : first + width], width)))
                first += width
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) or model.sizes.points == 1:
                    raise
                self.model = CompiledModel(
                    self.equations, self.solver, self.device, self._cancel, model.halvings + 1, model
                )
        return pieces


def _on_map(compute: Callable[[ReturnMap, Values], Result]) -> Callable[[Points], Result]:
    return lambda points: compute(ReturnMap(points.model, points.variant), points.values)


def _disease_free(points: Points, part: int) -> np.ndarray:
    return np.asarray(points.in_units(points.search(disease_free=True))[part])[: points.count]
