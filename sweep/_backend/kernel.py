"""Work for one lane, run over many jobs on a device."""

import os
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from .._errors import InputError
from .activity import say
from .llvm import machine
from .llvm import program as llvm
from .programs import Pending, obtain
from .startup import devices_of
from .tables import Extent, Signature, Table, flattened
from .tracing import own_settings
from .work import Program, Work
from .xla import program as xla

_imitates_gpu = ContextVar("imitates_gpu", default=True)


def default_device() -> jax.Device:
    """Not JAX's own, which may have no double precision."""
    if devices := devices_of("gpu") or devices_of("cpu"):
        return devices[0]
    raise InputError("JAX was started with no device that has double precision. Add cpu to JAX_PLATFORMS.")


def has_gpu_form(device: jax.Device) -> bool:
    """A CPU is given a GPU's programs only to test them."""
    return device.platform != "cpu" or (os.environ.get("SWEEP_BACKEND") == "gpu" and _imitates_gpu.get())


@contextmanager
def in_cpu_form() -> Iterator[None]:
    """In this thread a CPU has its own programs, whatever SWEEP_BACKEND says."""
    token = _imitates_gpu.set(False)
    try:
        yield
    finally:
        _imitates_gpu.reset(token)


def is_out_of_memory(error: Exception) -> bool:
    """jaxlib raises errors of several types for it."""
    return "RESOURCE_EXHAUSTED" in str(error)


def on_device(arrays: Any, capacity: int, device: jax.Device) -> Table[Any]:
    """A table of NumPy arrays that several kernels will read."""
    table = Table.of(arrays, capacity)
    if has_gpu_form(device) and table.extent.length:
        with own_settings():
            table.arrays = jax.device_put(
                jax.tree.map(partial(xla.padded, capacity=capacity), arrays), device
            )
    return table


class Kernel:
    """`digest` must name everything that the work closes over. With None, nothing is shared or saved."""

    def __init__(self, name: str, digest: str | None, work: Work, device: jax.Device | None = None) -> None:
        self.name, self.work, self._digest, self._device = name, work, digest, device or default_device()
        self._has_gpu_form = has_gpu_form(self._device)
        self._own: dict[Hashable, Pending | str] = {}
        self._placed: dict[Hashable, Program] = {}

    def __call__(
        self, jobs: Extent, *arguments: Any, rows: Extent | None = None, into: Table[Any] | None = None
    ) -> Table[Any]:
        """Each argument is a `Table`, an array that all jobs share, or a tree of those.

        The results have a row per job, or so many `rows`. They may be written over `into`, whose other rows
        stay. With no jobs the call only starts the compiler, and does not wait for it.
        """
        arrays, extents, signature = flattened(arguments)
        rows = into.extent if into else rows or jobs
        capacities = (jobs.capacity, rows.capacity, *(extent.capacity if extent else 0 for extent in extents))
        results, program = self._pending(signature, capacities)
        if not jobs.length:
            return into or Table(jax.tree.map(lambda x: np.zeros((0, *x.shape), x.dtype), results), rows)
        if isinstance(ready := program.result(), xla.Executable):
            ready = self._on_own_device(ready, signature, capacities)
        found = ready(jobs, rows, arrays, jax.tree.leaves(into.arrays) if into else None)
        return Table(jax.tree.unflatten(jax.tree.structure(results), found), rows)

    def _pending(self, signature: Signature, capacities: xla.Capacities) -> Pending:
        processor = machine.host()
        if processor and not self._has_gpu_form:
            found = self._obtain(signature, processor, partial(llvm.draft, self.work, signature, processor))
            if isinstance(found, Pending):
                return found
            _explain(found)
        return self._by_xla(signature, capacities)

    def _by_xla(self, signature: Signature, capacities: xla.Capacities, *only_for: Hashable) -> Pending:
        target = capacities, self.work.lanes, self._has_gpu_form, _described(self._device), *only_for
        draft = partial(xla.draft, self.work, signature, capacities, self._device, self._has_gpu_form)
        found = self._obtain(signature, target, draft)
        assert isinstance(found, Pending)
        return found

    def _on_own_device(
        self, shared: xla.Executable, signature: Signature, capacities: xla.Capacities
    ) -> Program:
        """Identical devices share a program. One that cannot load it compiles its own."""
        if (key := (signature, capacities)) not in self._placed:
            device = self._device
            program = shared.on(device)
            if program is None:
                program = self._by_xla(signature, capacities, device.id).program.result().on(device)  # type: ignore[attr-defined]
            if program is None:
                draft = xla.draft(self.work, signature, capacities, device, self._has_gpu_form)
                program = draft.compile().on(device)  # type: ignore[attr-defined]
            self._placed[key] = program
        return self._placed[key]

    def _obtain(self, signature: Signature, target: Hashable, trace: Any) -> Pending | str:
        if (key := (signature, target)) not in self._own:
            self._own[key] = obtain(self._digest and (self.name, self._digest, repr(key)), trace)
        return self._own[key]


@cache
def _described(device: jax.Device) -> Hashable:
    """Nodes that share a home folder may differ in their processors."""
    processor = machine.host() if device.platform == "cpu" else None
    capability = getattr(device, "compute_capability", None)
    return (
        device.device_kind,
        capability,
        device.client.platform_version,
        os.environ.get("XLA_FLAGS"),
        processor,
    )


@cache
def _explain(lack: str) -> None:
    say(f"Compiling with XLA, which is slower on a CPU, since the LLVM back end lacks {lack}.")
