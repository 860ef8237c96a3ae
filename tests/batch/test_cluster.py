import asyncio
import contextlib
import itertools
import signal
import socket
import threading

import pytest
from toy_job import Toy, assert_right, records, wait_until

from sweep import InputError
from sweep._batch import cluster, tasks
from sweep._batch.files import names_in
from sweep._batch.runner import run_job
from sweep._batch.store import Store

distributed = pytest.importorskip("distributed")
LOCAL = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **LOCAL) as pool,
        distributed.Client(pool, set_as_default=False) as client,
    ):
        yield client


def test_tasks_are_submitted_in_a_bounded_window(client, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_LEAST_TASKS", 1)
    tasks, unfinished, submit = [], [], client.submit

    def counting(*arguments, **options):
        tasks.append(submit(*arguments, **options))
        unfinished.append(sum(not task.done() for task in tasks[1:]))
        return tasks[-1]

    monkeypatch.setattr(client, "submit", counting)
    sink = run_job(Toy(pause=0.01), tmp_path / "toy.zarr", client=client)
    assert_right(sink.dataset())
    assert 2 <= max(unfinished) <= 8 < len(sink.chunks) and client.status == "running"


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


def test_an_adaptive_cluster_is_shown_enough_work_to_grow(client, monkeypatch):
    targets, collect = [], cluster._collect

    def asking(*arguments):
        indices = collect(*arguments)
        if indices and len(targets) < 3:
            targets.append(client.sync(client.scheduler.adaptive_target, target_duration="10ms"))
        return indices

    monkeypatch.setattr(cluster, "_collect", asking)
    run_job(Toy(pause=0.05), client=client)
    assert max(targets) > 8


def test_a_run_whose_last_worker_ends_says_so_and_gives_up(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(cluster, "_DESERTED_SECONDS", 0.2)
    store = tmp_path / "toy.zarr"
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **LOCAL) as pool,
        distributed.Client(pool, set_as_default=False) as client,
    ):
        walltime = threading.Thread(target=lambda: (wait_until(lambda: records(store)), pool.scale(0)))
        walltime.start()
        with pytest.raises(OSError, match="no workers left.*same command"):
            run_job(Toy(pause=0.3), store, client=client)
        walltime.join()
    assert "no workers left" in capsys.readouterr().err
    assert_right(run_job(Toy(), store).dataset())


def test_a_result_lost_with_the_last_worker_does_not_hang_the_run(monkeypatch):
    monkeypatch.setattr(cluster, "_DESERTED_SECONDS", 0.2)
    fetch = cluster._fetch
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **LOCAL) as pool,
        distributed.Client(pool, set_as_default=False) as client,
    ):

        async def too_late(task, finished):
            while not task.done():
                await asyncio.sleep(0.01)
            await pool.workers[0].close()
            await fetch(task, finished)

        monkeypatch.setattr(cluster, "_fetch", too_late)
        with pytest.raises(OSError, match="no workers left"):
            run_job(Toy(pause=0.05), client=client)


@pytest.mark.parametrize("looks", [3, None])
def test_chunks_that_a_file_system_is_slow_to_show_are_awaited(client, tmp_path, monkeypatch, looks):
    listings = itertools.count()

    def lagging(folder):
        hidden = looks is None or next(listings) < looks
        return {name for name in names_in(folder) if not (hidden and name[0].isdigit())}

    monkeypatch.setattr("sweep._batch.ledger.names_in", lagging)
    if looks:
        assert_right(run_job(Toy(), tmp_path / "toy.zarr", client=client).dataset())
        return
    monkeypatch.setattr("sweep._batch.store._VISIBLE_SECONDS", 0)
    with pytest.raises(OSError, match="cannot be seen"):
        run_job(Toy(), tmp_path / "toy.zarr", client=client)


def test_a_worker_computes_its_next_chunk_while_it_writes(client, tmp_path, monkeypatch):
    computed, overlapped, write, compute = [], [], Store.write, tasks.compute_chunks

    def slow_write(*arguments):
        if not overlapped:
            # Each of the two workers has one thread.
            wait_until(lambda: len(computed) > 2, seconds=20)
            overlapped.append(True)
        write(*arguments)

    monkeypatch.setattr(tasks, "compute_chunks", lambda *given: computed.append(1) or compute(*given))
    monkeypatch.setattr(Store, "write", slow_write)
    assert_right(run_job(Toy(), tmp_path / "toy.zarr", client=client).dataset())


def test_a_closing_worker_writes_the_chunk_that_it_has(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_DESERTED_SECONDS", 0.2)
    store, compute, seceded = tmp_path / "toy.zarr", tasks.compute_chunks, []
    monkeypatch.setattr(distributed, "secede", lambda: seceded.append(True))
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **LOCAL) as pool,
        distributed.Client(pool, set_as_default=False) as client,
    ):

        def until_closing(*arguments):
            worker = distributed.get_worker()
            worker.loop.add_callback(worker.close)
            wait_until(lambda: worker.status is not distributed.Status.running)
            return compute(*arguments)

        monkeypatch.setattr(tasks, "compute_chunks", until_closing)
        with pytest.raises(OSError, match="no workers left"):
            run_job(Toy(), store, client=client)
        wait_until(lambda: records(store))
    assert not seceded


def test_a_signal_stops_a_run_that_waits_for_a_lost_result(client, monkeypatch):
    noted = []

    async def never(task, finished):
        noted.append(signal.SIGTERM)

    monkeypatch.setattr("sweep._batch.runner._noting_signals", lambda: contextlib.nullcontext(noted))
    monkeypatch.setattr(cluster, "_fetch", never)
    with pytest.raises(KeyboardInterrupt, match="Stopped"):
        run_job(Toy(), client=client)
