"""Loops over more jobs than fit in a block of lanes. Every array has a row per job or per lane."""

import math
from collections.abc import Callable
from functools import reduce
from operator import and_, lt
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._backend.lanewise import on_cpu

Carry = TypeVar("Carry")
Jobs = Int[Array, " lanes"]
Count = Int[Array, ""]


def rows(table: Carry, at: Int[Array, " lanes"]) -> Carry:
    return jax.tree.map(lambda x: x.at[at].get(mode="clip"), table)


def chosen(condition: Bool[Array, "*lanes"], first: Carry, second: Carry) -> Carry:
    """`jnp.where` on whole trees, with a condition per row. Where `first` has None, `second` stays."""

    def one(a: Array | None, b: Array) -> Array:
        if a is None:
            return b
        extra = max(jnp.ndim(a), jnp.ndim(b)) - jnp.ndim(condition)
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + (1,) * extra), a, b)

    return jax.tree.map(one, first, second, is_leaf=lambda x: x is None)


def item(table: Carry, at: Count) -> Carry:
    """`table[at]` for a short table, as selections, which `lanewise` can fuse. Zero past its end."""

    def one(x: Array) -> Array:
        here = (np.arange(len(x), dtype=np.int32) == at).reshape(-1, *[1] * (x.ndim - 1))
        return jnp.any(here & x, axis=0) if x.dtype == bool else jnp.sum(jnp.where(here, x, 0), 0, x.dtype)

    return jax.tree.map(one, table)


def first_of(mask: Bool[Array, " n"]) -> Count:
    """The first marked place, or the length if there is none."""
    return jnp.min(
        jnp.where(mask, np.arange(len(mask), dtype=np.int32), np.int32(len(mask))), initial=len(mask)
    )


def as_table(tree: Carry) -> tuple[Float[Array, "rows columns"], Callable[[Float[Array, " columns"]], Carry]]:
    """One array, so that a row takes one gather, and the function that takes a row apart again."""
    leaves, layout = jax.tree.flatten(tree)
    ends = np.cumsum([0, *(math.prod(x.shape[1:]) for x in leaves)])

    def unpacked(row: Float[Array, " columns"]) -> Carry:
        parts = (row[a:b].reshape(x.shape[1:]) for a, b, x in zip(ends, ends[1:], leaves, strict=False))
        return jax.tree.unflatten(layout, parts)

    return jnp.concatenate([x.reshape(len(x), math.prod(x.shape[1:])) for x in leaves], axis=1), unpacked


def repeated(times: int, step: Callable[[Carry], Carry], carry: Carry, unroll: int = 1) -> Carry:
    """With `unroll` steps to a kernel, which must divide `times`."""
    called = jax.jit(step) if unroll > 1 else step

    def body(carry: Carry, _: None) -> tuple[Carry, None]:
        for _step in range(unroll):
            carry = called(carry)
        return carry, None

    return lax.scan(body, carry, length=times // unroll)[0]


def running_count(mask: Bool[Array, " n"]) -> Int[Array, " n"]:
    if not on_cpu():
        return jnp.cumsum(mask, dtype=jnp.int32)

    def add(at: Count, carry: tuple[Int[Array, " n"], Count]) -> tuple[Int[Array, " n"], Count]:
        total = carry[1] + _row(mask, at)
        return _with_row(carry[0], at, total), total

    return _for_rows(len(mask), add, (jnp.zeros(len(mask), jnp.int32), jnp.int32(0)))[0]


def indices_of(mask: Bool[Array, " jobs"]) -> tuple[Int[Array, " jobs"], Count]:
    """The marked rows in order, padded with one past the last row, and their number."""
    size, every = len(mask), jnp.arange(len(mask), dtype=jnp.int32)
    if not on_cpu():
        rank = running_count(mask)
        return _written(jnp.full_like(every, size), jnp.where(mask, rank - 1, size), every), rank[-1]

    def append(at: Count, carry: tuple[Int[Array, " jobs"], Count]) -> tuple[Int[Array, " jobs"], Count]:
        queue, count = carry
        return _with_row(queue, count, at), count + _row(mask, at)

    queue, count = _for_rows(size, append, (every, jnp.int32(0)))
    return jnp.where(every < count, queue, size), count


def in_tiles(
    mask: Bool[Array, " jobs"],
    width: int,
    compute: Callable[[Jobs], Carry],
    results: Carry | None = None,
    place: Callable[[Jobs], Jobs] = lambda jobs: jobs,
) -> Carry:
    """A row for each marked job, a tile at a time, so that a slow job holds up only its tile.

    `place` gives each job's row. The other rows are those of `results`, or zero.
    """
    queue, count = indices_of(mask)
    traced_once = jax.jit(compute)

    def one(tile: Count, results: Carry) -> Carry:
        # Spare lanes repeat the last job, and so finish when it does.
        jobs = queue[jnp.minimum(tile * width + np.arange(width, dtype=np.int32), count - 1)]
        return _written(results, place(jobs), traced_once(jobs))

    if results is None:
        shapes = traced_once.eval_shape(jnp.zeros(width, jnp.int32))
        results = jax.tree.map(lambda x: jnp.zeros((len(mask), *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), (count + width - 1) // width, one, results)


def for_first(count: Count, width: int, function: Callable[..., Carry], tables: tuple) -> Carry:
    """A function of the first `count` rows, a tile at a time. Rows past the last tile are zero."""
    size, traced_once = len(jax.tree.leaves(tables)[0]), jax.jit(function)
    if size <= width:
        return function(*tables)

    def tile(at: Count) -> tuple:
        return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, at * width, width), tables)

    def one(at: Count, results: Carry) -> Carry:
        found = traced_once(*tile(at))
        return jax.tree.map(lambda x, y: lax.dynamic_update_slice_in_dim(x, y, at * width, 0), results, found)

    shapes = traced_once.eval_shape(*tile(count))
    empty = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), (count + width - 1) // width, one, empty)


