"""The settings under which kernels are traced, and the few constructs that differ between the back ends."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Carry = TypeVar("Carry")

# Matrices of up to so many rows are written out as scalars, and their zeros then cost nothing.
WRITTEN_ROWS = 12
# Unlike a plain variable, it is part of the key of JAX's own caches.
_for_llvm = jax.make_user_context(False)


@contextmanager
def own_settings() -> Iterator[None]:
    """Double precision, and none of the checks that the process's owner may have set for other code."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
    ):
        yield


@contextmanager
def tracing(for_llvm: bool) -> Iterator[None]:
    # Left to itself, a GPU multiplies float32 matrices with half their digits.
    with (
        own_settings(),
        jax.default_matmul_precision("highest"),
        _for_llvm(for_llvm),
        np.errstate(all="ignore"),
    ):
        yield


def is_for_llvm() -> bool:
    return _for_llvm.value


def across(function: Callable[[Array], Carry], rows: Float[Array | np.ndarray, "rows ..."]) -> Carry:
    """`jax.vmap(function)(rows)`. For LLVM many rows make a loop, whose code does not grow with them."""
    if is_for_llvm() and len(rows) > WRITTEN_ROWS:
        return lax.map(function, rows)
    return jax.vmap(function)(rows)  # type: ignore[arg-type]


def repeated(times: int, step: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """As a loop that is never written out."""
    return lax.scan(lambda carry, _: (step(carry), None), carry, length=times)[0]
