"""Run chunks on this machine. Workers are threads, so they die with the process and import nothing again."""

import math
import queue
import threading
import time
from collections.abc import Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from .devices import device_name, pairs_at_once
from .job import Arrays, Compute
from .pieces import compute_chunks
from .store import Memory, Store

POLL_SECONDS = 0.1
# A worker that is compiling cannot be interrupted, and has nothing to lose.
_GRACE_SECONDS = 1.0


def run_locally(
    sink: Store | Memory, indices: Sequence[int], devices: list[Any]
) -> Generator[int | None, None, None]:
    """Yields each chunk once it is written, and None while waiting. Closing it stops the workers."""
    crew = _Crew(sink, indices, len(devices))
    try:
        crew.start(devices[: len(indices)])
        left = len(indices)
        while left:
            try:
                news = crew.news.get(timeout=POLL_SECONDS)
            except queue.Empty:
                news = None
            if isinstance(news, BaseException):
                raise news
            left -= news is not None
            yield news
    finally:
        crew.stop()


class _Crew:
    def __init__(self, sink: Store | Memory, indices: Sequence[int], size: int) -> None:
        self.news: queue.SimpleQueue[int | BaseException] = queue.SimpleQueue()
        self._sink, self._waiting, self._size = sink, list(reversed(indices)), size
        self._lock, self._cancel = threading.Lock(), threading.Event()
        self._writers = ThreadPoolExecutor(size, "sweep-writer")
        self._threads: list[threading.Thread] = []

    def start(self, devices: list[Any]) -> None:
        computes = {device: self._sink.job.prepare(device, self._cancel) for device in dict.fromkeys(devices)}
        for device in devices:
            thread = threading.Thread(target=self._work, args=(device, computes[device]), name="sweep-worker")
            thread.start()
            self._threads.append(thread)

    def stop(self) -> None:
        self._cancel.set()
        deadline = time.monotonic() + _GRACE_SECONDS
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))
        self._writers.shutdown(wait=True)

    def _work(self, device: Any, compute: Compute) -> None:
        sink, writing = self._sink, None
        try:
            pairs = pairs_at_once(device)
            while indices := self._take(1 if device.platform == "cpu" else self._chunks_in(pairs)):
                results = compute_chunks(sink.job, compute, sink.chunks, indices, pairs, self._cancel)
                writing = self._write_behind(writing, dict(zip(indices, results, strict=True)), device)
        except BaseException as error:
            self.news.put(error)

    def _chunks_in(self, pairs: int) -> int:
        return pairs // (math.prod(self._sink.chunks.block) * self._sink.job.pairs_per_point)

    def _take(self, most: int) -> list[int]:
        with self._lock:
            fair = math.ceil(len(self._waiting) / self._size)
            return [self._waiting.pop() for _ in range(min(max(most, 1), fair))]

    def _write_behind(
        self, previous: Future[None] | None, results: dict[int, Arrays], device: Any
    ) -> Future[None]:
        # One write in flight per worker, so a slow disk cannot fill the memory.
        if previous is not None:
            previous.result()
        return self._writers.submit(self._write, results, device_name(device))

    def _write(self, results: dict[int, Arrays], device: str) -> None:
        try:
            for index, arrays in results.items():
                self._sink.write(index, arrays, device)
                self.news.put(index)
        except BaseException as error:
            self.news.put(error)
