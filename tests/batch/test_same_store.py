"""However a real model is run, the store is the same."""

import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import vaccination
import xarray as xr
from toy_job import records, snapshot, wait_until

import sweep
from sweep._cli import main


@pytest.fixture(scope="module")
def experiment(tmp_path_factory):
    return vaccination.write_experiment(tmp_path_factory.mktemp("plane"), 192)


@pytest.fixture(scope="module")
def plain(experiment):
    assert main(["run", str(experiment), "-o", str(experiment.with_suffix(".zarr")), "--device", "cpu"]) == 0
    return experiment.with_suffix(".zarr")


@pytest.fixture
def store(tmp_path):
    return tmp_path / "map.zarr"


def start(experiment, store, *more, **environment):
    command = [sys.executable, "-m", "sweep", "run", experiment, "-o", store, "--device", "cpu", *more]
    environment = os.environ | {"SLURM_CPUS_PER_TASK": "1"} | environment
    return subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True)


def finish(process):
    log = process.communicate()[1]
    assert process.returncode == 0, log
    return log


def assert_same(store, plain):
    xr.testing.assert_equal(xr.open_zarr(store, chunks=None), xr.open_zarr(plain, chunks=None))


def test_the_plain_run_matches_the_closed_form(plain):
    ds = xr.open_zarr(plain, chunks=None)
    decided = (ds.regime < 6).values
    expected = vaccination.regime(ds.beta, ds.phi).values
    assert decided.mean() > 0.995 and set(np.unique(expected)) == {1, 2, 3}
    np.testing.assert_array_equal(ds.regime.values[decided], expected[decided])


def test_killed_three_times_and_resumed(experiment, store, plain):
    for _ in range(3):
        kept = len(records(store))
        with start(experiment, store) as process:
            wait_until(lambda kept=kept: len(records(store)) > kept, process)
            process.kill()
        assert (xr.open_zarr(store).regime == 0).any()
    assert "Resuming" in finish(start(experiment, store))
    assert snapshot(store) == snapshot(plain)


def test_a_torn_chunk(experiment, store, plain):
    shutil.copytree(plain, store)
    os.truncate(store / "final_prevalence" / "c.1.2.0", 20)
    (store / "regime" / "c.0.0").unlink()
    sweep.run(experiment, store, device="cpu")
    assert snapshot(store) == snapshot(plain)


def test_three_shards_at_once(experiment, store, plain):
    for process in [start(experiment, store, "--shard", f"{at}/3") for at in range(3)]:
        finish(process)
    assert snapshot(store) == snapshot(plain) and list(store.parent.iterdir()) == [store]


def test_two_devices(experiment, store, plain):
    log = finish(start(experiment, store, XLA_FLAGS="--xla_force_host_platform_device_count=2"))
    assert "2 devices" in log
    assert_same(store, plain)


def test_a_dask_cluster_that_loses_a_worker_and_cannot_see_the_model(tmp_path, store, plain, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.delitem(sys.modules, "vaccination_helper", raising=False)
    (folder := tmp_path / "laptop").mkdir()
    axes = {"beta": (0.5, 8), "phi": (0.05, 0.5)}
    grid = {name: np.linspace(*ends, 192) for name, ends in axes.items()}
    experiment = sweep.Experiment(vaccination.write_model(folder), grid)
    shutil.rmtree(folder)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor(1) as background,
    ):
        doomed = min(client.run(os.getpid).values())
        running = background.submit(
            sweep.run, experiment, store, client=cluster.scheduler_address, device="cpu"
        )
        wait_until(lambda: len(records(store)) >= 3 or running.done())
        os.kill(doomed, signal.SIGKILL)
        done_by_then = len(records(store))
        running.result()
        assert done_by_then < len(records(store))
        assert_same(store, plain)
        in_memory = sweep.run(experiment, client=client, device="cpu")
    xr.testing.assert_equal(in_memory, xr.open_zarr(plain, chunks=None))
