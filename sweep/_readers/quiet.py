"""Ignore warnings in one thread. `warnings.catch_warnings` acts on all, and two at once can never end."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


class _OneThread:
    """Stands where a filter has its pattern for the message."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, _: str) -> bool:
        return self.thread == threading.get_ident()


@contextmanager
def quietly() -> Iterator[None]:
    filters: Any = warnings.filters
    pattern = _OneThread()
    filters.insert(0, entry := ("ignore", pattern, Warning, None, 0))
    try:
        yield
    finally:
        # Another thread may have copied the filters meanwhile.
        pattern.thread = None
        with suppress(ValueError):
            filters.remove(entry)
