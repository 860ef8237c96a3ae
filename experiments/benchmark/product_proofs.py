"""A 64 x 64 map of `proved` for a five-state model, by the command line: `product_proofs.py [MODEL [SIDE]]`.

Each run has an empty cache. It prints the wall and processor seconds, and the shares that were proved.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import xarray as xr

import sweep


def measure(model: str = "prison_counselling", side: str = "64") -> dict[str, float]:
    plane = (Path(__file__).parents[1] / f"{model}_plane.toml").read_text()
    with tempfile.TemporaryDirectory() as folder:
        experiment, store = Path(folder, "proofs.toml"), Path(folder, "proofs.zarr")
        experiment.write_text(
            re.sub(r"points = \d+", f"points = {side}", plane) + '\n[store]\nadd = ["proved"]\n'
        )
        command = [sys.executable, "-m", sweep.__name__, "run", str(experiment), "-o", str(store)]
        began, used = time.perf_counter(), sum(os.times()[2:4])
        subprocess.run(
            command, check=True, capture_output=True, env=os.environ | {"SWEEP_CACHE": f"{folder}/cache"}
        )
        seconds = {"seconds": time.perf_counter() - began, "processor_seconds": sum(os.times()[2:4]) - used}
        found = xr.open_zarr(store).load()
    return seconds | {
        name: float(found.proved.where(found.sweep.mask(name)).mean()) for name in ("dfe", "endemic")
    }


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:])))
