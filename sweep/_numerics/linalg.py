"""Linear algebra on one matrix, to be mapped over lanes.

Library routines take a microsecond for each matrix, however small. Up to `SMALL` rows the elimination is
written out instead, and so runs across lanes in vector registers. Above that it is a loop, since a library
would bring threads of its own, and a program that calls one cannot be kept on disk.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int

from .._backend.lanewise import on_cpu

Number = Float[Array, ""]
Flag = Bool[Array, ""]
Vector = Float[Array, " n"]
Matrix = Float[Array, "n n"]

SMALL = 12
# Above this, pivoting and products of matrices would take minutes to compile as scalars.
TINY = 8


class Factors(NamedTuple):
    # Takes a vector, or a matrix with a column per system.
    solve: Callable[[Float[Array, "n ..."]], Float[Array, "n ..."]]
    # Of the determinant.
    sign: Number


def unfused(x: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """A large array, computed by itself. Fused with a gather, a transpose or a sum, it is not vectorised."""
    return x if np.ndim(x) == 0 or len(x) <= SMALL else lax.optimization_barrier(x)


def jacobian(
    function: Callable[[Vector], Float[Array, " m"]], x: Vector
) -> tuple[Vector, Float[Array, "m n"]]:
    """The function's value, and its derivative with a row per output."""
    basis = np.eye(len(x), dtype=x.dtype)
    value, columns = jax.vmap(lambda unit: jax.jvp(function, (x,), (unit,)), out_axes=(None, 0))(basis)
    return value, unfused(columns).T


def rate_scale(matrix: Matrix) -> Number:
    """About the size of the largest eigenvalue. Rescaling the states leaves it unchanged."""
    return jnp.sqrt(jnp.sum(jnp.abs(matrix * matrix.T)))


def factorise(matrix: Matrix, pivoting: bool = True) -> Factors:
    """LU decomposition. Without `pivoting` it is for matrices whose diagonal leads."""
    if len(matrix) > SMALL:
        return _inverted(matrix, pivoting)
    levels, sign = [], jnp.ones((), matrix.dtype)
    while len(matrix):
        best = _first_largest(jnp.abs(matrix[:, 0])) if pivoting and len(matrix) > 1 else None
        row, rest = _brought_up(matrix, best)
        inverse = 1 / row[0]
        multipliers = rest[:, 0] * inverse
        levels.append((best, multipliers, row[1:], inverse))
        sign = jnp.where((row[0] < 0) ^ (False if best is None else ~best[0]), -sign, sign)
        matrix = rest[:, 1:] - multipliers[:, None] * row[1:]

    def solve_one(right: Vector) -> Vector:
        heads = []
        for best, multipliers, _, _ in levels:
            head, rest = _brought_up(right, best)
            heads.append(head)
            right = rest - multipliers * head
        for head, (_, _, row, inverse) in zip(heads[::-1], levels[::-1], strict=True):
            right = lax.concatenate([((head - lax.dot(row, right)) * inverse)[None], right], 0)
        return right

    # As a call, it is traced once however many systems are solved.
    called = jax.jit(solve_one)
    return Factors(lambda right: called(right) if right.ndim == 1 else jax.vmap(called, 1, 1)(right), sign)


def _first_largest(sizes: Vector) -> Bool[Array, " n"]:
    largest = sizes >= jnp.max(sizes)
    return largest & ~jnp.any(np.tri(len(sizes), k=-1, dtype=bool) & largest, axis=1)


def _brought_up(
    rows: Float[Array, "n ..."], best: Bool[Array, " n"] | None
) -> tuple[Float[Array, "..."], Float[Array, "n-1 ..."]]:
    """The row marked `best`, and the others, with the first in its place."""
    if best is None:
        return rows[0], rows[1:]
    best = best.reshape(-1, *[1] * (rows.ndim - 1))
    return jnp.sum(jnp.where(best, rows, 0), axis=0), jnp.where(best[1:], rows[0], rows[1:])


def _inverted(matrix: Matrix, pivoting: bool) -> Factors:
    """Gauss-Jordan elimination in place. Rows stay where they are, and `order` holds each column's pivot."""
    size = len(matrix)
    # Rows are padded to fill whole vector registers.
    places, columns = np.arange(size, dtype=np.int32), np.arange(size + -size % 8, dtype=np.int32)

    def eliminate(at: Array, carry: tuple[Matrix, Array, Array]) -> tuple[Matrix, Array, Array]:
        table, turns, flips = carry
        column, unused = table[:, at], turns == size
        best = _place_of_largest(column, unused) if pivoting else at
        row = table[best]
        flips += jnp.sum(unused & (places < best), dtype=jnp.int32) + (row[at] < 0)
        column, row = lax.optimization_barrier((column, jnp.where(columns == at, 1, row) / row[at]))
        table = jnp.where(
            (places == best)[:, None], row, jnp.where(columns == at, 0, table) - column[:, None] * row
        )
        return table, jnp.where(places == best, at, turns), flips

    def inverted(matrix: Matrix) -> tuple[Matrix, Array, Array]:
        padded = jnp.pad(matrix, ((0, 0), (0, len(columns) - size)))
        first = padded, jnp.full(size, size, jnp.int32), jnp.int32(0)
        table, turns, flips = lax.fori_loop(np.int32(0), np.int32(size), eliminate, first)
        return table[:, :size], turns, flips

    table, turns, flips = (_in_turn(inverted) if on_cpu() else inverted)(matrix)
    order = jnp.sum(jnp.where(turns == places[:, None], places, 0), axis=1) if pivoting else slice(None)
    return Factors(lambda right: (table @ right[order])[order], (1 - 2 * (flips % 2)).astype(matrix.dtype))


