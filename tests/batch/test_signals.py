import signal
import subprocess

import pytest
import xarray as xr
from toy_job import Toy, assert_right, command, records, snapshot, wait_until

from sweep._batch.runner import run_job
from sweep._batch.status import read_status

# Long enough that a run on any number of cores is still going when its first chunk lands.
PAUSE = 0.3


def start(store, pause=PAUSE):
    # A shell that runs the tests in the background would otherwise hand down an ignored SIGINT.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen(command(store, pause), stderr=subprocess.PIPE, text=True)
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "2")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_keeps_finished_chunks_and_says_how_to_go_on(tmp_path, number):
    store = tmp_path / "toy.zarr"
    with start(store) as process:
        wait_until(lambda: records(store), process)
        process.send_signal(number)
        log = process.communicate()[1]
    kept, status = len(records(store)), read_status(store)
    assert process.returncode == 1 and "Traceback" not in log
    assert f"Stopped with {kept} of" in log and "same command" in log
    sink = run_job(Toy(), store)
    assert 0 < sum(sink.job.seen) == status.points - status.points_done
    assert_right(xr.open_zarr(store))


def test_a_kill_during_creation_leaves_nothing_in_the_way(tmp_path):
    store = tmp_path / "killed" / "toy.zarr"
    with start(store) as process:
        wait_until(lambda: any(store.parent.glob("*/zarr.json")), process)
        process.kill()
    run_job(Toy(), store)
    assert list(store.parent.iterdir()) == [store]
    assert snapshot(store) == snapshot(run_job(Toy(), tmp_path / "plain.zarr").path)


def test_a_dead_runs_scratch_files_are_cleared(tmp_path):
    store = run_job(Toy(), tmp_path / "toy.zarr", shard="1/2").path
    (store / "line" / ".c.0.0.abc123.partial").write_bytes(b"half")
    run_job(Toy(), store)
    assert not list(store.rglob("*.partial"))
