"""Basins of attraction on a plane of starts."""

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from ..._analyses.rebuilt import ModelLike
from ..._errors import InputError
from ..._model.labels import Outcome
from ..._orbits.findings import Classification
from .canvas import Canvas
from .colours import NAMED, swatch, words
from .portrait import Portrait

# With forcing, each start takes hundreds of periods.
_CELLS, _FORCED_CELLS = 128, 80
_ENDEMIC = (NAMED["endemic"], "#CC79A7", "#E69F00", "#F0E442", "#0072B2")
_CYCLES = (NAMED["oscillating"], "#332288", "#999933", "#882255", "#88CCEE", "#DDCC77")


def draw_basins(
    dataset: xr.Dataset, canvas: Canvas, x: str | None = None, y: str | None = None, model: ModelLike = None
) -> Figure:
    """Draw the attractor that each start on the plane of two states reaches.

    Args:
        dataset: A selection of one point.
        canvas: Where to draw.
        x, y, model: As for `ds.sweep.plot_basins`.

    Returns:
        The canvas's figure.

    Examples:
        >>> import sweep
        >>> point = sweep.run(sweep.Experiment("white_comiskey"))
        >>> draw_basins(point, Canvas(pyplot=False)).legends[0].get_texts()[0].get_text()
        'dies out (DFE)'
    """
    portrait = Portrait(dataset, model)
    portrait.rebuilt.require_long_run()
    labels = portrait.symbols
    # A state that is empty at the DFE, so that the susceptibles take up the rest.
    rows = portrait.plane(x, y, preferred=np.arange(len(labels)) - len(labels) * (portrait.dfe > 1e-9))
    cells = _FORCED_CELLS if portrait.engine.is_forced else _CELLS
    edges = [np.linspace(portrait.equations.lowest[row], 1, cells + 1) for row in rows]
    shares, fillers = _starts(portrait, rows, np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges)))
    inside = (shares >= 0).all(axis=0)
    classification = portrait.engine.classify(portrait.values, shares[:, inside])
    image = np.full(shares.shape[1], np.nan)
    image[inside], colours = _attractors(classification)
    (ax,) = canvas.panels()
    ax.pcolormesh(
        *(edge * portrait.scale[row] for edge, row in zip(edges, rows, strict=True)),
        image.reshape(cells, cells),
        cmap=ListedColormap(list(colours.values())),
        vmin=-0.5,
        vmax=len(colours) - 0.5,
        rasterized=True,
    )
    entries: dict[str, Artist] = {label: swatch(colour) for label, colour in colours.items()}
    entries |= portrait.mark_equilibria(ax, rows)
    across, up = (f"{labels[row]} at the start" for row in rows)
    rest = ", ".join(labels[row] for row in fillers) if len(fillers) <= 4 else "the other states"
    canvas.label(f"{across} (the rest in {rest})" if fillers else across, up)
    canvas.title(portrait.title)
    canvas.legend(entries)
    return canvas.figure


def _starts(
    portrait: Portrait, rows: tuple[int, int], mesh: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, list[int]]:
    """Shares, negative outside the domain, and the rows that make up each total. The rest is the DFE's."""
    equations = portrait.equations
    shares = np.repeat(np.maximum(portrait.dfe, 0)[:, None], mesh[0].size, axis=1)
    shares[list(rows)] = [values.ravel() for values in mesh]
    fillers: list[int] = []
    for simplex in equations.simplices:
        drawn, others = np.intersect1d(simplex, rows), np.setdiff1d(simplex, rows)
        if not drawn.size:
            continue
        if not others.size:
            names = " and ".join(equations.labels[row] for row in drawn)
            raise InputError(
                f"The total fixes {names}, so there is no plane of starts. Draw the series instead."
            )
        choices = (
            portrait.dfe[others] * (portrait.dfe[others] > 1e-9),
            ~equations.infected[others],
            others >= 0,
        )
        weights = next(choice for choice in choices if choice.any()).astype(float)
        rest = (1 - shares[drawn].sum(axis=0)).round(12)
        shares[others] = np.outer(weights / weights.sum(), rest)
        fillers += others[weights > 0].tolist()
    return shares, fillers


def _attractors(classification: Classification) -> tuple[np.ndarray, dict[str, str]]:
    """Each start's place in the legend, and the legend's colours."""
    outcome, levels = classification.outcome[0], classification.equilibria.prevalence[0, 1:]
    levels = levels[np.isfinite(levels)]
    groups = [(words(code.name), NAMED[code.name], outcome == code) for code in Outcome]
    if classification.period is not None:
        _, _, cycling = groups.pop(Outcome.oscillating)
        kinds = np.column_stack([classification.period[0], classification.final_prevalence[0]])
        for at, (period, mean) in enumerate(np.unique(kinds[cycling], axis=0)):
            name = f"period {period:.4g}" if np.isfinite(period) else "aperiodic"
            members = cycling & (kinds == (period, mean)).all(axis=1)
            groups.append((f"{name}, prevalence {mean:.4g}", _CYCLES[at % len(_CYCLES)], members))
    if levels.size:
        _, _, endemic = groups.pop(Outcome.endemic)
        nearest = abs(classification.final_prevalence[0][:, None] - levels).argmin(axis=1)
        for at, level in enumerate(np.unique(nearest[endemic])[::-1]):
            label = f"endemic, prevalence {levels[level]:.4g}"
            groups.append((label, _ENDEMIC[at % len(_ENDEMIC)], endemic & (nearest == level)))
    places, colours = np.zeros(len(outcome)), {}
    for label, colour, members in groups:
        if members.any():
            colours[label] = colour
            places[members] = list(colours).index(label)
    return places, colours
