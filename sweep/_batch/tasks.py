"""What a Dask worker does: compute some chunks, and write them if there is a store."""

import pickle
import threading
import time
from collections import OrderedDict
from typing import NamedTuple

from .. import __version__
from .._errors import InputError
from .chunks import Chunks
from .cross_check import Check, CrossCheck
from .devices import device_name, is_gpu, pairs_at_once, using, worker_devices
from .files import names_in
from .job import Arrays, Job
from .pieces import compute_chunks
from .store import Store
from .workers import Pace


class Done(NamedTuple):
    device: str
    # With no store, these go back to the caller.
    checks: list[Check]
    unwritten: dict[int, Arrays]


def pairs_in_a_task(kind: str) -> int:
    """The most that is worth joining: none, unless this worker has a GPU."""
    with using(kind, first_gpu_only=True):
        device = worker_devices(kind)[0]
    return pairs_at_once(device) if is_gpu(device) else 0


class _Unpacked:
    """A job made ready on a worker, and kept from task to task."""

    def __init__(self, parcel: bytes, kind: str) -> None:
        from .._backend.tracing import own_settings

        # Or the model's float64 constants would arrive as float32.
        with own_settings():
            job, chunks, store = pickle.loads(parcel)
        self.job: Job = job
        self.chunks: Chunks = chunks
        if store is not None and not (names_in(store.path.parent) and "zarr.json" in names_in(store.path)):
            raise InputError(
                f"A worker cannot see {store.path}. Put the store on a file system that every node shares."
            )
        self.store: Store | None = store
        # One write in flight, so a slow disk cannot fill the memory.
        self.writing = threading.Lock()
        self.device, never = worker_devices(kind)[0], threading.Event()
        self.compute, self.pace = job.prepare(self.device, never), Pace(self.device, job, chunks)
        self.checks: list[Check] = []
        CrossCheck(job, store.record_check if store else self.checks.append)(self.device, self.compute, never)

    def run(self, indices: list[int]) -> Done:
        done, store = Done(device_name(self.device), self.checks, {}), self.store
        while indices:
            count, began = self.pace.wanted, time.perf_counter()
            batch, indices, pairs = indices[:count], indices[count:], pairs_at_once(self.device)
            results = compute_chunks(
                self.job,
                self.compute,
                self.chunks,
                batch,
                pairs,
                threading.Event(),
                store.inputs if store else None,
            )
            # The end of a task says little of what the device can take.
            if len(batch) == count:
                self.pace.note(count, time.perf_counter() - began)
            if store is None:
                done.unwritten.update(zip(batch, results, strict=True))
                continue
            with self.writing:
                if not indices:
                    _make_way()
                for index, arrays in zip(batch, results, strict=True):
                    store.write(index, arrays, done.device)
        return done


_unpacked: OrderedDict[str, _Unpacked] = OrderedDict()
_unpacking = threading.Lock()


def run_task(token: str, version: str, parcel: bytes, kind: str, indices: list[int]) -> Done:
    if version != __version__:
        raise InputError(f"A worker has sweep {__version__}, not {version}. Install one version everywhere.")
    # dask-cuda shows each worker every GPU, with its own first.
    with using(kind, first_gpu_only=True):
        with _unpacking:
            ready = _unpacked.pop(token) if token in _unpacked else _Unpacked(parcel, kind)
            _unpacked[token] = ready
            while len(_unpacked) > 4:
                _unpacked.popitem(last=False)
        return ready.run(indices)


def _make_way() -> None:
    """Give up this task's place, so that the next one computes while this one is written."""
    from distributed import Status, get_worker, secede

    # A closing worker holds the lock that this needs, and would wait out its whole timeout.
    if get_worker().status is Status.running:
        secede()
