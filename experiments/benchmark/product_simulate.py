"""The fixed-horizon workload as a user's script: `product_simulate.py FOLDER HORIZON`."""

import sys
from pathlib import Path

import numpy as np
import xarray as xr

import sweep
from sweep._analyses.study import Study
from sweep._readers.experiment import load_plan


def simulate_plane(folder: Path, horizon: float) -> None:
    study = Study(load_plan(folder / "experiment.toml"))
    plan, states = study.plan, study.equations.labels
    axes = {name: xr.DataArray(values, dims=name) for name, values in plan.space.coordinates.items()}
    start = {name: xr.DataArray(study.start_state[:, at], dims="start") for at, name in enumerate(states)}
    result = sweep.simulate(plan.model, [horizon], parameters=plan.fixed | axes, start=start)
    final = result.isel(time=-1).transpose(*axes, "start")
    np.save(folder / "final.npy", np.stack([final[name].values.ravel() for name in states], axis=1))


if __name__ == "__main__":
    simulate_plane(Path(sys.argv[1]), float(sys.argv[2]))
