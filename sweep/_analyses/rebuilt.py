"""The model and settings behind a Dataset, ready to compute at points it does not hold."""

import os
from collections.abc import Mapping

import numpy as np
import xarray as xr

from .._attractors.engine import Engine
from .._spec.equations import Equations
from .._spec.errors import InputError
from .._spec.loading import builtin_names, load_model
from .._spec.model import Model, as_rows, with_defaults
from .._spec.solver import as_solver
from .._spec.starts import Starts
from .fingerprint import changed_since
from .stored import axes_of, free_axes, recorded, require_points, varied_names

ModelLike = Model | str | os.PathLike[str] | None


class Rebuilt:
    def __init__(self, dataset: xr.Dataset, model: ModelLike) -> None:
        experiment = recorded(dataset, "experiment")
        if "parameters" not in experiment:
            raise InputError("The Dataset has lost its `experiment` attribute. Select from the store itself.")
        require_points(dataset)
        self.dataset, self.model = dataset, _model(dataset, model)
        self.via: str | None = experiment.get("grid", {}).get("r0", {}).get("via")
        self._require_same_parameters([*experiment["parameters"], *varied_names(dataset), self.via])
        self._fixed = with_defaults(self.model, experiment["parameters"])
        self.equations = Equations(self.model, self._fixed)
        self._require_same_equations()
        self.varied = [
            name for name in varied_names(dataset) if name in self._fixed or (self.via and name == "r0")
        ]
        for name in self.varied:
            if name not in dataset.variables:
                raise InputError(f"The Dataset has lost the value of {name!r}. Select without drop=True.")
        drawn = experiment.get("starts", {})
        self._starts = Starts(drawn.get("count", 16), drawn.get("seed", 0))
        self.engine = Engine(self.equations, solver=as_solver(experiment.get("solver")))

    def values(self, varied: Mapping[str, np.ndarray]) -> np.ndarray:
        """The engine's form of some points, given each name in `varied`."""
        rows = as_rows(self.model, self._fixed, varied)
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

    def shares(self, scale: np.ndarray) -> np.ndarray:
        """The Dataset's starts as shares of each state's scale, a column each."""
        starts = self.dataset.get("start_state")
        if starts is None or axes_of(starts):
            return self._starts.shares(self.equations, scale)
        if starts.sizes.get("state") != len(scale):
            raise InputError("This picture needs every state. Do not select on `state`; name one with y.")
        shares = starts.transpose("state", ...).values.reshape(len(scale), -1) / scale[:, None]
        # A total may differ from point to point; the starts keep their proportions.
        for rows in self.equations.simplices:
            shares[rows] /= shares[rows].sum(axis=0)
        return shares

    def _require_same_parameters(self, stored: list[str | None]) -> None:
        if extra := [name for name in self.model.parameters if name not in stored]:
            raise InputError(
                f"The store's model has no parameter {extra[0]!r}. Give the model it was run with."
            )

    def _require_same_equations(self) -> None:
        if changed := changed_since(self.dataset.attrs, self.equations):
            raise InputError(
                f"This model differs from the store's in {', '.join(changed[:8])}. "
                "Give the model it was run with, or run the experiment again."
            )


def _model(dataset: xr.Dataset, given: ModelLike) -> Model:
    if given is not None:
        return load_model(given)
    name = dataset.attrs.get("model")
    # Checked against our own list, so that no store can have a file run by naming it.
    if dataset.attrs.get("model_builtin") and name in builtin_names():
        return load_model(name)
    raise InputError(
        "This needs the model's equations, and a store never runs code that it names. "
        "Give the model with --model FILE.py, or model= in Python."
    )
