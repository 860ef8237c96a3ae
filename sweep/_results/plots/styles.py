"""The keyword arguments that the pictures pass to matplotlib."""

from collections.abc import Sequence
from typing import Literal, TypedDict

from matplotlib.ticker import Locator

Dashes = Literal["-", "--", "-.", ":", "none"] | tuple[float, Sequence[float]]


class LineStyle(TypedDict, total=False):
    color: str
    linestyle: Dashes
    linewidth: float
    marker: str
    markersize: float
    markerfacecolor: str
    markeredgecolor: str
    markeredgewidth: float
    rasterized: bool


class TextStyle(TypedDict, total=False):
    rotation: float
    ha: str
    fontsize: str


class BarStyle(TypedDict, total=False):
    ticks: Sequence[float] | Locator
    extend: str
    format: str
