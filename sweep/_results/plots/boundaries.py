"""Bifurcation curves and their special points, drawn over a map."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from ..._analyses.boundaries.names import KINDS, axis_variable
from ..._errors import InputError
from .regions import Polyline
from .styles import LineStyle
from .text import literal

if TYPE_CHECKING:
    from ..._analyses.rebuilt import ModelLike

_LINES: dict[str, LineStyle] = {
    "transcritical": {"color": "black", "linewidth": 1.1},
    "fold": {"color": "#8B0A50", "linewidth": 1.9},
    "hopf": {"color": "#0B2BBF", "linewidth": 1.5},
    "global": {"color": "black", "linewidth": 1.5, "linestyle": (0, (1, 1.2))},
    "nonsmooth": {"color": "#5A3A00", "linewidth": 1.5, "linestyle": "-."},
    "unresolved": {"color": "0.4", "linewidth": 1.5, "linestyle": (0, (1, 2))},
}
_MARKERS = {
    "backward_onset": "o",
    "cusp": "^",
    "bogdanov_takens": "s",
    "generalised_hopf": "D",
    "fold_hopf": "v",
}
_INVADERS = ("black", "#0072B2", "#661100", "#117733", "#555555")
_DASHED = ("backward", "subcritical")
# Keeps a dark line visible on a dark heatmap.
_HALO = 1.2


@dataclass(frozen=True)
class Overlay:
    """Curves to draw: those given, or else each panel's own, computed with `model`."""

    given: xr.Dataset | None
    model: "ModelLike"

    def for_panel(self, panel: xr.Dataset, x: str, y: str) -> xr.Dataset:
        if self.given is None:
            from ..._analyses.boundaries.api import boundaries

            return boundaries(panel, self.model)
        for name in (axis_variable(x), axis_variable(y), "curve", "kind"):
            if name not in self.given or self.given[name].dims != ("vertex",):
                raise InputError(
                    f"These boundaries have no {name!r} to draw. Give those of this map, or True."
                )
        for axis, value in panel.coords.items():
            held = self.given.coords.get(axis_variable(str(axis)))
            if held is not None and held.size == value.size == 1 and held.item() != value.item():
                raise InputError(
                    f"These boundaries are for {axis} = {held.item():g}, and the map has {value.item():g}. "
                    "Select the same value, or give True."
                )
        return self.given


def as_overlay(boundaries: object, model: "ModelLike") -> Overlay | None:
    if isinstance(boundaries, xr.Dataset):
        return Overlay(boundaries, model)
    if boundaries is not None and not isinstance(boundaries, bool | np.bool_):
        raise InputError("boundaries must be True, or the Dataset that ds.sweep.boundaries() returns.")
    return Overlay(None, model) if boundaries else None


def polylines(curves: xr.Dataset, x: str, y: str) -> list[Polyline]:
    return np.split(_vertices(curves, x, y), np.flatnonzero(np.diff(curves["curve"].values)) + 1)


def _vertices(curves: xr.Dataset, x: str, y: str) -> Polyline:
    return np.column_stack([curves[axis_variable(x)], curves[axis_variable(y)]])


def draw_boundaries(ax: Axes, curves: xr.Dataset, x: str, y: str, small: bool = False) -> dict[str, Artist]:
    """Each line has its legend entry as its label."""
    points = _vertices(curves, x, y)
    entries: dict[str, Artist] = {}
    invaders = _invaders(curves)
    for kind, word, run in _stretches(curves):
        label = " ".join(filter(None, (word, KINDS.get(kind, kind))))
        style: LineStyle
        if kind in _LINES:
            style = _LINES[kind].copy()
            if invaders and (invader := str(curves["invader"].values[run.start])) in invaders:
                label, style["color"] = f"{label}: {literal(invader)} invades", invaders[invader]
            if word in _DASHED:
                style["linestyle"] = (0, (4, 2))
            style["linewidth"] *= 0.7 if small else 1
            halo = withStroke(linewidth=style["linewidth"] + _HALO, foreground="white", alpha=0.55)
            ax.plot(*points[run].T, label=label, path_effects=[halo], **style)
        else:
            style = {
                "marker": _MARKERS.get(kind, "*"),
                "linestyle": "none",
                "markersize": 4 if small else 6.5,
            }
            style |= {"markerfacecolor": "white", "markeredgecolor": "black"}
            ax.plot(*points[run].T, label=label, zorder=4, **style)
        entries[label] = Line2D([], [], **style)
    return entries


def _invaders(curves: xr.Dataset) -> dict[str, str]:
    """A colour for each, if there are several."""
    if "invader" not in curves:
        return {}
    names = sorted(set(curves["invader"].values[curves["kind"].values == "transcritical"].tolist()) - {""})
    return dict(zip(names, cycle(_INVADERS))) if len(names) > 1 else {}


def _stretches(curves: xr.Dataset) -> Iterator[tuple[str, str, slice]]:
    """The kind, the criticality and the vertices of each part of a curve. Neighbours share a vertex."""
    numbers, kinds = curves["curve"].values, curves["kind"].values
    words = curves["criticality"].values if "criticality" in curves else np.full(len(numbers), "")
    cuts = np.flatnonzero((numbers[1:] != numbers[:-1]) | (words[1:] != words[:-1])) + 1
    for first, after in zip([0, *cuts], [*cuts, len(numbers)], strict=True):
        if after > first:
            joined = after < len(numbers) and numbers[after] == numbers[first]
            yield str(kinds[first]), str(words[first]), slice(first, after + joined)
