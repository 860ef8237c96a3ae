"""Where a picture goes: the caller's axes, or a new figure."""

import math
import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Unpack

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure

from ..._errors import InputError
from ..export import replacing, writable
from .styles import BarStyle

_FORMATS = ("png", "svg", "pdf")
_DPI = 200

# An Axes, or one for each panel.
AxesLike = Axes | Sequence[Axes] | np.ndarray | None


class Canvas:
    """With `pyplot=False` a new figure belongs to no window and no backend."""

    def __init__(self, ax: AxesLike = None, pyplot: bool = True) -> None:
        self._given, self._pyplot = ax, pyplot
        self.axes: list[Axes] = []
        self._columns = 1

    @property
    def figure(self) -> Figure:
        return self.axes[0].figure.figure

    def panels(
        self, count: int = 1, columns: int | None = None, size: tuple[float, float] | None = None
    ) -> list[Axes]:
        if self._given is not None:
            self.axes = list(np.array(self._given, object).ravel())
            if len(self.axes) != count or not all(isinstance(ax, Axes) for ax in self.axes):
                raise InputError(f"This picture has {count} panel(s), so ax must be {count} matplotlib Axes.")
            return self.axes
        self._columns = columns or _tidy_columns(count)
        rows = math.ceil(count / self._columns)
        several = (max(2.7 * self._columns + 1.2, 6.8), 2.3 * rows + 1.2)
        figure = self._new_figure(size or ((6.8, 5.4) if count == 1 else several))
        self.axes = [figure.add_subplot(rows, self._columns, at + 1) for at in range(count)]
        return self.axes

    def label(self, x: str, y: str, same_y: bool = True) -> None:
        """Label the axes; in a figure of our own, only the outer ones."""
        for at, ax in enumerate(self.axes):
            if self._given is not None or at + self._columns >= len(self.axes):
                ax.set_xlabel(x)
            if self._given is not None or at % self._columns == 0:
                ax.set_ylabel(y)
            elif same_y:
                ax.tick_params(which="both", labelleft=False)

    def title(self, text: str) -> None:
        if len(self.axes) == 1:
            own = self.axes[0].get_title()
            self.axes[0].set_title("\n".join(filter(None, (text, own))), fontsize="medium", wrap=True)
        elif self._given is None:
            self.figure.suptitle(text, fontsize="medium", wrap=True)

    def legend(self, entries: Mapping[str, Artist]) -> None:
        if not entries:
            return
        handles, labels = list(entries.values()), list(entries)
        if self._given is None:
            fit = max(int(self.figure.get_figwidth() / (0.65 + 0.062 * max(map(len, labels)))), 1)
            columns = math.ceil(len(labels) / math.ceil(len(labels) / fit))
            legend = partial(self.figure.legend, loc="outside lower center", ncols=columns)
        else:
            legend = partial(self.axes[0].legend, loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2)
        legend(handles, labels, frameon=False, fontsize="small")

    def colorbar(self, colours: ScalarMappable, label: str, **options: Unpack[BarStyle]) -> Colorbar:
        slender = 20 * math.sqrt(math.ceil(len(self.axes) / self._columns)) if self._given is None else 20
        return self.axes[0].figure.colorbar(
            colours, ax=self.axes, label=label, aspect=slender, pad=0.02, **options
        )

    def _new_figure(self, size: tuple[float, float]) -> Figure:
        if not self._pyplot:
            return Figure(figsize=size, layout="constrained")
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained")


def _tidy_columns(count: int) -> int:
    if count <= 3:
        return count
    least = math.ceil(math.sqrt(count))
    return min((least, least + 1), key=lambda columns: -count % columns)


def picture_format(path: str | os.PathLike[str]) -> str:
    suffix = writable(path).suffix.lower().lstrip(".")
    if suffix not in _FORMATS:
        raise InputError(f"Cannot tell the format of {os.fspath(path)!r}. End it in .png, .svg or .pdf.")
    return suffix


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    chosen = picture_format(path)
    with replacing(path) as draft:
        figure.savefig(draft, format=chosen, dpi=_DPI if chosen == "png" else 300)
