"""Elimination for matrices that are too large to write out.

LLVM compiles JAX's own primitives for it, as loops over lanes. XLA would call a library for those, which
keeps a program out of the cache, so it gets loops of array operations.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jaxtyping import Array, Float

from .tracing import WRITTEN_ROWS, is_for_llvm

Matrix = Float[Array, "n n"]
# Takes a vector, or a matrix with a column per system.
Solve = Callable[[Float[Array, "n ..."]], Float[Array, "n ..."]]

_FEW_ROWS = 6

# Without pivoting, which `lax.linalg.lu` always does.
lu_in_order_p = Primitive("lu_in_order")
lu_in_order_p.def_abstract_eval(lambda matrix: jax.core.ShapedArray(matrix.shape, matrix.dtype))


def is_written_out(rows: int, keeps_zeros: bool) -> bool:
    """Whether an elimination is. If it keeps no zeros, LLVM's loops are as fast from a few rows on."""
    return rows <= (_FEW_ROWS if is_for_llvm() and not keeps_zeros else WRITTEN_ROWS)


def eliminate(matrix: Matrix, pivoting: bool) -> tuple[Solve, Float[Array, ""]]:
    """What solves with the matrix, and the sign of its determinant. Only `pivoting` has a derivative."""
    return _lu(matrix, pivoting) if is_for_llvm() else _gauss_jordan(matrix, pivoting)


def upper_cholesky(matrix: Matrix) -> Matrix:
    if is_for_llvm():
        return lax.linalg.cholesky(matrix.T, symmetrize_input=False).T
    places = np.arange(len(matrix))[:, None]

    def turn(at: Array, table: Matrix) -> Matrix:
        row = table[at] / jnp.sqrt(table[at, at])
        return jnp.where(places == at, row, table - jnp.where(places > at, row[:, None], 0) * row)

    return jnp.triu(lax.fori_loop(0, len(matrix), turn, matrix))


def _lu(matrix: Matrix, pivoting: bool) -> tuple[Solve, Float[Array, ""]]:
    places = np.arange(len(matrix), dtype=np.int32)
    factors, swaps, order = lax.linalg.lu(matrix) if pivoting else (lu_in_order_p.bind(matrix), places, None)

    def solve(right: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
        columns = right.reshape(len(right), -1).astype(matrix.dtype)
        columns = columns if order is None else jnp.asarray(columns).at[order].get(mode="promise_in_bounds")
        columns = lax.linalg.triangular_solve(
            factors, columns, left_side=True, lower=True, unit_diagonal=True
        )
        return lax.linalg.triangular_solve(factors, columns, left_side=True).reshape(right.shape)

    flips = jnp.sum((swaps != places) ^ (factors[places, places] < 0), dtype=jnp.int32)
    return solve, (1 - 2 * (flips & 1)).astype(matrix.dtype)


def _gauss_jordan(matrix: Matrix, pivoting: bool) -> tuple[Solve, Float[Array, ""]]:
    """The inverse, in place.

    Rows stay where they are, and `turns` holds the column that each was pivot of.
    """
    size, places = len(matrix), np.arange(len(matrix), dtype=np.int32)

    def turn(at: Array, carry: tuple[Matrix, Array, Array]) -> tuple[Matrix, Array, Array]:
        table, turns, flips = carry
        column, unused = table[:, at], turns == size
        best = jnp.argmax(jnp.where(unused, jnp.abs(column), -1)).astype(jnp.int32) if pivoting else at
        row = table[best]
        flips += jnp.sum(unused & (places < best), dtype=jnp.int32) + (row[at] < 0)
        row = jnp.where(places == at, 1, row) / row[at]
        table = jnp.where(
            (places == best)[:, None], row, jnp.where(places == at, 0, table) - column[:, None] * row
        )
        return table, jnp.where(places == best, at, turns), flips

    first = matrix, jnp.full(size, size, jnp.int32), jnp.int32(0)
    table, turns, flips = lax.fori_loop(np.int32(0), np.int32(size), turn, first)
    order = jnp.sum(jnp.where(turns == places[:, None], places, 0), axis=1) if pivoting else slice(None)
    return lambda right: (table @ right[order])[order], (1 - 2 * (flips % 2)).astype(matrix.dtype)
