"""Colours for a map of periods, in which 0 means rest and infinity means chaos."""

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.colors import BoundaryNorm, ListedColormap, Normalize

from .colours import NO_VALUE, Colouring

PanelValues = Float[np.ndarray, "panel y x"]

_REST, _OTHER, _APERIODIC = "#FFFFFF", "#882255", "#000000"
_CYCLES = ("#56B4E9", "#F0E442", "#009E73", "#E69F00", "#0072B2", "#CC79A7", "#D55E00")


def period_colouring(periods: PanelValues) -> tuple[PanelValues, Colouring]:
    """The numbers to draw, and their colours. Multiples of one period get a legend, and others a scale."""
    cycles = periods[np.isfinite(periods) & (periods > 0)]
    # Sixty times the shortest is a multiple of the forcing's, even where no cycle has that period.
    turns = 60 * cycles / cycles.min(initial=np.inf)
    kinds = {
        "at rest": (periods == 0, _REST),
        "chaotic or quasi-periodic": (np.isinf(periods), _APERIODIC),
        "no value": (np.isnan(periods), NO_VALUE),
    }
    if not np.allclose(turns, turns.round(), rtol=1e-9, atol=0):
        scale = colormaps["viridis"].with_extremes(under=_REST, over=_APERIODIC, bad=NO_VALUE)
        apart = {label: colour for label, (where, colour) in kinds.items() if where.any()}
        colours = Colouring(scale, Normalize(cycles.min(), cycles.max()), apart=apart)
        return np.minimum(periods, 2 * cycles.max()), colours
    values, counts = np.unique(cycles.astype(np.float32), return_counts=True)
    commonest = np.sort(values[np.argsort(-counts, kind="stable")[: len(_CYCLES)]])
    named = {
        f"period {value:.4g}": (periods.astype(np.float32) == value, colour)
        for value, colour in zip(commonest, _CYCLES, strict=False)
    }
    others = np.isin(periods.astype(np.float32), np.setdiff1d(values, commonest))
    kinds = {"at rest": kinds["at rest"], **named, "other periods": (others, _OTHER)} | kinds
    shown = {label: kind for label, kind in kinds.items() if kind[0].any()}
    codes = np.argmax([where for where, _ in shown.values()], axis=0).astype(float)
    apart, steps = {label: colour for label, (_, colour) in shown.items()}, np.arange(len(shown) + 1) - 0.5
    cmap, norm = ListedColormap(list(apart.values())), BoundaryNorm(steps, len(shown))
    return codes, Colouring(cmap, norm, dict(enumerate(shown)), apart=apart)
