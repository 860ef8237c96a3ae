"""Run chunks on Dask distributed. Dask schedules and retries; each worker writes its own chunks."""

import pickle
import queue
import secrets
import site
import sys
import sysconfig
import threading
import time
from asyncio import CancelledError
from collections import OrderedDict
from collections.abc import Generator, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from .. import __version__
from .._errors import InputError
from .chunks import Chunks
from .devices import device_name, pairs_at_once, worker_devices
from .files import names_in
from .job import Arrays, Job
from .pieces import compute_chunks
from .progress import duration, say
from .store import Memory, Store
from .workers import POLL_SECONDS

if TYPE_CHECKING:
    from distributed import Client, Future

# An adaptive cluster grows by the work that it is shown, so show it plenty.
_LEAST_TASKS, _TASKS_PER_THREAD = 2048, 4
# How long a cluster that does not ask for new workers itself is given to find one.
_DESERTED_SECONDS = 300.0
_CONNECT_SECONDS = 20
# Each task, with its chunk unless it wrote that itself, or with its error.
_Finished = queue.SimpleQueue[tuple["Future", tuple[Arrays, str] | BaseException | None]]


@contextmanager
def connected(client: "Client | str | None") -> Iterator["Client | None"]:
    """The caller's client, left open, or a new one for an address."""
    if client is None or (not isinstance(client, str) and hasattr(client, "submit")):
        yield client
        return
    if not isinstance(client, str) or not client:
        raise InputError(f"client must be a distributed.Client or a scheduler's address, not {client!r}.")
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask: `pip install distributed` (the `cluster` extra).") from None
    try:
        own = Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {client} ({error}). Give the address that it printed, "
            "such as tcp://HOST:8786."
        ) from None
    with own:
        yield own


def require_runnable(job: Job, client: "Client", kind: str) -> None:
    """Find what can be found before anything is written. Workers that join later check for themselves."""
    pack(job)
    if kind == "gpu":
        client.run(_count_devices, kind)


def run_on_cluster(
    sink: Store | Memory, indices: Sequence[int], client: "Client", kind: str
) -> Generator[int | None, None, None]:
    """Yields each chunk once it is written, and None while waiting. Closing it withdraws the tasks."""
    token, store = secrets.token_hex(8), sink if isinstance(sink, Store) else None
    # A task and not scattered data, so that Dask can make it again when a worker is lost.
    parcel = client.submit(bytes, pack((sink.job, sink.chunks, store, kind)), key=f"sweep-job-{token}")
    waiting = list(reversed(indices))
    running: dict["Future", int] = {}
    finished: _Finished = queue.SimpleQueue()
    workers, loop = _Workers(client), client.loop
    assert loop is not None
    try:
        while waiting or running:
            # Asked each time, since workers come and go.
            window = max(_LEAST_TASKS, _TASKS_PER_THREAD * workers.threads()) if finished.empty() else 0
            while waiting and len(running) < window:
                index = waiting.pop()
                task = client.submit(
                    _run_chunk, token, __version__, parcel, index, key=(f"sweep-{token}", index)
                )
                running[task] = index
                loop.add_callback(_fetch, task, finished)
            yield _collect(sink, running, finished)
        if store is not None:
            yield from store.await_chunks(indices)
    finally:
        if client.status == "running":
            client.cancel([*running, parcel])


class _Workers:
    """Counts a cluster's threads, and speaks up when there are none."""

    def __init__(self, client: "Client") -> None:
        self._client, self._seen = client, False
        self._none_since: float | None = None

    def threads(self) -> int:
        if threads := sum(self._client.nthreads().values()):
            self._seen, self._none_since = True, None
            return int(threads)
        adapts = getattr(getattr(self._client.cluster, "_adaptive", None), "periodic_callback", None)
        if self._none_since is None:
            self._none_since = time.monotonic()
            limit = "" if adapts else f" up to {duration(_DESERTED_SECONDS)}"
            say(
                f"The cluster has no workers left, as after a walltime. Waiting{limit} for another."
                if self._seen
                else "Waiting for the cluster's first worker."
            )
        elif self._seen and not adapts and time.monotonic() - self._none_since > _DESERTED_SECONDS:
            raise OSError(
                "The cluster has no workers left. A store keeps its finished chunks: "
                "start more workers, then run the same command again."
            )
        return 0


