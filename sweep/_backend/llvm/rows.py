"""A kernel's arguments and results, which lie row after row, and moving rows to and from the lanes."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from jax.extend.core import JaxprEqn

from ..evaluator import require_supported
from ..scalars import INDEX, Scalar
from ..values import Shape, Value, Written, clamped, flat_index
from .arrays import FEW, ArrayEvaluator
from .function import ADDRESS, Function
from .memory import Buffer

# Elements of a row that are moved with no loop.
_FEW_MOVED = 4


class StoredRows(Value):
    """The array whose address and length are at one place in the kernel's list of them."""

    is_array = False

    def __init__(self, function: Function, place: int, row: Shape, dtype: np.dtype) -> None:
        require_supported(dtype)
        super().__init__((1, *row), dtype)
        listed = Buffer(function, function.graph.input("%arrays", ADDRESS, False), 2 * place, (2,), ADDRESS)
        self._function, self.length = function, listed.at((1,)).to(INDEX)
        self._start = function.value(f"inttoptr {function.typed(listed.at((0,)))} to ptr", ADDRESS)

    def place(self, indices: Sequence[Scalar]) -> Scalar:
        """Of a row, or of a part of one, counted in such parts. It is kept inside."""
        within = (clamped(at, n - 1) for at, n in zip(indices[1:], self.shape[1:], strict=False))
        return flat_index((indices[0].clipped(0, self.length - 1), *within), self.shape[: len(indices)])

    def part(self, place: Scalar, shape: Shape) -> Buffer:
        offset = place.to(ADDRESS) * (math.prod(shape) * self.dtype.itemsize)
        origin = self._function.graph.node("offset", (self._start, offset), ADDRESS)
        return Buffer(self._function, origin, 0, shape, self.dtype)


def read_row(evaluator: ArrayEvaluator, step: JaxprEqn, operands: list[Value]) -> Value:
    table, function = operands[0], evaluator.function
    assert isinstance(table, StoredRows)
    place, shape = table.place([x.at(()) for x in operands[1:]]), table.shape[len(operands) - 1 :]
    if not place.varies:
        return table.part(place, shape)
    places, target = _by_lane(evaluator, place), Buffer.allocate(function, shape, table.dtype)

    def one(lane: Scalar) -> None:
        row, own = table.part(places.at((lane,)), (target.size,)), target.reshaped((target.size,)).by_lane()
        _move(function, target.size, lambda k: own.put((k, lane), row.at((k,))))

    function.over_lanes(evaluator.active, one)
    found = target.refreshed()
    return Written(found.scalars(), found.dtype) if found.size <= FEW else found


def write_rows(
    evaluator: ArrayEvaluator,
    tables: Sequence[StoredRows],
    values: Sequence[Value],
    place: Scalar,
    lanes: Scalar,
) -> None:
    places = _by_lane(evaluator, place)
    sources = [x if isinstance(x, Buffer) and x.origin.varies else evaluator.copied(x) for x in values]

    def move(lane: Scalar, table: StoredRows, source: Buffer) -> None:
        row, own = table.part(places.at((lane,)), (source.size,)), source.reshaped((source.size,)).by_lane()
        _move(evaluator.function, source.size, lambda k: row.put((k,), own.at((k, lane))))

    def move_all(lane: Scalar) -> None:
        for table, source in zip(tables, sources, strict=True):
            move(lane, table, source)

    evaluator.function.over_lanes(lanes, move_all)


def _by_lane(evaluator: ArrayEvaluator, x: Scalar) -> Buffer:
    return evaluator.copied(Written.one(x)).by_lane()


def _move(function: Function, size: int, one: Callable[[Scalar | int], None]) -> None:
    if size > _FEW_MOVED:
        function.count(0, size, lambda k, _: one(k))
    else:
        for k in range(size):
            one(k)
