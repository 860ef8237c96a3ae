"""Choose the picture that suits a stored variable."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..._analyses.stored import (
    free_axes,
    is_global_index,
    is_numeric,
    main_variable,
    meanings,
    names_in,
    require_points,
    variable,
)
from ..._analyses.variables import PERSISTING, PROVED
from ..._errors import InputError, require_known
from .boundaries import Overlay, as_overlay
from .canvas import Canvas
from .curves import draw_along, draw_in_time
from .indices import draw_indices
from .plane import draw_planes
from .scatter import draw_scatter
from .survivors import as_survivors

if TYPE_CHECKING:
    from ..._analyses.rebuilt import ModelLike

_NEEDS_A_PLANE = "Boundaries need a map over two [grid] axes. Leave two unselected, or draw without them."


def draw_variable(
    dataset: xr.Dataset,
    canvas: Canvas,
    var: str | None = None,
    x: str | None = None,
    y: str | None = None,
    claim: str | None = None,
    boundaries: xr.Dataset | bool | None = None,
    model: "ModelLike" = None,
) -> Figure:
    """Draw a stored variable, in the picture that its dimensions suggest.

    Args:
        dataset: A store, or a selection from one.
        canvas: Where to draw.
        var, x, y, claim, boundaries, model: As for `ds.sweep.plot`.

    Returns:
        The canvas's figure.

    Examples:
        >>> import sweep
        >>> line = sweep.run(sweep.Experiment("white_comiskey", {"beta1": [0.1, 0.8]}))
        >>> draw_variable(line, Canvas(pyplot=False), "r0").axes[0].lines[0].get_ydata().round(6).tolist()
        [0.2, 1.6]
    """
    name = main_variable(dataset) if var is None else var
    array = variable(dataset, name)
    require_points(array)
    if not is_numeric(array):
        raise InputError(f"{name!r} holds text. Draw a variable of numbers: {', '.join(names_in(dataset))}.")
    # Proofs are drawn over the regimes. A parameter or an output of that name is drawn like any other.
    proofs = name == "proved" and array.attrs.get("long_name") == PROVED and "regime" in dataset
    if proofs:
        name, array = "regime", variable(dataset, "regime")
    if name == "persisting" and array.attrs.get("long_name") == PERSISTING and "state" in array.dims:
        dataset = dataset.assign(persisting=(array := as_survivors(dataset)))
    if x is not None and x == y:
        raise InputError(f"x and y are both {x!r}. Choose two different ones.")
    if claim is not None:
        dataset = _with_claim(dataset, claim)
    overlay = as_overlay(boundaries, model)
    if overlay and ({"time", "point"} & set(array.dims) or len(free_axes(array)) < 2):
        raise InputError(_NEEDS_A_PLANE)
    if "time" in array.dims:
        _require_unused("curves in time", x=x, y=y, claim=claim)
        draw_in_time(dataset, canvas, name)
    elif name.startswith(("sobol_", "prcc_", "elasticity_")) and not free_axes(array):
        _require_unused("a table of indices", x=x, y=y, claim=claim)
        draw_indices(dataset, canvas, [name] if var else _indices(dataset))
    elif "point" in array.dims:
        draw_scatter(dataset, canvas, name, x, y, claim is not None, proofs)
    else:
        _draw_on_grid(dataset, canvas, name, x, y, claim is not None, overlay, proofs)
    return canvas.figure


def _draw_on_grid(
    dataset: xr.Dataset,
    canvas: Canvas,
    name: str,
    x: str | None,
    y: str | None,
    claimed: bool,
    overlay: Overlay | None,
    proofs: bool,
) -> None:
    axes = [axis for axis in free_axes(dataset[name]) if is_numeric(dataset[axis])]
    if not axes:
        raise InputError(
            f"{name!r} varies along no axis here, so it has no map. Leave an axis unselected, "
            "or draw this one point's dynamics: --kind phase, series or basins."
        )
    require_known("axis", filter(None, (x, y)), axes)
    longest = sorted((axis for axis in axes if axis not in (x, y)), key=lambda axis: -dataset.sizes[axis])
    spare = sorted(longest[: (x is None) + (y is None)], key=axes.index)
    if x is None and not spare:
        raise InputError(f"The one axis, {y!r}, runs along x. Leave out y.")
    x = x or spare.pop(0)
    y = y or next(iter(spare), None)
    if y or claimed or meanings(dataset[name]):
        draw_planes(dataset, canvas, name, x, y, claimed, overlay, proofs)
    else:
        draw_along(dataset, canvas, name, x)


def _with_claim(dataset: xr.Dataset, claim: str) -> xr.Dataset:
    if not {"claim", "claim_applies", "claim_violated"} <= set(dataset.variables):
        raise InputError(
            "The store holds no claims. They come from `sweep run` on a model that has some, "
            "unless [store] drops claim_applies or claim_violated."
        )
    claims = np.atleast_1d(dataset["claim"].values).tolist()
    require_known("claim", [claim], claims)
    return dataset.isel(claim=claims.index(claim), missing_dims="ignore")


def _indices(dataset: xr.Dataset) -> list[str]:
    names = [name for name in names_in(dataset) if is_global_index(name) or name.startswith("elasticity_")]
    estimates = [name for name in names if not name.endswith(("_low", "_high"))] or names
    return sorted(estimates, key=lambda name: (name.replace("_first", "").replace("_total", ""), name))


def _require_unused(picture: str, **options: str | None) -> None:
    for option, value in options.items():
        if value is not None:
            raise InputError(f"{option} has no meaning for {picture}. Leave it out.")
