"""Whether anything is being compiled, and for how long, so that progress can say so."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress


class Stopwatch:
    """Runs while any thread is inside `running`."""

    def __init__(self) -> None:
        self._lock, self._inside, self._since, self._before = threading.Lock(), 0, 0.0, 0.0

    @property
    def is_running(self) -> bool:
        return self._inside > 0

    @property
    def seconds(self) -> float:
        with self._lock:
            return self._before + (time.monotonic() - self._since if self._inside else 0)

    @contextmanager
    def running(self) -> Iterator[None]:
        self._enter(1)
        try:
            yield
        finally:
            self._enter(-1)

    def _enter(self, change: int) -> None:
        with self._lock:
            now = time.monotonic()
            self._before += now - self._since if self._inside else 0
            self._inside, self._since = self._inside + change, now


COMPILING = Stopwatch()


def say(message: str) -> None:
    # A closed pipe or a log on a full disk must not stop the work.
    with suppress(OSError):
        print(message, file=sys.stderr, flush=True)