async def _fetch(task: "Future", finished: _Finished) -> None:
    """On the client's loop. If a worker ends with a result unfetched, the fetch waits for another worker."""
    try:
        finished.put((task, await task))
    except (Exception, CancelledError) as error:
        finished.put((task, error))


def _collect(sink: Store | Memory, running: dict["Future", int], finished: _Finished) -> int | None:
    from distributed import KilledWorker

    try:
        task, result = finished.get(timeout=5 * POLL_SECONDS)
    except queue.Empty:
        return None
    index = running.pop(task)
    if isinstance(result, KilledWorker | CancelledError | futures.CancelledError):
        raise OSError(
            f"The cluster gave up on chunk {index}: {result}\nFinished chunks are kept. "
            "Look in the workers' logs, then run the same command again."
        )
    if isinstance(result, BaseException):
        raise result
    if result is not None:
        sink.write(index, *result)
    return index


def pack(value: object) -> bytes:
    """A pickle that carries the user's own modules with it, since workers may not see their files."""
    import cloudpickle

    known = cloudpickle.list_registry_pickle_by_value()
    own = [module for module in _user_modules() if module.__name__ not in known]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(value))
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"The model cannot be sent to the workers: {error}. Let it refer only to numbers and arrays."
        ) from None
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


def _user_modules() -> set[ModuleType]:
    folders = [*map(sysconfig.get_path, ("stdlib", "platstdlib")), *site.getsitepackages()]
    installed = tuple(str(Path(folder)) for folder in folders)
    modules = set()
    for name, module in list(sys.modules.items()):
        names = vars(module) if isinstance(module, ModuleType) else {}
        file = str(names.get("__file__"))
        library = file.startswith(installed) or "site-packages" in file or name.partition(".")[0] == "sweep"
        if file.endswith(".py") and not library and names.get("__name__") == name:
            modules.add(module)
    return modules


def _count_devices(kind: str) -> int:
    return len(worker_devices(kind))


class _Unpacked:
    """A job made ready on a worker, and kept from task to task."""

    def __init__(self, parcel: bytes) -> None:
        import jax

        # Or the model's float64 constants would arrive as float32.
        with jax.enable_x64(True):
            job, chunks, store, kind = pickle.loads(parcel)
        self.job: Job = job
        self.chunks: Chunks = chunks
        if store is not None and not (names_in(store.path.parent) and "zarr.json" in names_in(store.path)):
            raise InputError(
                f"A worker cannot see {store.path}. Put the store on a file system that every node shares."
            )
        self.store: Store | None = store
        # One write in flight, so a slow disk cannot fill the memory.
        self.writing = threading.Lock()
        # dask-cuda lists each worker's own GPU first.
        self.device = worker_devices(kind)[0]
        self.compute = job.prepare(self.device, threading.Event())


_unpacked: OrderedDict[str, _Unpacked] = OrderedDict()
_unpacking = threading.Lock()


def _run_chunk(token: str, version: str, parcel: bytes, index: int) -> tuple[Arrays, str] | None:
    if version != __version__:
        raise InputError(f"A worker has sweep {__version__}, not {version}. Install one version everywhere.")
    with _unpacking:
        ready = _unpacked.pop(token) if token in _unpacked else _Unpacked(parcel)
        _unpacked[token] = ready
        while len(_unpacked) > 4:
            _unpacked.popitem(last=False)
    pairs, name = pairs_at_once(ready.device), device_name(ready.device)
    inputs = ready.store.inputs if ready.store else None
    (arrays,) = compute_chunks(
        ready.job, ready.compute, ready.chunks, [index], pairs, threading.Event(), inputs
    )
    if ready.store is None:
        return arrays, name
    from distributed import Status, get_worker, secede

    with ready.writing:
        # Gives up this task's place, so that the next chunk computes while this one is written.
        # A closing worker holds the lock that this needs, and would wait out its whole timeout.
        if get_worker().status is Status.running:
            secede()
        ready.store.write(index, arrays, name)
    return None
