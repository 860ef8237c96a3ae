"""Small matrices, one per lane: the leading axes are the matrix's and the last runs over lanes.

Library routines would call LAPACK or cuSOLVER once per matrix. These vectorise across lanes.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .fusion import keep

# Up to this length, sums and loops are written out, which XLA fuses better.
SHORT = 8


def total(x: Any) -> Any:
    return reduce(jnp.add, list(x)) if 0 < len(x) <= SHORT else jnp.sum(x, axis=0)


def largest(x: Any) -> Any:
    return reduce(jnp.maximum, list(x)) if len(x) <= SHORT else jnp.max(x, axis=0)


def every(x: Any) -> Any:
    return reduce(jnp.logical_and, list(x)) if 0 < len(x) <= SHORT else jnp.all(x, axis=0)


def squared_norm(matrix: Any) -> Any:
    return total(keep(total(matrix * matrix)))


def transposed(matrix: Any) -> Any:
    return jnp.swapaxes(matrix, 0, 1)


def identity_like(matrix: Any) -> Any:
    return np.eye(len(matrix), dtype=matrix.dtype).reshape(matrix.shape[:2] + (1,) * (matrix.ndim - 2))


def trace(matrix: Any) -> Any:
    return total(total(matrix * identity_like(matrix)))


def apply(matrix: Any, vector: Any) -> Any:
    if len(vector) <= SHORT:
        return reduce(jnp.add, [matrix[:, at] * vector[at] for at in range(len(vector))])
    return jnp.sum(matrix * vector[None], axis=1)


def product(left: Any, right: Any) -> Any:
    if len(right) <= SHORT:
        return keep(reduce(jnp.add, [left[:, at, None] * right[None, at] for at in range(len(right))]))
    return jnp.einsum("ik...,kj...->ij...", left, right)


def jacobian(function: Callable[[Any], Any], x: Any) -> tuple[Any, Any]:
    """The function's value, and its derivative with a row per output."""
    value, linear = jax.linearize(function, x)
    basis = np.eye(len(x), dtype=x.dtype).reshape((len(x), len(x)) + (1,) * (x.ndim - 1))
    if len(x) <= SHORT:
        return keep((value, jnp.stack([linear(jnp.broadcast_to(unit, x.shape)) for unit in basis], axis=1)))
    return keep((value, jax.vmap(linear, out_axes=1)(jnp.broadcast_to(basis, (len(x), *x.shape)))))


def pace(matrix: Any) -> Any:
    """About the size of the largest eigenvalue. Rescaling the states leaves it unchanged."""
    return jnp.sqrt(total(keep(total(jnp.abs(matrix * transposed(matrix))))))


def solve(matrix: Any, right: Any) -> Any:
    """Gauss-Jordan elimination with partial pivoting. `right` has a column per system."""
    size = len(matrix)
    row = np.arange(size, dtype=np.int32).reshape((size,) + (1,) * (matrix.ndim - 2))

    def eliminate(at: Any, table: Any) -> Any:
        column = lax.dynamic_index_in_dim(table, at, 1, keepdims=False)
        sizes = jnp.where(row >= at, jnp.abs(column), -1)
        best = keep(largest(jnp.where(sizes == largest(sizes), row, at)))
        pivot = total(jnp.where((row == best)[:, None], table, 0))
        pivot = keep(pivot / total(jnp.where(row == best, column, 0)))
        displaced = lax.dynamic_index_in_dim(table, at, 0, keepdims=False)
        column = jnp.where(row == best, lax.dynamic_index_in_dim(column, at, 0), column)
        swapped = jnp.where((row == best)[:, None], displaced, table)
        return keep(jnp.where((row == at)[:, None], pivot, swapped - column[:, None] * pivot))

    right = jnp.broadcast_to(right, right.shape[:2] + matrix.shape[2:])
    return _sweep(size, eliminate, keep(jnp.concatenate([matrix, right], axis=1)))[:, size:]


def inverse(matrix: Any) -> Any:
    return keep(solve(matrix, identity_like(matrix)))


def cholesky(matrix: Any) -> Any:
    """The upper triangular `root` with `root.T @ root == matrix`."""
    size = len(matrix)
    row = np.arange(size, dtype=np.int32).reshape((size,) + (1,) * (matrix.ndim - 2))

    def peel(at: Any, table: Any) -> Any:
        line = lax.dynamic_index_in_dim(table, at, 0, keepdims=False)
        line = keep(jnp.where(row >= at, line / jnp.sqrt(lax.dynamic_index_in_dim(line, at, 0)), 0))
        return keep(jnp.where((row == at)[:, None], line, table - line[:, None] * line))

    return _sweep(size, peel, matrix)


def _sweep(size: int, step: Callable[[Any, Any], Any], table: Any) -> Any:
    if size <= SHORT // 2:
        return reduce(lambda table, at: step(np.int32(at), table), range(size), table)
    return lax.fori_loop(np.int32(0), np.int32(size), step, table)