def for_each(
    mask: Bool[Array, " jobs"],
    width: int,
    function: Callable[..., Carry],
    tables: tuple,
    results: Carry | None = None,
) -> Carry:
    """`in_tiles`, of a function of each job's rows."""
    return in_tiles(mask, width, lambda jobs: function(*rows(tables, jobs)), results)


def solve_loop(
    mask: Bool[Array | np.ndarray, " jobs"],
    width: int,
    start: Callable[[Jobs], Carry],
    advance: Callable[[Jobs, Carry], tuple[Carry, Bool[Array, " lanes"], PyTree]],
    results: PyTree,
    place: Callable[[Jobs, Carry], tuple[Jobs, ...]] = lambda jobs, _: (jobs,),
    empty: Carry | None = None,
) -> PyTree:
    """Run the marked jobs on lanes that take a new one as they finish, so that none waits for the slowest.

    `advance` works for a round, and returns the lanes, whether each is done, and rows to write into
    `results`. `place` says where, from the lanes as they were before the round. If `start` leaves parts
    of the lanes as None, `empty` gives them whole.
    """
    queue, count = indices_of(jnp.asarray(mask))
    idle = len(mask)

    def one_round(carry: tuple[Count, Jobs, Bool[Array, " lanes"], Carry, PyTree]) -> PyTree:
        taken, jobs, done, lanes, results = carry
        rank = taken + running_count(done)
        jobs = jnp.where(done, queue.at[rank - 1].get(mode="fill", fill_value=idle), jobs)
        # Idle lanes read the last job, and write nothing.
        read = jnp.minimum(jobs, queue[count - 1])
        before = chosen(done, start(read), lanes)
        lanes, done, found = advance(read, before)
        results = _written(results, place(jobs, before), found)
        return jnp.minimum(rank[-1], count), jobs, done | (jobs == idle), lanes, results

    jobs = jnp.zeros(width, jnp.int32)
    if empty is None:
        empty = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(start, jobs))
    first = (jnp.int32(0), jobs, jobs == 0, empty, results)
    return lax.while_loop(lambda carry: (carry[0] < count) | ~carry[2].all(), one_round, first)[-1]


def _written(results: Carry, at: Jobs | tuple[Jobs, ...], found: Carry) -> Carry:
    """Rows with an index past the end are dropped."""
    if not on_cpu():
        return jax.tree.map(lambda x, new: x.at[at].set(new.astype(x.dtype), mode="drop"), results, found)
    places = at if isinstance(at, tuple) else (at,)

    def write(lane: Count, results: Carry) -> Carry:
        place = [_row(x, lane) for x in places]

        def one(x: Array, new: Array) -> Array:
            row = lax.expand_dims(_row(new, lane).astype(x.dtype), range(len(place)))
            corner = [*place, *[jnp.int32(0)] * (x.ndim - len(place))]
            old = lax.dynamic_slice(x, corner, row.shape, allow_negative_indices=False)
            row = lax.select(reduce(and_, map(lt, place, x.shape)), row, old)
            return lax.dynamic_update_slice(x, row, corner, allow_negative_indices=False)

        return jax.tree.map(one, results, found)

    return _for_rows(len(places[0]), write, results)


def _for_rows(count: int, body: Callable[[Count, Carry], Carry], carry: Carry) -> Carry:
    """On a CPU a plain loop beats a scatter or a parallel sum, and needs nothing of XLA's runtime."""
    first = jnp.int32(0), carry
    return lax.while_loop(lambda x: x[0] < count, lambda x: (x[0] + 1, body(*x)), first)[1]


def _row(table: Array, at: Count) -> Array:
    return lax.dynamic_index_in_dim(table, at, keepdims=False, allow_negative_indices=False)


def _with_row(table: Array, at: Count, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(table, row, at, 0, allow_negative_indices=False)
