"""Run chunks on this machine. Workers are threads, so they die with the process and import nothing again."""

import math
import queue
import threading
import time
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

from .chunks import Chunks
from .cross_check import CrossCheck
from .devices import device_name, is_gpu, pairs_at_once
from .job import Arrays, Job
from .pieces import compute_chunks
from .store import Memory, Store

if TYPE_CHECKING:
    from jax import Device

POLL_SECONDS = 0.1
# A worker that is compiling cannot be interrupted, and has nothing to lose.
_GRACE_SECONDS = 1.0
# Small chunks go faster together, since their slowest trajectories share lanes. A kill loses about this much.
_SECONDS_AT_ONCE = 5.0
# How far apart the workers may finish.
_SECONDS_APART = 0.3
# A few quick chunks say little of the rest, so a batch grows by steps.
_GROWTH = 4
# Where a GPU's quickest call takes longer than this, its calls may be longer in proportion.
_QUICK_SECONDS = 1.25


def chunks_at_once(device: "Device", job: Job, chunks: Chunks) -> int:
    return max(pairs_at_once(device) // (math.prod(chunks.block) * job.pairs_per_point), 1)


class Pace:
    """How many chunks a worker should join in its next call, from the time that its calls have taken."""

    def __init__(self, device: "Device", job: Job, chunks: Chunks) -> None:
        self.wanted, self.rate = 1, 0.0
        self._is_gpu, self._most, self._quickest = (
            is_gpu(device),
            chunks_at_once(device, job, chunks),
            math.inf,
        )

    def note(self, chunks: int, seconds: float) -> None:
        self.rate, self._quickest = chunks / seconds, min(self._quickest, seconds)
        # A GPU's call lasts as long as its slowest trajectory, however many lanes are idle.
        budget = _SECONDS_AT_ONCE * (max(1, self._quickest / _QUICK_SECONDS) if self._is_gpu else 1)
        self.wanted = max(min(self._most, int(self.rate * budget), _GROWTH * chunks), 1)


class Crew:
    """A worker for each entry of `devices`, good for one run."""

    def __init__(self, job: Job, devices: list["Device"], check: CrossCheck | None = None) -> None:
        self._check = check
        self._devices, self._cancel, self._lock = devices, threading.Event(), threading.Lock()
        self._computes = {device: job.prepare(device, self._cancel) for device in dict.fromkeys(devices)}
        self._news: queue.SimpleQueue[int | BaseException] = queue.SimpleQueue()
        self._writers = ThreadPoolExecutor(len(devices), "sweep-writer")
        self._waiting: list[int] = []
        # The chunks that each GPU is computing.
        self._taken: dict[Device, int] = {}

    def run(self, sink: Store | Memory, indices: Sequence[int]) -> Generator[int | None, None, None]:
        """Yields each chunk once it is written, and None while waiting. Closing it stops the workers."""
        self._waiting, left, threads = list(reversed(indices)), len(indices), []
        try:
            for device in self._devices[:left]:
                thread = threading.Thread(target=self._work, args=(sink, device), name="sweep-worker")
                thread.start()
                threads.append(thread)
            while left:
                index = self._next_written()
                left -= index is not None
                yield index
        finally:
            self._stop(threads)

    def _next_written(self) -> int | None:
        try:
            news = self._news.get(timeout=POLL_SECONDS)
        except queue.Empty:
            return None
        if isinstance(news, BaseException):
            raise news
        return news

    def _stop(self, threads: list[threading.Thread]) -> None:
        self._cancel.set()
        deadline = time.monotonic() + _GRACE_SECONDS
        for thread in threads:
            thread.join(max(0, deadline - time.monotonic()))
        self._writers.shutdown(wait=True)

    def _work(self, sink: Store | Memory, device: "Device") -> None:
        compute, writing = self._computes[device], None
        try:
            if self._check:
                self._check(device, compute, self._cancel)
            pairs, pace, wanted = pairs_at_once(device), Pace(device, sink.job, sink.chunks), 1
            while indices := self._take(device, wanted):
                began = time.perf_counter()
                results = compute_chunks(
                    sink.job, compute, sink.chunks, indices, pairs, self._cancel, sink.inputs
                )
                pace.note(len(indices), time.perf_counter() - began)
                wanted = pace.wanted
                if len(self._devices) > 1 and not is_gpu(device):
                    # Fewer towards the end, so that the workers finish together.
                    share = len(self._waiting) // (2 * len(self._devices))
                    wanted = min(wanted, max(share, int(pace.rate * _SECONDS_APART)))
                # One write in flight per worker, so a slow disk cannot fill the memory.
                if writing is not None:
                    writing.result()
                writing = self._writers.submit(self._write, sink, indices, results, device_name(device))
        except BaseException as error:
            self._news.put(error)

    def _take(self, device: "Device", most: int) -> list[int]:
        with self._lock:
            # A GPU's share counts what the others have in hand. Ever smaller calls would each cost as much.
            self._taken.pop(device, None)
            fair = math.ceil((len(self._waiting) + sum(self._taken.values())) / len(self._devices))
            indices = [self._waiting.pop() for _ in range(min(max(most, 1), fair, len(self._waiting)))]
            if is_gpu(device):
                self._taken[device] = len(indices)
            return indices

    def _write(self, sink: Store | Memory, indices: list[int], results: list[Arrays], device: str) -> None:
        try:
            for index, arrays in zip(indices, results, strict=True):
                sink.write(index, arrays, device)
                self._news.put(index)
        except BaseException as error:
            self._news.put(error)
