"""What an array of a jaxpr stands for while it is compiled."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Shaped

from .scalars import INDEX, Graph, Scalar

# Each part is an int, a Scalar inside a loop, or an array of ints that takes many elements at once.
Index: TypeAlias = tuple[Any, ...]
Shape: TypeAlias = tuple[int, ...]
Scalars: TypeAlias = Shaped[np.ndarray, "*shape"]


class Value:
    # The operations between an element and the memory that it comes from.
    depth = 0
    # A table is not: it is read only a row at a time.
    is_array = True

    def __init__(self, shape: Sequence[int], dtype: np.dtype) -> None:
        self.shape: Shape = tuple(shape)
        self.dtype, self.size = dtype, math.prod(shape)

    def at(self, index: Index) -> Scalar:
        raise NotImplementedError

    def scalars(self) -> Scalars:
        return Written.of(map(self.at, np.ndindex(self.shape)), self.shape, self.dtype).items

    def numbers(self) -> np.ndarray | None:
        """Its values, if they are known while compiling."""
        return None


class Written(Value):
    """Written out, with a scalar for each element. Moving elements about then costs nothing."""

    def __init__(self, items: Scalars, dtype: np.dtype) -> None:
        self.items, self.shape, self.dtype, self.size = items, items.shape, dtype, items.size
        # A copy in memory, once a loop has needed one.
        self.spilled: Any = None

    @classmethod
    def of(cls, scalars: Iterable[Scalar], shape: Shape, dtype: np.dtype) -> "Written":
        return cls(np.fromiter(scalars, object).reshape(shape), dtype)

    @classmethod
    def one(cls, scalar: Scalar) -> "Written":
        return cls(np.array(scalar, object), scalar.dtype)

    def at(self, index: Index) -> Scalar:
        return self.items[index]  # type: ignore[return-value]

    def scalars(self) -> Scalars:
        return self.items

    def numbers(self) -> np.ndarray | None:
        if any(x.value is None for x in self.items.flat):
            return None
        return np.array([x.value for x in self.items.flat], self.dtype).reshape(self.shape)


class ConstantArray(Value):
    """Kept as an array of numbers, so that a long data series costs nothing for each element."""

    def __init__(self, graph: Graph, values: np.ndarray) -> None:
        super().__init__(values.shape, values.dtype)
        self._graph, self._values = graph, values

    def at(self, index: Index) -> Scalar:
        return self._graph.constant(self._values[index], self.dtype)

    def scalars(self) -> Scalars:
        constant, dtype = self._graph.constant, self.dtype
        return Written.of(
            [constant(x, dtype) for x in self._values.ravel().tolist()], self.shape, dtype
        ).items

    def numbers(self) -> np.ndarray:
        return self._values


class Lazy(Value):
    """Each element is computed where it is read, so a chain of operations fuses into its reader's loop."""

    def __init__(self, shape: Shape, dtype: np.dtype, element: Callable[[Index], Scalar], depth: int) -> None:
        super().__init__(shape, dtype)
        self._element, self.depth = element, depth

    def at(self, index: Index) -> Scalar:
        return self._element(index)


def is_unrolled(x: Value) -> bool:
    """Whether it can be read only at indices that are known while compiling."""
    return isinstance(x, Written | ConstantArray)


def as_index(graph: Graph, at: Scalar | int) -> Scalar:
    return at if isinstance(at, Scalar) else graph.constant(at, INDEX)


def clamped(at: Scalar | int, most: int) -> Scalar | int:
    """To 0..most, as XLA keeps a slice inside its array."""
    if not isinstance(at, Scalar):
        return min(max(at, 0), most)
    if at.value is not None or most == 0:
        return min(max(int(at.value or 0), 0), most)
    return (at if at.dtype.itemsize >= INDEX.itemsize else at.to(INDEX)).clipped(0, most).to(INDEX)


def flat_index(index: Index, shape: Shape) -> Any:
    """In C order."""
    total = 0
    for at, length in zip(index, shape, strict=True):
        total = total * length + at
    return total
