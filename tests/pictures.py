"""Read saved pictures back, to compare them with the data that they should show."""

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.image import imread

# By regime code, from 1: sky blue, vermilion, yellow, purple and green.
_REGIMES = np.array([to_rgb(colour) for colour in ("#56B4E9", "#D55E00", "#F0E442", "#CC79A7", "#009E73")])


def assert_map_shows(file, regime):
    """The PNG has each point's colour in the middle of its cell. `regime` is over (x, y), evenly spaced."""
    matches = (abs(imread(file)[::-1, :, None, :3] - _REGIMES) < 0.01).all(axis=3)
    codes = np.where(matches.any(axis=2), matches.argmax(axis=2) + 1, 0).T
    centres = []
    for axis, name in enumerate(regime.dims):
        inside = np.flatnonzero((codes > 0).mean(axis=1 - axis) > 0.4)
        values = regime[name].values
        # In cells. The margin of a linear axis stops at zero.
        margin = 0.5 if regime[name].attrs.get("scale") == "log" else min(0.5, values[0] / np.diff(values)[0])
        pixels = np.interp(range(len(values)), [-margin, len(values) - 0.5], inside[[0, -1]])
        centres.append(pixels.round().astype(int).clip(inside[0] + 1, inside[-1] - 1))
    seen, stored = codes[np.ix_(*centres)], np.asarray(regime)
    # A line hides a few.
    visible = seen > 0
    assert visible.mean() > 0.9
    assert set(seen[visible]) == set(stored[stored <= len(_REGIMES)])
    np.testing.assert_array_equal(seen[visible], stored[visible])


def saved_figures(monkeypatch):
    """A list that gains each figure as it is saved."""
    figures, save = [], Figure.savefig

    def record(figure, *arguments, **options):
        figures.append(figure)
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", record)
    return figures


def heatmap(ax):
    """The values of a panel's cells, over (x, y)."""
    return ax.collections[0].get_array().filled(np.nan).T
