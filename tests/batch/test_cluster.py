import socket
import threading

import pytest
from toy_job import Toy, assert_right

from sweep import InputError
from sweep._batch import cluster
from sweep._batch.runner import run_job

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **local) as pool,
        distributed.Client(pool, set_as_default=False) as client,
    ):
        yield client


def test_tasks_are_submitted_in_a_bounded_window(client, tmp_path, monkeypatch):
    tasks, unfinished, submit = [], [], client.submit

    def counting(*arguments, **options):
        tasks.append(submit(*arguments, **options))
        unfinished.append(sum(not task.done() for task in tasks[1:]))
        return tasks[-1]

    monkeypatch.setattr(client, "submit", counting)
    sink = run_job(Toy(pause=0.01), tmp_path / "toy.zarr", client=client)
    assert_right(sink.dataset())
    assert 2 <= max(unfinished) <= 4 < len(sink.chunks) and client.status == "running"


def test_a_workers_error_reaches_the_caller(client):
    with pytest.raises(TypeError):
        run_job(Toy(pause="a while"), client=client)


def test_a_job_that_cannot_be_sent_is_explained(client, tmp_path):
    job = Toy()
    job.lock = threading.Lock()
    with pytest.raises(InputError, match="cannot be sent"):
        run_job(job, tmp_path / "toy.zarr", client=client)
    assert not list(tmp_path.iterdir())


def test_an_address_with_no_scheduler_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf, pytest.raises(InputError, match="No Dask scheduler"):
        deaf.bind(("127.0.0.1", 0))
        run_job(Toy(), tmp_path / "toy.zarr", client=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    assert not list(tmp_path.iterdir())
