"""Datasets laid out as stores are, with values from simple formulas, for tests that need no solver."""

import json

import numpy as np
import xarray as xr

from sweep._model.labels import Regime, flag_attributes


def fill(dataset, experiment):
    """R0 = 2 beta; bistable below R0 = 1 where beta * delta > 0.5."""
    beta, delta = dataset["beta"], dataset.get("delta", 2.0)
    everywhere = xr.DataArray(np.zeros(list(dataset.sizes.values())), dims=list(dataset.sizes))
    r0 = everywhere + 2 * beta
    regime = xr.where(r0 > 1, 2, xr.where(beta * delta > 0.5, 3, 1)).transpose(*r0.dims).astype("uint8")
    dataset["r0"] = r0.drop_attrs(deep=False)
    dataset["regime"] = (r0.dims, regime.values, flag_attributes(Regime))
    dataset["prevalence"] = (r0.dims, np.where(regime == 1, 0, r0 / (1 + r0)))
    dataset = dataset.assign_coords(claim=["below-one"], parameter=["beta", "delta"])
    dataset["claim_applies"] = (("claim", *r0.dims), (r0.values < 0.8)[None].astype("float32"))
    dataset["claim_violated"] = (
        dataset.claim_applies.dims,
        dataset.claim_applies.values * (regime.values == 3),
    )
    labels = {"beta": r"$\beta$", "delta": r"$\delta$"}
    dataset.attrs = {
        "sweep_format": 1,
        "model": "toy",
        "model_builtin": False,
        "experiment": json.dumps({"parameters": {}} | experiment),
        "parameter_labels": json.dumps(labels),
    }
    return dataset


def grid(log=(), **axes):
    scales = {name: {"scale": "log" if name in log else "linear"} for name in axes}
    coords = {name: (name, np.asarray(values, float), scales[name]) for name, values in axes.items()}
    return fill(xr.Dataset(coords=coords), {"grid": dict.fromkeys(axes, {})})


def plane(points=40):
    return grid(["delta"], beta=np.linspace(0.05, 1, points), delta=np.geomspace(0.1, 10, points + 1))


def table(**columns):
    coords = {name: ("point", np.asarray(values)) for name, values in columns.items()}
    return fill(xr.Dataset(coords=coords), {"table": {"columns": dict.fromkeys(columns, "")}})


def with_elasticities(dataset):
    """One blows up at R0 = 1, as at a fold."""
    blow_up = 1 / (dataset.r0 - 1 + 1e-9)
    both = xr.concat([blow_up, 0 * blow_up - 0.5], "parameter").where(dataset.regime != 1)
    return dataset.assign(elasticity_prevalence=both.drop_attrs(deep=False))


def texts(figure):
    """Everything written on a figure."""
    from matplotlib.text import Text

    return [text.get_text() for text in figure.findobj(Text) if text.get_text()]


def colour_at(figure, x, y, panel=0):
    """The rendered colour at a place in a panel's own coordinates."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())
    across, up = figure.axes[panel].transData.transform((x, y))
    return "#{:02X}{:02X}{:02X}".format(*pixels[len(pixels) - 1 - int(up), int(across)])
