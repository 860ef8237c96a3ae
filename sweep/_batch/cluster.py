"""Run chunks on Dask distributed. Dask schedules and retries; each worker writes its own chunks."""

import math
import pickle
import queue
import secrets
import site
import sys
import sysconfig
import time
from asyncio import CancelledError
from collections.abc import Generator, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from .. import __version__
from .._errors import InputError
from .job import Job
from .progress import duration, say
from .store import Memory, Store
from .tasks import pairs_in_a_task, run_task
from .workers import POLL_SECONDS

if TYPE_CHECKING:
    from distributed import Client, Future

# An adaptive cluster grows by the work that it is shown, so show it plenty.
_LEAST_TASKS, _TASKS_PER_THREAD, _TASKS_PER_GPU = 2048, 4, 2
# How long a cluster that does not ask for new workers itself is given to find one.
_DESERTED_SECONDS = 300.0
_CONNECT_SECONDS = 20
# Each task, with its result or its error.
_Finished = queue.SimpleQueue[tuple["Future", Any]]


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
        client.run(pairs_in_a_task, kind)


def run_on_cluster(
    sink: Store | Memory, indices: Sequence[int], client: "Client", kind: str
) -> Generator[int | None, None, None]:
    """Yields each chunk once it is written, and None while waiting. Closing it withdraws the tasks."""
    token, store = secrets.token_hex(8), sink if isinstance(sink, Store) else None
    # A task and not scattered data, so that Dask can make it again when a worker is lost.
    parcel = client.submit(bytes, pack((sink.job, sink.chunks, store)), key=f"sweep-job-{token}")
    waiting = list(reversed(indices))
    running: dict["Future", list[int]] = {}
    finished: _Finished = queue.SimpleQueue()
    workers, loop = _Workers(client), client.loop
    assert loop is not None
    pairs = math.prod(sink.chunks.block) * sink.job.pairs_per_point
    # A core takes a chunk at a time. Whether the workers have GPUs is asked of the first that comes.
    asking = [] if kind == "cpu" else [client.submit(pairs_in_a_task, kind, key=f"sweep-device-{token}")]
    try:
        joined = 1
        for question in asking:
            workers.threads()
            loop.add_callback(_fetch, question, finished)
            while (news := _next_finished(finished, "its first task")) is None:
                workers.threads()
                yield None
            # No more than leaves work for each worker, and some for those that finish early or join late.
            share = len(indices) // (_TASKS_PER_GPU * max(len(client.nthreads()), 1))
            joined = max(min(news[1] // pairs, share), 1)
        while waiting or running:
            # Asked each time, since workers come and go.
            window = max(_LEAST_TASKS, _TASKS_PER_THREAD * workers.threads()) if finished.empty() else 0
            while waiting and len(running) < window:
                batch = [waiting.pop() for _ in range(min(joined, len(waiting)))]
                key = (f"sweep-{token}", batch[0])
                task = client.submit(run_task, token, __version__, parcel, kind, batch, key=key)
                running[task] = batch
                loop.add_callback(_fetch, task, finished)
            yield from _collect(sink, running, finished)
            yield None
        if store is not None:
            yield from store.await_chunks(indices)
    finally:
        if client.status == "running":
            client.cancel([*running, *asking, parcel])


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


def _next_finished(finished: _Finished, what: str = "a chunk") -> tuple["Future", Any] | None:
    from distributed import KilledWorker

    try:
        task, result = finished.get(timeout=5 * POLL_SECONDS)
    except queue.Empty:
        return None
    if isinstance(result, KilledWorker | CancelledError | futures.CancelledError):
        raise OSError(
            f"The cluster gave up on {what}: {result}\nFinished chunks are kept. "
            "Look in the workers' logs, then run the same command again."
        )
    if isinstance(result, BaseException):
        raise result
    return task, result


def _collect(sink: Store | Memory, running: dict["Future", list[int]], finished: _Finished) -> list[int]:
    if (news := _next_finished(finished)) is None:
        return []
    task, (device, checks, unwritten) = news
    for check in checks:
        sink.record_check(check)
    for index, arrays in unwritten.items():
        sink.write(index, arrays, device)
    return running.pop(task)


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
