"""A store's coordinates and attributes with no results, for analyses that need only the equations."""

import json

import xarray as xr

import sweep
from sweep._readers.experiment import load_plan


def span(low, high, scale="linear", points=16, **more):
    return {"from": low, "to": high, "points": points, "scale": scale, **more}


def unrun(model, parameters=None, **grid):
    plan = load_plan(sweep.Experiment(model, grid, parameters, starts=4))
    scales = {name: axis.get("scale") if isinstance(axis, dict) else None for name, axis in grid.items()}
    coords = {
        name: (name, values, {"scale": scales[name]}) for name, values in plan.space.coordinates.items()
    }
    attrs = {"experiment": json.dumps(plan.describe()), "model": plan.model.name}
    return xr.Dataset(coords=coords, attrs=attrs | {"model_builtin": isinstance(model, str)})
