"""A parameter-by-output heatmap of sensitivity indices, each written in its cell."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import Normalize

from .canvas import Canvas
from .colours import NO_VALUE
from .text import heading, symbol

_KINDS = {
    "sobol_first_": "first order",
    "sobol_total_": "total",
    "prcc_": "PRCC",
    "elasticity_": "elasticity",
}


def draw_indices(dataset: xr.Dataset, canvas: Canvas, names: list[str]) -> None:
    # An output's elasticities are per start. The heading says which one is drawn.
    several = dataset.sizes.get("start", 1) > 1 and any("start" in dataset[name].dims for name in names)
    dataset = dataset.isel(start=0) if several else dataset
    parameters = np.atleast_1d(dataset["parameter"].values).tolist()
    values, low, high = (_table(dataset, [name + end for name in names]) for end in ("", "_low", "_high"))
    size = (max(1.45 * len(names) + 2, 4.8), max(0.45 * len(parameters) + 1.5, 3))
    (ax,) = canvas.panels(size=size)
    sobol = all(name.startswith("sobol_") for name in names)
    limit = float(np.max(abs(values), where=np.isfinite(values), initial=1))
    norm = Normalize(0, 1) if sobol else Normalize(-limit, limit)
    colours = colormaps["Blues" if sobol else "RdBu_r"].with_extremes(bad=NO_VALUE)
    image = ax.imshow(values, cmap=colours, norm=norm, aspect="auto", interpolation="nearest")
    for at in np.ndindex(values.shape):
        ink = "white" if abs(values[at]) > 0.6 * (1 if sobol else limit) else "black"
        text = _cell(*(float(table[at]) for table in (values, low, high)))
        ax.text(at[1], at[0], text, ha="center", va="center", color=ink, fontsize="small")
    ax.set_xticks(range(len(names)), [_column_label(dataset, name) for name in names])
    ax.set_yticks(range(len(parameters)), [symbol(dataset, name) for name in parameters])
    ax.tick_params(length=0)
    canvas.label("output", "parameter")
    words = "Sobol index" if sobol else _kind(names[0])[1]
    canvas.colorbar(image, words + ("\n[confidence interval]" if np.isfinite(low).any() else ""))
    canvas.title(heading(dataset, ["start"] * several))


def _table(dataset: xr.Dataset, names: list[str]) -> np.ndarray:
    absent = np.full(dataset["parameter"].size, np.nan)
    return np.column_stack([dataset[name].values.ravel() if name in dataset else absent for name in names])


def _cell(value: float, low: float, high: float) -> str:
    if not np.isfinite(value):
        return "no value"
    return f"{value:z.2f}\n[{low:z.2f}, {high:z.2f}]" if np.isfinite(low + high) else f"{value:z.2f}"


def _kind(name: str) -> tuple[str, str]:
    """The output and the kind of index."""
    prefix = next((prefix for prefix in _KINDS if name.startswith(prefix)), "")
    return name.removeprefix(prefix), _KINDS.get(prefix, "")


def _column_label(dataset: xr.Dataset, name: str) -> str:
    output, kind = _kind(name)
    return f"{symbol(dataset, output)}\n{kind}"
