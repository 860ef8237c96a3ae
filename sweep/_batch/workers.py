"""Run chunks on this machine. Workers are threads, so they die with the process and import nothing again."""

import math
import queue
import threading
import time
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

from .devices import device_name, pairs_at_once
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


class Crew:
    """A worker for each entry of `devices`, good for one run."""

    def __init__(self, job: Job, devices: list["Device"]) -> None:
        self._devices, self._cancel, self._lock = devices, threading.Event(), threading.Lock()
        self._computes = {device: job.prepare(device, self._cancel) for device in dict.fromkeys(devices)}
        self._news: queue.SimpleQueue[int | BaseException] = queue.SimpleQueue()
        self._writers = ThreadPoolExecutor(len(devices), "sweep-writer")
        self._waiting: list[int] = []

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
            pairs, wanted = pairs_at_once(device), 1
            fitting = pairs // (math.prod(sink.chunks.block) * sink.job.pairs_per_point)
            while indices := self._take(wanted):
                began = time.perf_counter()
                results = compute_chunks(
                    sink.job, compute, sink.chunks, indices, pairs, self._cancel, sink.inputs
                )
                rate = len(indices) / (time.perf_counter() - began)
                wanted = min(fitting, int(rate * _SECONDS_AT_ONCE), _GROWTH * len(indices))
                if len(self._devices) > 1:
                    # Fewer towards the end, so that the workers finish together.
                    share = len(self._waiting) // (2 * len(self._devices))
                    wanted = min(wanted, max(share, int(rate * _SECONDS_APART)))
                # One write in flight per worker, so a slow disk cannot fill the memory.
                if writing is not None:
                    writing.result()
                writing = self._writers.submit(self._write, sink, indices, results, device_name(device))
        except BaseException as error:
            self._news.put(error)

    def _take(self, most: int) -> list[int]:
        with self._lock:
            fair = math.ceil(len(self._waiting) / len(self._devices))
            return [self._waiting.pop() for _ in range(min(max(most, 1), fair))]

    def _write(self, sink: Store | Memory, indices: list[int], results: list[Arrays], device: str) -> None:
        try:
            for index, arrays in zip(indices, results, strict=True):
                sink.write(index, arrays, device)
                self._news.put(index)
        except BaseException as error:
            self._news.put(error)