def _in_turn(function: Callable[[Matrix], tuple[Array, ...]]) -> Callable[[Matrix], tuple[Array, ...]]:
    """Under `jax.vmap` it takes one matrix at a time, which then stays in a CPU's nearest cache."""
    mapped = custom_vmap(function)

    @mapped.def_vmap
    def rule(_: int, batched: list[bool], matrices: Array) -> tuple[tuple[Array, ...], tuple[bool, ...]]:
        # Nothing is batched where only its derivatives are.
        results = lax.map(function, matrices) if batched[0] else function(matrices)
        return results, (batched[0],) * len(results)

    return mapped


def _place_of_largest(x: Vector, among: Bool[Array, " n"]) -> Int[Array, ""]:
    """Sizes keep their order as integers, whose last bits then hold the place. `argmax` is not vectorised."""
    bits, last = lax.bitcast_convert_type(jnp.abs(x), f"int{8 * x.itemsize}"), 2 ** len(x).bit_length() - 1
    keys = (bits | last) - np.arange(len(x), dtype=bits.dtype)
    return (last - (jnp.max(jnp.where(among, keys, -1)) & last)).astype(jnp.int32)


def _cholesky_in_a_loop(matrix: Matrix) -> Matrix:
    places = np.arange(len(matrix))[:, None]

    def eliminate(at: Array, table: Matrix) -> Matrix:
        row = lax.optimization_barrier(table[at] / jnp.sqrt(table[at, at]))
        return jnp.where(places == at, row, table - jnp.where(places > at, row[:, None], 0) * row)

    return jnp.triu(lax.fori_loop(0, len(matrix), eliminate, matrix))


def masked_product(mask: Bool[np.ndarray, "m n"], x: Vector) -> Float[Array, " m"]:
    """`mask @ x`, with each distinct row summed once, and no product where a row has one entry."""
    distinct, kind = np.unique(mask, axis=0, return_inverse=True)
    sums = [jnp.sum(jnp.where(row, x, 0))[None] for row in distinct if row.sum() > 1]
    several = np.cumsum(distinct.sum(axis=1) > 1)
    source = np.where(
        distinct.sum(axis=1) > 1,
        len(x) + several,
        np.where(distinct.any(axis=1), distinct.argmax(axis=1), len(x)),
    )
    return unfused(_taken(jnp.concatenate([x, jnp.zeros(1, x.dtype), *sums]), source[kind.ravel()]))


def _taken(x: Vector, at: Int[np.ndarray, " m"]) -> Float[Array, " m"]:
    """`x[at]`, as a few slices and repeats if it can be. Under `jax.vmap` a gather brings two transposes."""
    runs = [[at[0]]]
    for place in at[1:]:
        run = runs[-1]
        if place - run[-1] in ((0, 1) if len(run) == 1 else (run[1] - run[0],)):
            run.append(place)
        else:
            runs.append([place])
    if len(runs) > 8:
        return x[at]
    return jnp.concatenate([jnp.broadcast_to(x[run[0] : run[-1] + 1], len(run)) for run in runs])


def solve(matrix: Matrix, right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Gauss-Jordan elimination as a loop: slower than `factorise`, but quick to compile under `jax.vmap`."""
    rows = np.arange(len(matrix))

    def eliminate(at: Array, table: Float[Array, "n n+k"]) -> Float[Array, "n n+k"]:
        best = (rows == jnp.argmax(jnp.where(rows >= at, jnp.abs(table[:, at]), -1)))[:, None]
        pivot = jnp.sum(jnp.where(best, table, 0), axis=0)
        pivot, table = pivot / pivot[at], jnp.where(best, table[at], table)
        return jnp.where((rows == at)[:, None], pivot, table - table[:, at, None] * pivot)

    return lax.fori_loop(0, len(rows), eliminate, jnp.concatenate([matrix, right], axis=1))[:, len(rows) :]


def cholesky(matrix: Matrix) -> Matrix:
    """The upper triangular `root` with `root.T @ root == matrix`. NaN if there is none."""
    if len(matrix) > SMALL:
        return _cholesky_in_a_loop(matrix)
    rows = []
    for at in range(len(matrix)):
        row = matrix[0] / jnp.sqrt(matrix[0, 0])
        rows.append(jnp.concatenate([np.zeros(at, matrix.dtype), row]))
        matrix = matrix[1:, 1:] - row[1:, None] * row[1:]
    return jnp.stack(rows)


def metzler_is_stable(matrix: Matrix) -> Flag:
    """For a matrix with nothing negative off its diagonal, which is stable just when -inverse is positive."""
    return jnp.all(factorise(-matrix, pivoting=False).solve(jnp.ones(len(matrix), matrix.dtype)) > 0)
