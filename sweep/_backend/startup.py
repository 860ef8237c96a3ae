"""Start JAX's backends once, gently, and remember why a GPU would not start."""

import os
import sys
import threading
from contextlib import suppress

import jax

from .._errors import InputError

_MEMORY_SETTINGS = (
    "XLA_PYTHON_CLIENT_PREALLOCATE",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_CLIENT_MEM_FRACTION",
    "XLA_PYTHON_CLIENT_ALLOCATOR",
)
_lock = threading.Lock()
_process: int | None = None
_failure = ""


def start_jax() -> str:
    """Call before anything that may touch a device. Returns why the GPU failed to start, if it did."""
    global _process, _failure
    if _process not in (None, os.getpid()):
        raise InputError(
            "This process was forked from one that had already run JAX, whose threads do not survive a fork. "
            'Start workers with spawn: multiprocessing.get_context("spawn").'
        )
    with _lock:
        if _process is None:
            _failure, _process = _start(), os.getpid()
    return _failure


def _start() -> str:
    # Left to itself JAX takes 75% of each GPU at once, and a second process cannot start.
    if not any(name in os.environ for name in _MEMORY_SETTINGS):
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    try:
        jax.local_devices()
    except RuntimeError as error:
        jax.config.update("jax_platforms", "cpu")
        with suppress(OSError):
            print(f"Only the CPU is available. JAX says: {error}", file=sys.stderr, flush=True)
        return str(error)
    return ""
