"""Sampled and tabled stores: a dot per point."""

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from ..._analyses.stored import is_numeric, meanings, varied_names
from ..._errors import InputError, require_known
from .canvas import Canvas
from .colours import colouring, words
from .facets import open_facets
from .plane import PROOF_LABEL, VIOLATION, use_scale
from .styles import LineStyle, TextStyle
from .text import axis_label, literal, symbol

_MOST_DOTS = 100_000
_MOST_LABELS = 60
_RING: LineStyle = {"marker": "o", "markerfacecolor": "none", "color": "black", "linestyle": "none"}
_STROKE: LineStyle = {"marker": "+", "color": "black", "linestyle": "none", "rasterized": True}


def draw_scatter(
    dataset: xr.Dataset,
    canvas: Canvas,
    name: str,
    x: str | None,
    y: str | None,
    claimed: bool,
    proofs: bool = False,
) -> None:
    dataset = dataset.assign_coords(point=dataset["point"].variable)
    x, y = _choose(dataset, name, x, y)
    everything = dataset.sizes["point"]
    dataset = _placed(dataset, x)
    facets = open_facets(dataset, name, ["point"], canvas)
    total, most = dataset.sizes["point"], _MOST_DOTS // len(facets.axes)
    # At random, since every n-th point of a Sobol sequence covers only part of the space.
    rows = (
        np.sort(np.random.default_rng(0).choice(total, most, replace=False)) if total > most else slice(None)
    )
    parts = [part.isel(point=rows) for part in facets.datasets]
    fields = np.stack([part[name].values for part in parts])
    colours = colouring(dataset[name], fields)
    entries = colours.explain(canvas, fields, symbol(dataset, name))
    size = float(np.clip(60_000 / fields.size, 1.5, 45))
    for ax, whole, part, values in zip(facets.axes, facets.datasets, parts, fields, strict=True):
        places = _place(ax, "x", part[x]), _place(ax, "y", part[y])
        ax.scatter(
            *places,
            size,
            values,
            cmap=colours.cmap,
            norm=colours.norm,
            rasterized=size < 20,
            edgecolors="0.3",
            linewidths=0.3 if size > 20 else 0,
            plotnonfinite=True,
        )
        if proofs:
            proved = part["proved"].values == 1
            stroke = _STROKE | {"markersize": size**0.5, "markeredgewidth": 0.7 if size > 20 else 0.3}
            entries[PROOF_LABEL] = ax.plot(*(at[proved] for at in places), **stroke)[0]
        if claimed:
            entries |= _claim(ax, part, places, size)
        if claimed and total > most and is_numeric(part[x]) and is_numeric(part[y]):
            violated = whole.isel(point=np.flatnonzero(whole["claim_violated"].values == 1)[:most])
            entries |= _claim(ax, violated, (violated[x].values, violated[y].values), size)
    note = f" ({fields.shape[1]:,} of {everything:,} points)" if fields.shape[1] < everything else ""
    label = axis_label if len(parts) == 1 else symbol
    canvas.label(label(dataset, x) + note, label(dataset, y))
    canvas.legend(entries)


def _placed(dataset: xr.Dataset, x: str) -> xr.Dataset:
    """Leave out pending points of a sample, which have no place yet."""
    if x not in dataset.coords or not is_numeric(dataset[x]) or not dataset[x].isnull().any():
        return dataset
    placed = np.flatnonzero(dataset[x].notnull().values)
    if not placed.size:
        raise InputError("Every point is still pending. Let the run finish a chunk first.")
    return dataset.isel(point=placed)


def _choose(dataset: xr.Dataset, name: str, x: str | None, y: str | None) -> tuple[str, str]:
    """By default the first two parameters, then any text column, then the variable itself."""
    columns = [str(key) for key, array in dataset.variables.items() if array.dims == ("point",)]
    require_known("column", filter(None, (x, y)), dict.fromkeys([*columns, name]))
    varied = [key for key in varied_names(dataset) if key in columns]
    numbers = [key for key in varied if is_numeric(dataset[key])]
    texts = [key for key in varied if key not in numbers and dataset.sizes["point"] <= _MOST_LABELS]
    spare = iter(key for key in [*(numbers or ["point"]), *texts, name, "point"] if key not in (x, y))
    return x or next(spare), y or next(spare)


def _place(ax: Axes, which: str, column: xr.DataArray) -> np.ndarray:
    """Positions along an axis, whose scale or tick labels this sets."""
    axis, values = ax.xaxis if which == "x" else ax.yaxis, column.values
    turned: TextStyle = {"rotation": 45, "ha": "right"} if which == "x" else {}
    if codes := meanings(column):
        present = [code for code in codes if (values == code).any()]
        axis.set_ticks(present, [words(codes[code]) for code in present], **turned)
    elif not is_numeric(column):
        labels = {label: at for at, label in enumerate(dict.fromkeys(values.tolist()))}
        if len(labels) > _MOST_LABELS:
            raise InputError(
                f"{column.name!r} has {len(labels)} labels, too many for an axis. Select fewer rows."
            )
        small: TextStyle = {"fontsize": "x-small"} if len(labels) > 25 else {}
        axis.set_ticks(range(len(labels)), [_shortened(label) for label in labels], **(turned | small))
        return np.array([labels[label] for label in values.tolist()])
    else:
        use_scale(ax, which, column)
    return values


def _shortened(label: str) -> str:
    return literal(label if len(label) <= 30 else f"{label[:29]}\u2026")


def _claim(
    ax: Axes, part: xr.Dataset, places: tuple[np.ndarray, np.ndarray], size: float
) -> dict[str, Artist]:
    applies, violated = (part[name].values == 1 for name in ("claim_applies", "claim_violated"))
    ring: LineStyle = _RING | {
        "markersize": 1.3 * size**0.5,
        "markeredgewidth": 0.7 if size > 20 else 0.3,
        "rasterized": True,
    }
    entries: dict[str, Artist] = {"hypothesis holds": ax.plot(*(at[applies] for at in places), **ring)[0]}
    if violated.any():
        entries["claim violated"] = ax.plot(*(at[violated] for at in places), **VIOLATION)[0]
    return entries
