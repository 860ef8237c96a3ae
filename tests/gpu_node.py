"""Whole jobs with a GPU's sizes, form and scheduling, on three CPU devices. Run as `gpu_node.py FOLDER`.

It is a script because JAX fixes its devices when it starts.
"""

import os
import sys
from pathlib import Path
from unittest.mock import patch

os.environ |= {"XLA_FLAGS": "--xla_force_host_platform_device_count=3", "SWEEP_BACKEND": "gpu"}

import jax
import numpy as np
import pytest
from lanes import assert_no_call_to_the_host, noting_kernels
from toy_job import records

import sweep
from sweep._analyses.known_answers import known_answers
from sweep._backend import kernel, programs
from sweep._backend.columns import Columns
from sweep._backend.xla import loading
from sweep._backend.xla import program as xla
from sweep._batch.status import read_status
from sweep._readers.experiment import load_plan

DEVICES, KNOWN, LAUNCH = jax.devices("cpu"), known_answers(), xla.XlaProgram.__call__


def run(name, store):
    """Against the closed form."""
    ds = sweep.run(KNOWN[name].experiment, store, device="cpu")
    space = load_plan(KNOWN[name].experiment).space
    points = space.points(tuple(slice(0, size) for size in space.sizes.values()))
    assert KNOWN[name].errors(points, ds) == []
    (check,) = read_status(store).checks
    assert (check.verdict, check.points, check.at_edges) == ("agreed", len(points["beta"]), 0)


def whole_jobs(folder):
    used, compiled, obtain = set(), [], kernel.obtain

    def launch(program, *arguments):
        results = LAUNCH(program, *arguments)
        assert all(x.devices() == {program._device} for x in results)
        used.add(program._device)
        return results

    def counting(key, trace):
        return obtain(key, lambda: compiled.append((key[0], trace.args[1:3])) or trace())

    for name in KNOWN:
        used.clear(), compiled.clear()
        with (
            patch.object(xla.XlaProgram, "__call__", launch),
            patch.object(kernel, "obtain", counting),
            noting_kernels() as noted,
        ):
            run(name, folder / f"{name}.zarr")
        assert used == set(DEVICES), name
        # No program is compiled again for another device.
        assert len(compiled) == len(set(compiled)) and len(noted) >= 3
        if name == "outbreak":
            assert_no_call_to_the_host(noted)


def running_out_of_memory(folder):
    widths, widest = [], {}

    def cramped(program, jobs, *arguments):
        # The outputs' kernel is the one with most jobs. It fails as jaxlib does after a first launch.
        if jobs.capacity > 4096:
            widths.append(jobs.capacity)
            if jobs.capacity == widest.setdefault("jobs", jobs.capacity):
                raise ValueError("RESOURCE_EXHAUSTED: Out of memory")
        return LAUNCH(program, jobs, *arguments)

    with patch.object(xla.XlaProgram, "__call__", cramped):
        run("outbreak", folder / "cramped.zarr")
    assert set(widths) == {widest["jobs"], widest["jobs"] // 2}


def a_planted_disagreement(folder):
    def faulty(program, jobs, *arguments):
        results = LAUNCH(program, jobs, *arguments)
        return [1.01 * np.asarray(x) if x.dtype.kind == "f" and jobs.capacity > 4096 else x for x in results]

    store = folder / "faulty.zarr"
    with (
        patch.object(xla.XlaProgram, "__call__", faulty),
        pytest.raises(OSError, match=r"(?s)8 of 8.*peak is"),
    ):
        run("outbreak", store)
    assert records(store) == [] and [check.verdict for check in read_status(store).checks] == ["disagreed"]


def sharing_a_program(folder):
    traces, matrix = [], np.arange(256.0).reshape(16, 16)

    def traced_for(digest, devices):
        traces.clear(), programs._slots.clear()
        for device in devices:
            product = Columns("product", digest, lambda x: traces.append(1) or matrix @ x, device, 16)
            np.testing.assert_array_equal(product(np.eye(16)), matrix)
        return len(traces)

    with patch.dict(os.environ, SWEEP_CACHE=str(folder / "cache")):
        assert traced_for("shared", DEVICES[::-1]) == 1 and len(list((folder / "cache").iterdir())) == 1
        assert traced_for("shared", DEVICES) == 0
        with patch.object(loading, "loaded", side_effect=RuntimeError):
            assert traced_for("unmovable", DEVICES) == 3
            assert traced_for("unmovable", DEVICES) == 3


if __name__ == "__main__":
    with patch("sweep._batch.chunks.FEWEST_PAIRS", 1):
        for part in (sharing_a_program, whole_jobs, running_out_of_memory, a_planted_disagreement):
            part(Path(sys.argv[1]))
            print(part.__name__)
