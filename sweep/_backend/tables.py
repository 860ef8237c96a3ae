"""Arrays with a row per job, as they pass from one kernel to the next."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Int

from .tracing import own_settings

Row = TypeVar("Row")
# A table of more bytes is cut on its device, by powers of the second, before it is copied to the host.
_QUICKLY_COPIED, _SHRINK = 2**18, 8


class Extent(NamedTuple):
    """So many rows. XLA compiles for fixed shapes, and so holds `capacity` rows whatever the count."""

    length: int
    capacity: int

    @classmethod
    def holding(cls, length: int, usual: int) -> "Extent":
        """With the usual capacity, or if that is too little, with one of a few larger ones."""
        while usual < length:
            usual *= 4
        return cls(length, usual)


class Table(Generic[Row]):
    """A tree of arrays whose first axis runs over the rows, on the host or on a device.

    A kernel's function reads a row as `table[i]`, or a part of one as `table[i, j]`. An index out of range
    reads some other row. The function cannot see the number of rows, so one program serves them all.
    """

    def __init__(self, arrays: Any, extent: Extent) -> None:
        self.arrays, self.extent = arrays, extent

    @classmethod
    def of(cls, arrays: Any, capacity: int) -> "Table[Any]":
        return cls(arrays, Extent(len(jax.tree.leaves(arrays)[0]), capacity))

    def part(self, name: str) -> "Table[Any]":
        """One field of each row."""
        return Table(getattr(self.arrays, name), self.extent)

    def fetch(self) -> Any:
        """As NumPy arrays, which may be read-only."""
        leaves, layout = jax.tree.flatten(self.arrays)
        length, rows = self.extent
        if any(isinstance(x, jax.Array) for x in leaves):
            # Each number of rows is a program to compile, so there are only a few.
            size = sum(x.nbytes for x in leaves)
            while size > _QUICKLY_COPIED and rows >= _SHRINK * max(length, 1):
                size, rows = size // _SHRINK, rows // _SHRINK
            with own_settings():
                leaves = jax.device_get(_first_rows(leaves, rows) if rows < self.extent.capacity else leaves)
        return jax.tree.unflatten(layout, [np.asarray(x)[:length] for x in leaves])

    def __getitem__(self, at: Int[Array, ""] | int | tuple[Int[Array, ""] | int, ...]) -> Row:
        indices = [jnp.asarray(part, jnp.int32) for part in (at if isinstance(at, tuple) else (at,))]
        leaves, layout = jax.tree.flatten(self.arrays)
        return jax.tree.unflatten(layout, [read_row_p.bind(leaf, *indices) for leaf in leaves])


@partial(jax.jit, static_argnums=1)
def _first_rows(arrays: list[Array], rows: int) -> list[Array]:
    return [x[:rows] for x in arrays]


class Signature(NamedTuple):
    """How a kernel's arguments are laid out: tables, and arrays that every job shares."""

    outer: jax.tree_util.PyTreeDef
    # The layout of each table, and None for a shared array.
    inner: tuple[jax.tree_util.PyTreeDef | None, ...]
    # For each array: the shape of a row or of the whole, the type, and whether it is in a table.
    leaves: tuple[tuple[tuple[int, ...], np.dtype, bool], ...]

    def rebuilt(self, arrays: Sequence[Array]) -> tuple[Any, ...]:
        """The arguments, as the kernel's function gets them."""
        rest = iter(arrays)
        parts: list[object] = [
            next(rest)
            if layout is None
            else Table(layout.unflatten([next(rest) for _ in range(layout.num_leaves)]), Extent(0, 0))
            for layout in self.inner
        ]
        return self.outer.unflatten(parts)


def flattened(arguments: tuple[Any, ...]) -> tuple[list[Any], list[Extent | None], Signature]:
    """Every array, and the extent of the table that it is in."""
    parts, outer = jax.tree.flatten(arguments)
    arrays: list[Any] = []
    extents: list[Extent | None] = []
    inner: list[jax.tree_util.PyTreeDef | None] = []
    for part in parts:
        leaves, layout = (
            jax.tree.flatten(part.arrays) if isinstance(part, Table) else ([np.asarray(part)], None)
        )
        arrays += leaves
        extents += [part.extent if isinstance(part, Table) else None] * len(leaves)
        inner.append(layout)
    shapes = tuple(
        (x.shape[1:] if rows else x.shape, x.dtype, bool(rows))
        for x, rows in zip(arrays, extents, strict=True)
    )
    return arrays, extents, Signature(outer, tuple(inner), shapes)


def _read_row(table: Array, *indices: Array) -> Array:
    return table.at[indices].get(mode="clip", wrap_negative_indices=False)


def _read_rows(operands: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    return jax.vmap(_read_row, tuple(axes))(*operands), 0


read_row_p = Primitive("read_row")
read_row_p.def_abstract_eval(
    lambda table, *indices: jax.core.ShapedArray(table.shape[len(indices) :], table.dtype)
)
batching.primitive_batchers[read_row_p] = _read_rows
mlir.register_lowering(read_row_p, mlir.lower_fun(_read_row, multiple_results=False))
