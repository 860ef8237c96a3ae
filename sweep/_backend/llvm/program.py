"""A kernel as machine code, and a call of it."""

import ctypes
import threading
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ..tables import Extent, Signature
from ..tracing import tracing
from ..work import Draft, Work
from . import machine

_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
# Of the workspace: that of the widest vector. Also the room above the stack that Windows expects.
_ALIGNMENT = 256
_scratch = threading.local()


def draft(work: Work, signature: Signature, processor: machine.Processor) -> Draft:
    from .drivers import source_of  # A run that finds its programs in the cache does without the compiler.

    with tracing(for_llvm=True):
        text, results, workspace, stack = source_of(work, signature, processor)
    settings = results, workspace, stack, tuple(work.blank)
    return Draft(results, lambda: LlvmProgram(machine.object_code(text, processor), *settings))


class LlvmProgram:
    def __init__(
        self,
        code: bytes,
        results: PyTree,
        workspace_bytes: int,
        stack_bytes: int,
        blank: Sequence[float | None],
    ) -> None:
        self._saved = code, results, workspace_bytes, stack_bytes, blank
        self._results, self._blank = jax.tree.leaves(results), blank
        self._workspace_bytes, self._stack_bytes = workspace_bytes, stack_bytes
        self._library = machine.link(code)
        self._entry = _ENTRY(self._library["entry"])

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return LlvmProgram, self._saved

    def __call__(
        self, jobs: Extent, rows: Extent, arrays: Sequence[Any], into: Sequence[Any] | None
    ) -> list[Any]:
        if into is not None:
            results = [np.require(np.asarray(x)[: rows.length], requirements=("C", "W")) for x in into]
        else:
            results = [np.empty((rows.length, *x.shape), x.dtype) for x in self._results]
            for x, blank in zip(results, self._blank, strict=False):
                if blank is not None:
                    x.fill(blank)
        given = [np.empty(jobs.length, bool), *map(_addressable, arrays), *results]
        listed = np.array([(x.ctypes.data, len(x)) for x in given], np.int64)
        start = _scratch_of(self._stack_bytes + self._workspace_bytes + 4 * _ALIGNMENT)
        stack = start + self._stack_bytes + -(start + self._stack_bytes) % _ALIGNMENT
        # ctypes lets other threads run meanwhile.
        self._entry(listed.ctypes.data, stack + _ALIGNMENT, stack)
        return results


def _addressable(array: Any) -> np.ndarray:
    """With a row at least, since an index is kept inside by reading the nearest one."""
    array = np.ascontiguousarray(array)
    return array if len(array) else np.zeros((1, *array.shape[1:]), array.dtype)


def _scratch_of(size: int) -> int:
    """The address of this thread's. Pages that no kernel touches cost no memory."""
    if getattr(_scratch, "size", 0) < size:
        _scratch.memory = np.empty(size, np.uint8)
        _scratch.size, _scratch.address = size, _scratch.memory.ctypes.data
    return _scratch.address
