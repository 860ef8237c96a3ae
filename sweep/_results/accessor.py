"""`ds.sweep`: numbers, files and pictures from a sweep's Dataset.

Each method imports what it needs, so counting regimes loads neither JAX nor matplotlib.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from .export import write_csv, write_netcdf
from .shares import regime_mask, regime_shares

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._analyses.rebuilt import ModelLike


class SweepAccessor:
    """Select with xarray first: `ds.sel(k=0.1).sweep.plot()`.

    Every picture returns its `Figure`. `ax` is an `Axes`, or one for each panel; without it the figure is
    a new one of pyplot's. `model` is needed where the store was run with a model of your own.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    def shares(self, by: str | Sequence[str] = ()) -> xr.DataArray:
        """Each regime's share of the points, pending included; for each value of the axes `by`."""
        return regime_shares(self._dataset, by)

    def mask(self, *regimes: str) -> xr.DataArray:
        """True at the points in any of the named regimes."""
        return regime_mask(self._dataset, regimes)

    def threshold(self, along: str | None = None, *, model: ModelLike = None) -> xr.Dataset:
        """Where the last endemic equilibrium vanishes along an axis, refined by bisection.

        The result holds that parameter and `r0` over the other axes. `r0` is the fold R0c, or 1 where the
        bifurcation is forward. Both are NaN where the axis does not cross the threshold.
        """
        from .._analyses.threshold import eradication_threshold

        return eradication_threshold(self._dataset, along, model)

    def to_netcdf(self, path: str | os.PathLike[str]) -> None:
        """Write everything to one compressed netCDF-4 file."""
        write_netcdf(self._dataset, path)

    def to_csv(self, path: str | os.PathLike[str], variables: Sequence[str] | None = None) -> None:
        """Write a row per point, with codes as names. Variables with more dimensions add rows."""
        write_csv(self._dataset, path, variables)

    def plot(
        self,
        var: str | None = None,
        *,
        x: str | None = None,
        y: str | None = None,
        claim: str | None = None,
        ax: Any = None,
    ) -> Figure:
        """The regime map, the sensitivities, or the variable `var`. `claim` hatches that claim's region."""
        from .plots.canvas import Canvas
        from .plots.variable import draw_variable

        return draw_variable(self._dataset, Canvas(ax), var=var, x=x, y=y, claim=claim)

    def plot_bifurcation(self, x: str | None = None, *, model: ModelLike = None, ax: Any = None) -> Figure:
        """Prevalence at every equilibrium and cycle, against the one unselected axis or `x="r0"`."""
        from .plots.bifurcation import draw_bifurcation
        from .plots.canvas import Canvas

        return draw_bifurcation(self._dataset, Canvas(ax), x=x, model=model)

    def plot_basins(
        self, x: str | None = None, y: str | None = None, *, model: ModelLike = None, ax: Any = None
    ) -> Figure:
        """At one point, the attractor that each start on the plane of two states reaches."""
        from .plots.basins import draw_basins
        from .plots.canvas import Canvas

        return draw_basins(self._dataset, Canvas(ax), x=x, y=y, model=model)

    def plot_phase(
        self,
        x: str | None = None,
        y: str | None = None,
        *,
        until: float | None = None,
        model: ModelLike = None,
        ax: Any = None,
    ) -> Figure:
        """At one point, the starts' trajectories and the equilibria on the plane of two states."""
        from .plots.canvas import Canvas
        from .plots.trajectories import draw_phase

        return draw_phase(self._dataset, Canvas(ax), x=x, y=y, until=until, model=model)

    def plot_series(
        self, y: str | None = None, *, until: float | None = None, model: ModelLike = None, ax: Any = None
    ) -> Figure:
        """At one point, prevalence or the state `y` in time from each start; from one start, every state."""
        from .plots.canvas import Canvas
        from .plots.trajectories import draw_series

        return draw_series(self._dataset, Canvas(ax), y=y, until=until, model=model)
