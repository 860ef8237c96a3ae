"""The model and settings behind a Dataset, ready to compute at points it does not hold."""

from collections.abc import Mapping
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import xarray as xr

from .._errors import InputError, require_known
from .._model.equations import Equations
from .._model.model import as_rows
from .._regimes.engine import Engine
from .fingerprint import changed_since
from .origin import ModelLike as ModelLike
from .origin import Origin
from .stored import free_axes


class Rebuilt(Origin):
    def __init__(self, dataset: xr.Dataset, model: ModelLike) -> None:
        super().__init__(dataset, model, changed_since)
        self.engine = Engine(self.equations, solver=self.solver)

    def require_long_run(self) -> None:
        if self.outputs and self.equations.uses_time and "regime" not in self.dataset:
            raise InputError("The model depends on t, so it has no equilibria. Draw an output, or a series.")

    def measure(self, state: str) -> np.ndarray:
        """Make this state, or the sum of an array, the prevalence from now on, and give its rows."""
        every = self.equations.rows | {
            label: np.array([at]) for at, label in enumerate(self.equations.labels)
        }
        require_known("state", [state], every)
        rows = every[state]
        self.model = replace(
            self.model, prevalence=lambda y, p: jnp.concatenate([jnp.ravel(x) for x in y])[rows].sum()
        )
        self.equations = Equations(self.model, self.fixed)
        self.engine = Engine(self.equations, solver=self.solver)
        return rows

    def values(self, varied: Mapping[str, np.ndarray]) -> np.ndarray:
        """The engine's form of some points, given each name in `varied`."""
        rows = as_rows(self.model, self.fixed, varied)
        if self.via is None:
            return rows
        return self.engine.solve_for_r0(rows, self.via, np.broadcast_to(varied["r0"], rows.shape[1:]))

    def held(self, but: str | None = None) -> dict[str, np.ndarray]:
        """The one value of everything that varies, except the axis `but`."""
        if loose := [axis for axis in free_axes(self.dataset) if axis != but]:
            middle = {axis: self.dataset[axis].values[self.dataset.sizes[axis] // 2] for axis in loose}
            flags = " ".join(f"--sel {axis}={value:.4g}" for axis, value in middle.items())
            raise InputError(
                f"This picture needs one value of {' and '.join(loose)}. Choose with {flags}, or ds.sel(...)."
            )
        return {name: self.dataset[name].values.ravel() for name in self.varied if name != but}

    def point(self) -> np.ndarray:
        held = self.held()
        if any(np.isnan(value).any() for value in held.values()):
            raise InputError("This point is still pending. Finish the run, or choose another.")
        values = self.values(held)
        if not np.isfinite(values).all():
            raise InputError(f"No allowed value of {self.via!r} gives this r0. Choose another point.")
        return values
