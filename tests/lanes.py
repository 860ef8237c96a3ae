"""Run a function of one lane through either back end."""

import os
from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import jax
import numpy as np

from sweep._backend.kernel import Kernel
from sweep._backend.llvm import machine
from sweep._backend.llvm import program as llvm
from sweep._backend.tables import Table, flattened
from sweep._backend.work import Work
from sweep._backend.xla import program as xla


def by_llvm(function, *arrays, fast_math=False, processor=None):
    """With no falling back on XLA."""
    table = Table.of(arrays, len(arrays[0]))
    leaves, _, signature = flattened((table,))
    work = Work(lambda job, table: function(*table[job]), fast_math=fast_math)
    draft = llvm.draft(work, signature, processor or machine.host())
    found = draft.compile()(table.extent, table.extent, leaves, None)
    return jax.tree.unflatten(jax.tree.structure(draft.results), found)


def in_gpu_form(function, *arrays, fast_math=False):
    table = Table.of(arrays, len(arrays[0]))
    with patch.dict(os.environ, SWEEP_BACKEND="gpu"):
        kernel = Kernel("test", None, Work(lambda job, table: function(*table[job]), fast_math=fast_math))
    return kernel(table.extent, table).fetch()


def by_jax(function, *arrays):
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, jax.jit(jax.vmap(function))(*arrays))


def assert_alike(found, expected, ulps=64, atol=0.0):
    for at, (a, b) in enumerate(zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)):
        assert (a.shape, a.dtype) == (b.shape, b.dtype), f"result {at}"
        if b.dtype.kind == "f":
            np.testing.assert_allclose(a, b, ulps * np.finfo(b.dtype).eps, atol, err_msg=f"result {at}")
        else:
            np.testing.assert_array_equal(a, b, f"result {at}")


@contextmanager
def noting_kernels():
    """Each kernel that is called meanwhile, by name, with what lowers it for a GPU."""
    noted, pending = {}, Kernel._pending

    def noting(kernel, signature, capacities):
        noted[kernel.name] = partial(
            xla.lower, kernel.work, signature, capacities, jax.devices("cpu")[0], True, "cuda"
        )
        return pending(kernel, signature, capacities)

    with patch.object(Kernel, "_pending", noting):
        yield noted


def assert_no_call_to_the_host(noted):
    for name, lower in noted.items():
        text = lower()[0].as_text()
        # Callbacks, eigensolvers and cuSOLVER are all custom calls.
        assert not any(word in text for word in ("custom_call", "callback", "infeed")), name
