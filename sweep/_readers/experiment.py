"""An experiment: a model, a parameter space, starts and settings. In Python or from a TOML file."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, as_count, as_names, as_table, require_known, suggestion, with_declared_keys
from .._model.limits import require_within
from .._model.model import Model, has_r0, scalar_names, with_defaults
from .._model.outputs import as_outputs
from .._model.parameter import require_allowed
from .._model.plan import Plan
from .._model.solver import as_solver
from .._model.space import PointTable, Space, as_grid, as_sample, point_count
from .._model.starts import as_starts
from .loading import builtin_names, bundled_experiments, find_model, names_sbml, require_file
from .table import read_table, table_from_columns
from .toml_file import read_toml

if TYPE_CHECKING:
    from pandas import DataFrame

_KEYS = ("model", "parameters", "grid", "sample", "table", "starts", "solver", "store", "outputs")
# Each is a file for every variable.
_MOST_CHUNKS = 100_000


class Experiment:
    """What to sweep. The arguments take the same forms as the keys of an experiment file.

    Args:
        model: A `sweep.Model`, a built-in's name, a `.py` file or an SBML file.
        grid: Per axis, its values or `{"from": ..., "to": ..., "points": ..., "scale": ...}`.
        parameters: Fixed values; the rest keep their defaults.
        starts: A count, a list of `{state: value}`, or `{"count": ..., "seed": ...}`.
        sample: In place of `grid`: `{"count": ..., "over": {name: {"from": ..., "to": ...}}}`.
        table: In place of `grid`: a file, a DataFrame or a dict of columns, with a row per point.
        solver: Any of `method`, `rtol`, `atol`, `max_steps` and `precision`.
        store: `{"add": [...], "drop": [...]}`, the variables to keep or leave out, and `"chunk"`, the most
            points in a chunk.
        outputs: The horizon `until`, and for each name one of `max`, `time_of_max`, `final` and `integral`,
            of a state, `"prevalence"` or `"incidence"`: `{"until": 365, "peak": {"max": "I"}}`.

    Examples:
        >>> import sweep
        >>> grid = {"beta1": {"from": 0.1, "to": 1, "points": 50}, "beta3": [0.1, 3]}
        >>> sweep.Experiment("white_comiskey", grid, {"p": 0.2}, starts=4)  # doctest: +ELLIPSIS
        <Experiment on <Model 'white_comiskey': ...>: {'beta1': 50, 'beta3': 2} x 4 starts>
    """

    def __init__(
        self,
        model: Model | str | os.PathLike[str],
        grid: Mapping[str, object] | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
        starts: int | Sequence[Mapping[str, ArrayLike]] | Mapping[str, object] = 16,
        *,
        sample: Mapping[str, object] | None = None,
        table: "str | os.PathLike[str] | Mapping[str, object] | DataFrame | None" = None,
        solver: Mapping[str, str | float] | None = None,
        store: Mapping[str, Sequence[str] | int] | None = None,
        outputs: Mapping[str, float | Mapping[str, str]] | None = None,
    ) -> None:
        given = (model, parameters, grid, sample, table, starts, solver, store, outputs)
        self._plan = _plan(
            {key: value for key, value in zip(_KEYS, given, strict=True) if value is not None}, Path()
        )

    def __repr__(self) -> str:
        plan = self._plan
        return f"<Experiment on {plan.model!r}: {plan.space.sizes} x {plan.starts.count} starts>"


ExperimentLike = Experiment | str | os.PathLike[str]


def load_plan(experiment: ExperimentLike) -> Plan:
    """From an `Experiment`, a file or a bundled name."""
    if isinstance(experiment, Experiment):
        return experiment._plan
    if not isinstance(experiment, str | os.PathLike):
        raise InputError(f"Expected a sweep.Experiment, a file or a bundled name, not {experiment!r}.")
    path = _locate(os.fspath(experiment))
    return _plan(as_table(str(path), read_toml(path), _KEYS, ("model",)), path.parent)


def _locate(name: str) -> Path:
    path, bundled = Path(name).expanduser(), bundled_experiments()
    if name in bundled and not path.is_file():
        return bundled[name]
    if names_sbml(name):
        raise InputError(f"{name!r} is a model, not an experiment. `sweep models {name}` prints one for it.")
    if name in builtin_names() or path.suffix == ".py":
        example = f"{name}_plane" if f"{name}_plane" in bundled else "demo"
        raise InputError(
            f'{name!r} is a model, not an experiment. Write an experiment file with model = "{name}", '
            f"or run a bundled one, such as {example!r}."
        )
    if not path.is_file() and not path.suffix and len(path.parts) <= 1:
        raise InputError(f"{name!r} is neither a file nor a bundled experiment. {suggestion(name, bundled)}")
    require_file("experiment file", path)
    return path


def _plan(settings: dict[str, Any], folder: Path) -> Plan:
    model = find_model(settings["model"], folder)
    if (
        isinstance(given := settings.get("parameters"), Mapping)
        and "table" in given.keys() - model.parameters
    ):
        raise InputError("`table` is under [parameters]. Move it to the top of the file, beside `model`.")
    fixed = with_defaults(model, with_declared_keys(given, model.parameters))
    store = as_table("[store]", settings.get("store", {}), ("add", "drop", "chunk"))
    starts = as_starts(settings.get("starts", 16), model)
    outputs = as_outputs(settings["outputs"], model) if "outputs" in settings else None
    plan = Plan(
        model,
        fixed,
        _space(settings, model, folder, starts.count),
        starts,
        as_solver(settings.get("solver"), model.simulation_tolerances if outputs else None),
        as_names("[store] add", store.get("add", ())),
        as_names("[store] drop", store.get("drop", ())),
        outputs,
        as_count("[store] chunk", store["chunk"]) if "chunk" in store else None,
    )
    if plan.chunk and point_count(plan.space) > _MOST_CHUNKS * plan.chunk:
        least = -(-point_count(plan.space) // _MOST_CHUNKS)
        raise InputError(
            f"[store] chunk = {plan.chunk} makes over {_MOST_CHUNKS:,} chunks. Raise it to {least} or more."
        )
    _require_sweepable(plan)
    require_within("pairs", point_count(plan.space) * plan.starts.count, "Use fewer points or starts.")
    chosen = {name: fixed[name] for name in fixed if name in (given or ())}
    model = model.specialised(chosen, [*plan.space.ranges, *filter(None, [plan.via])])
    return replace(plan, model=model, fixed={name: fixed[name] for name in model.parameters})


def _space(settings: dict[str, Any], model: Model, folder: Path, starts: int) -> Space:
    kinds = [kind for kind in ("grid", "sample", "table") if kind in settings]
    if len(kinds) > 1:
        raise InputError(f"The experiment has {' and '.join(kinds)}. Keep one.")
    if "grid" in kinds:
        return as_grid(settings["grid"], starts, model.parameters)
    if "sample" in kinds:
        return as_sample(settings["sample"], model.parameters)
    return PointTable(_columns(settings["table"], model, folder) if kinds else {})


def _columns(table: object, model: Model, folder: Path) -> dict[str, np.ndarray]:
    if isinstance(table, str | os.PathLike):
        table = {"path": table}
    if isinstance(table, Mapping) and isinstance(table.get("path"), str | os.PathLike):
        file = as_table("table", table, ("path", "encoding"))
        path = folder / Path(file["path"]).expanduser()
        require_file("table", path)
        return read_table(path, scalar_names(model), file.get("encoding") and str(file["encoding"]))
    if not hasattr(table, "keys"):
        raise InputError(f"table must be a file's name or a table of columns, not {table!r}.")
    return table_from_columns(cast("Mapping[str, object]", table), scalar_names(model))


def _require_sweepable(plan: Plan) -> None:
    model, ranges = plan.model, dict(plan.space.ranges)
    if plan.via is not None:
        require_known("parameter in `via`:", [plan.via], scalar_names(model))
        if not has_r0(model):
            raise InputError("r0 is an axis, but the model has no R0. Give it `new_infections` or `r0`.")
        if plan.via in ranges:
            raise InputError(
                f"{plan.via!r} is solved for to give r0, so it cannot be an axis too. Remove one."
            )
        if ranges.pop("r0").low < 0:
            raise InputError("The r0 axis has a negative value. Start it at 0 or above.")
    for name, span in ranges.items():
        if name == "r0" and name not in model.parameters:
            example = model.contact_rate or "beta"
            raise InputError(
                f'r0 can be a [grid] axis if it names the parameter to solve for: via = "{example}".'
            )
        if name in model.parameters and name not in scalar_names(model):
            raise InputError(
                f"{name!r} is an array, so it cannot be swept. Sweep a number that multiplies it."
            )
        require_known("parameter", [name], model.parameters)
        require_allowed(f"Parameter {name!r}", model.parameters[name], [span.low, span.high])
