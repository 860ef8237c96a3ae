"""Give up on a piece of algebra after some processor time. SymPy has no limit of its own."""

import inspect
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from .translation import NoFormula


class _OutOfTime(BaseException):
    """Not an `Exception`, which SymPy might catch."""


@contextmanager
def deadline(seconds: float, what: str) -> Iterator[None]:
    """Raises `NoFormula`. It reads the clock at function calls, as a signal would need the main thread."""
    end, previous = time.thread_time() + seconds, sys.gettrace()
    calls = 0

    def on_call(frame: FrameType, event: str, argument: object) -> None:
        nonlocal calls
        calls += 1
        # Python would discard an error raised while a generator is being closed.
        if calls % 256 == 0 and not frame.f_code.co_flags & inspect.CO_GENERATOR and time.thread_time() > end:
            raise _OutOfTime

    sys.settrace(on_call)
    try:
        yield
    except _OutOfTime:
        raise NoFormula(f"No formula for {what} was found in {seconds:g} seconds.") from None
    finally:
        sys.settrace(previous)
