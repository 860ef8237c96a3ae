"""Arrays in memory: in the workspace, which is on the heap, or in a table of constants."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..scalars import BOOL, Scalar
from ..values import Index, Shape, Value, as_index, flat_index
from .function import ADDRESS, Function

_BYTE = np.dtype(np.uint8)


class Buffer(Value):
    """Cells in C order from `first` on. If `origin` varies, each cell is a vector over the lanes.

    A load is shared and delayed like any other operation, so a buffer is read only once it is filled.
    `origin` stands for the address at one moment: after a store, read from `refreshed()`.
    """

    def __init__(self, function: Function, origin: Scalar, first: int, shape: Shape, dtype: np.dtype) -> None:
        super().__init__(shape, dtype)
        self.function, self.origin, self.first = function, origin, first
        self._cell = _BYTE if dtype == BOOL else dtype

    @classmethod
    def allocate(cls, function: Function, shape: Shape, dtype: np.dtype) -> "Buffer":
        first = function.module.allocate(math.prod(shape), dtype.itemsize * function.module.width)
        return cls(function, function.graph.input("%workspace", ADDRESS, True), first, shape, dtype)

    @classmethod
    def of_constants(cls, function: Function, values: np.ndarray) -> "Buffer":
        origin = function.graph.input(function.module.table(values), ADDRESS, False)
        origin.scope = function.graph.root
        return cls(function, origin, 0, values.shape, values.dtype)

    def at(self, index: Index) -> Scalar:
        return self.function.graph.node("load", (self.origin, self._place(index)), self._cell).to(self.dtype)

    def now(self, index: Index) -> Scalar:
        """An element of a buffer that is still changing."""
        self.function.text(found := self.refreshed().at(index))
        return found

    def put(self, index: Index, x: Scalar) -> None:
        function, varies = self.function, self.origin.varies
        given, kind = function.typed(x.to(self._cell), varies), function.module.type(self._cell, varies)
        address = (
            f"getelementptr {kind}, ptr {function.text(self.origin)}, {function.typed(self._place(index))}"
        )
        function.do(f"store {given}, ptr {function.value(address, ADDRESS).emitted}")

    def refreshed(self, function: Function | None = None) -> "Buffer":
        """As it is now. Another function may read the workspace too."""
        function = function or self.function
        origin = function.graph.input(self.function.text(self.origin), ADDRESS, self.origin.varies)
        return Buffer(function, origin, self.first, self.shape, self.dtype)

    def reshaped(self, shape: Shape) -> "Buffer":
        return Buffer(self.function, self.origin, self.first, shape, self.dtype)

    def by_lane(self) -> "Buffer":
        """The same memory as plain numbers, with the lane as a last index."""
        origin, width = (
            self.function.graph.input(self.origin.emitted, ADDRESS, False),
            self.function.module.width,
        )
        return Buffer(self.function, origin, self.first * width, (*self.shape, width), self.dtype)

    def _place(self, index: Sequence[Any]) -> Scalar:
        return as_index(self.function.graph, flat_index(tuple(index), self.shape) + self.first)
