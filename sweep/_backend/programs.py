"""Compiled programs, shared by every thread and kept on disk, so that each is traced and compiled once.

JAX's own cache is a global setting, and still traces and lowers every program.
"""

import hashlib
import pickle
import platform
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax
import jaxlib
from jaxtyping import PyTree

from .activity import COMPILING
from .cache import cache_file, keep, recalled
from .scalars import Unsupported
from .work import Draft, Program

_MOST_LOADED = 128
_compilers = ThreadPoolExecutor(4, "sweep-compiler")


class Pending(NamedTuple):
    """The shapes of a row of results are known as soon as the work is traced."""

    results: PyTree[jax.ShapeDtypeStruct]
    program: Future[Program]


class _Slot:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.found: Pending | str | None = None


_slots: OrderedDict[Hashable, _Slot] = OrderedDict()
_lock = threading.Lock()


def obtain(key: Hashable | None, trace: Callable[[], Draft]) -> Pending | str:
    """The program, which may still be compiling, or what keeps it from compiling.

    `key` must name all that it depends on, beyond the libraries. With None, nothing is shared or saved.
    """
    if key is None:
        return _started(trace, None)
    with _lock:
        slot = _slots[key] = _slots.pop(key) if key in _slots else _Slot()
        if len(_slots) > _MOST_LOADED:
            _slots.popitem(last=False)
    with slot.lock:
        if slot.found is None:
            name = hashlib.sha256(repr((key, _environment())).encode()).hexdigest()[:32]
            slot.found = _loaded(file := cache_file(f"{name}.kernel")) or _started(trace, file)
        return slot.found


def _loaded(file: Path) -> Pending | str | None:
    # Whatever is wrong with the file, the program can be compiled again.
    with suppress(Exception):
        if isinstance(saved := pickle.loads(recalled(file) or b""), str):
            return saved
        (ready := Future[Program]()).set_result(saved[1])
        return Pending(saved[0], ready)
    return None


def _started(trace: Callable[[], Draft], file: Path | None) -> Pending | str:
    try:
        with COMPILING.running():
            draft = trace()
    except Unsupported as lack:
        _save(file, str(lack))
        return str(lack)

    def compiled() -> Program:
        with COMPILING.running():
            program = draft.compile()
        _save(file if draft.can_be_saved else None, (draft.results, program))
        return program

    return Pending(draft.results, _compilers.submit(compiled))


def _save(file: Path | None, content: object) -> None:
    """A cache that cannot be written costs only time."""
    if file:
        with suppress(Exception):
            keep(file, pickle.dumps(content))


@cache
def _environment() -> str:
    from importlib.metadata import version

    sources = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        sources.update(file.read_bytes())
    libraries = jax.__version__, jaxlib.__version__, version("diffrax"), version("llvmlite")
    return repr((platform.python_version(), libraries, sources.hexdigest()))
