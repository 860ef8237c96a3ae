"""A job with a known answer and nothing to compile, for testing the batch layer.

As a script: `toy_job.py STORE [SECONDS_PER_CHUNK] [--shard I/N]`, with the command's own signal handling.
"""

import argparse
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import xarray as xr

from sweep._batch.job import Constant, Fingerprint, Job, Layout, Variable
from sweep._batch.runner import run_job
from sweep._cli.run import batch_options, stoppable
from sweep._errors import Cancelled
from sweep._model.space import as_grid


class Toy(Job):
    pairs_per_point = 256

    def __init__(self, shape=(23, 19), pause=0.0, slope=2.0, compiler="toy 1", digest="toy"):
        self.space = as_grid({"x": np.arange(shape[0]) + 1.0, "y": np.arange(shape[1]) + 1.0})
        self.pause, self.slope, self.compiler, self.digest = pause, slope, compiler, digest
        self.seen, self.devices = [], set()
        constants = {name: Constant((name,), values) for name, values in self.space.coordinates.items()}
        constants["side"] = Constant(("side",), np.array(["left", "r\u00efght"], object))
        constants["power"] = Constant(("power",), np.arange(3))
        variables = {
            "regime": Variable("uint8"),
            "line": Variable("float64"),
            "powers": Variable("float32", before=("side",), after=("power",)),
        }
        self.layout = Layout(
            variables, constants, {"model": "toy"}, (), {"total": Variable("float64", after=("side",))}
        )

    def identity(self):
        return {"experiment": self.space.describe()}

    def fingerprint(self):
        return Fingerprint({"equations": self.digest}, self.compiler, {"slope": [self.slope]})

    def prepare(self, device, cancel):
        def compute(points):
            if cancel.wait(self.pause):
                raise Cancelled
            x, y = points["x"], points["y"]
            self.seen.append(len(x))
            self.devices.add(device)
            powers = np.stack([x, y])[:, :, None] ** np.arange(3)
            return {"regime": (1 + (x > y)).astype(np.uint8), "line": self.slope * x + y, "powers": powers}

        return compute

    def tally(self, arrays):
        return {
            "regime.dfe": int((arrays["regime"] == 1).sum()),
            "regime.endemic": int((arrays["regime"] == 2).sum()),
        }

    def conclude(self, read):
        return {"total": np.array([1, -1]) * read("line").sum()}


class FakeGpu(SimpleNamespace):
    platform, device_kind = "gpu", "imaginary"
    __hash__ = object.__hash__

    def memory_stats(self):
        return {"bytes_limit": 2**33, "bytes_in_use": 2**33 - self.free}


def assert_right(ds):
    x, y = xr.broadcast(ds.x, ds.y)
    np.testing.assert_array_equal(ds.regime, 1 + (x > y))
    np.testing.assert_array_equal(ds.line, 2 * x + y)
    np.testing.assert_array_equal(ds.powers.sel(side="left"), x**ds.power)
    np.testing.assert_array_equal(ds.powers.sel(side="r\u00efght"), y**ds.power)
    assert ds.total.values.tolist() == [(2 * x + y).sum(), -(2 * x + y).sum()]


def records(store):
    return sorted(Path(store).glob("progress/[0-9]*.json"))


def snapshot(folder):
    return {
        str(file.relative_to(folder)): file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()
    }


def wait_until(condition, process=None, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        assert process is None or process.poll() is None or condition(), "the process ended first"
        time.sleep(0.002)


def command(store, pause=0.0, *more):
    return [sys.executable, __file__, str(store), str(pause), *more]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("store")
    parser.add_argument("pause", type=float)
    parser.add_argument("--shard")
    parser.set_defaults(device="cpu", scheduler=None, overwrite=False)
    arguments = parser.parse_args()
    with stoppable():
        run_job(Toy(pause=arguments.pause), arguments.store, **batch_options(arguments))
