"""Run a job: whatever chunks its store lacks, here or on a cluster."""

import os
import signal
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import TYPE_CHECKING

from .._errors import InputError, require_known
from .chunks import as_shard, bytes_per_point
from .cluster import connected, require_runnable, run_on_cluster
from .creation import as_store_path, create_or_open
from .cross_check import CrossCheck
from .devices import KINDS, describe_workers, device_name, worker_devices
from .job import Job
from .progress import Progress, counted, duration, say
from .room import require_disk
from .store import Memory, Revision, Store, explaining_a_full_disk
from .summary import describe
from .workers import Crew

if TYPE_CHECKING:
    from distributed import Client

Steps = Generator[int | None, None, None]
HOW_TO_GO_ON = "Run the same command again, without --overwrite, to go on."


class Stopped(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended a run. The message says what was kept."""


def run_job(
    job: Job,
    store: str | os.PathLike[str] | None = None,
    *,
    device: str = "auto",
    shard: str | tuple[int, int] | None = None,
    client: "Client | str | None" = None,
    overwrite: bool = False,
) -> Store | Memory:
    first, stride = as_shard(shard)
    _require_compatible(store, shard, overwrite)
    require_known("device", [device], KINDS)
    path = None if store is None else as_store_path(store)
    with connected(client) as cluster, explaining_a_full_disk(path):
        run_chunks, name, place = _choose_workers(job, cluster, device)
        sink = (
            Store(path, job, create_or_open(path, job, name, overwrite, stride).chunks)
            if path
            else Memory(job, name)
        )
        mine = range(first, len(sink.chunks), stride)
        if missing := sink.missing(mine):
            _announce(sink, missing, len(mine), place)
            _follow(run_chunks(sink, missing), sink, missing)
        revised = isinstance(sink, Store) and _revise(sink, mine, run_chunks)
        if not missing and not revised:
            say("Nothing to do." if shard is None else f"Nothing to do in shard {first}/{stride}.")
        status = sink.status()
        if status.complete:
            sink.conclude()
    say("\n".join(describe(status)))
    return sink


def _require_compatible(store: object, shard: object, overwrite: bool) -> None:
    if shard is not None and store is None:
        raise InputError("A shard fills part of a store, so it needs one. Pass store=.")
    if shard is not None and overwrite:
        raise InputError(
            "--overwrite cannot go with --shard: the jobs would erase each other's work. Remove the store."
        )


def _choose_workers(job: Job, cluster: "Client | None", kind: str) -> tuple[Callable[..., Steps], str, str]:
    """What runs the chunks, its name for the store, and a description for the log."""
    if cluster is None:
        devices = worker_devices(kind)
        return (
            lambda sink, indices: Crew(job, devices, CrossCheck(job, sink.record_check)).run(sink, indices),
            device_name(devices[0]),
            describe_workers(devices),
        )
    require_runnable(job, cluster, kind)
    place = f"the Dask cluster at {cluster.scheduler.address}"
    return partial(run_on_cluster, client=cluster, kind=kind), "dask", place


def _announce(sink: Store | Memory, missing: Sequence[int], mine: int, place: str) -> None:
    job, points = sink.job, sum(map(sink.chunks.points, missing))
    pairs, resumed = points * job.pairs_per_point, len(missing) < mine
    if resumed and isinstance(sink, Store):
        require_disk(sink.path, points * bytes_per_point(job), resuming=True)
        say(f"Resuming: {mine - len(missing):,} of {counted(mine, 'chunk')} already done.")
    say(f"Running {counted(pairs, 'pair')} in {counted(len(missing), 'chunk')} on {place}.")


def _revise(store: Store, mine: Sequence[int], run_chunks: Callable[..., Steps]) -> bool:
    """Redo the claims' flags where they are outdated. The shard that completes a store sees to all of it."""
    revision, revised = Revision(store.path, store.job, store.chunks), False
    for indices in (mine, range(len(store.chunks))):
        status = store.status()
        if (indices is mine or (status.complete and status.outdated)) and (
            outdated := store.outdated(indices)
        ):
            say(
                f"Keeping {counted(len(outdated), 'finished chunk')}, and working out the claims' flags anew."
            )
            _follow(run_chunks(revision, outdated), revision, outdated)
            revised = True
    return revised


def _follow(work: Steps, sink: Store | Memory, indices: Sequence[int]) -> None:
    job = sink.job
    pairs = sum(map(sink.chunks.points, indices)) * job.pairs_per_point
    with _noting_signals() as signalled, closing(Progress(pairs)) as progress, closing(work):
        for index in work:
            progress.advance(0 if index is None else sink.chunks.points(index) * job.pairs_per_point)
            if signalled:
                break
    if signalled:
        status = sink.status()
        kept = (
            f"Stopped with {status.chunks_done:,} of {counted(status.chunks, 'chunk')} kept. {HOW_TO_GO_ON}"
        )
        raise Stopped(
            kept if isinstance(sink, Store) else "Stopped. Pass store= to keep a run's finished chunks."
        )
    seconds = progress.seconds
    if not isinstance(sink, Revision):
        say(f"Computed {counted(pairs, 'pair')} in {duration(seconds)} ({pairs / seconds:,.0f} pairs/s).")


@contextmanager
def _noting_signals() -> Iterator[list[int]]:
    """Signals are noted, not raised: Python drops an exception that lands in one of JAX's GC callbacks."""
    noted: list[int] = []
    previous = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            # A handler of the caller's own stays in charge.
            if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                previous[number] = signal.signal(number, lambda received, _: noted.append(received))
    try:
        yield noted
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
