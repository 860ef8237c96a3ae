"""Primitives that read or write at computed indices. What lies out of range is treated as in XLA."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from operator import and_
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from ..evaluator import Evaluator, Rule
from ..jaxprs import array_type
from ..scalars import BOOL, Scalar, Unsupported
from ..values import Index, Value, Written, as_index, clamped
from .shapes import reshaped, sliced

# From an element of the array and one of the update.
Combine = Callable[[Scalar, Scalar], Scalar]

_WIDE = np.dtype(np.int64)
# A scatter at known indices is written out up to this many elements.
_MOST_SCATTERED = 4096
_COMBINE: dict[str, Combine] = {
    "scatter": lambda old, new: new,
    **{
        f"scatter{mark}{op}": lambda old, new, op=op: old.apply(op, new)
        for mark in "-_"
        for op in ("add", "sub", "mul", "min", "max")
    },  # type: ignore[misc]
}


def _dynamic_slice(evaluator: Evaluator, step: JaxprEqn, operands: list[Value]) -> Value:
    x, sizes = operands[0], step.params["slice_sizes"]
    starts = [clamped(at.at(()), n - size) for at, n, size in zip(operands[1:], x.shape, sizes, strict=True)]
    if not any(isinstance(start, Scalar) for start in starts):
        return sliced(
            evaluator, x, [slice(start, start + size) for start, size in zip(starts, sizes, strict=True)]
        )

    def element(index: Index, x: Value) -> Scalar:
        return x.at(tuple(start + at for start, at in zip(starts, index, strict=True)))

    return evaluator.tabulate(sizes, x.dtype, element, evaluator.indexable(evaluator.computed(x)))


def _dynamic_update_slice(evaluator: Evaluator, step: JaxprEqn, operands: list[Value]) -> Value:
    x, update = operands[:2]
    starts = [
        clamped(at.at(()), n - size) for at, n, size in zip(operands[2:], x.shape, update.shape, strict=True)
    ]
    return _overlaid(evaluator, x, update, starts, evaluator.graph.constant(True, BOOL), _COMBINE["scatter"])


def _overlaid(
    evaluator: Evaluator, x: Value, window: Value, starts: Sequence[Any], valid: Scalar, combine: Combine
) -> Value:
    """Where `valid`, `x` with a window laid over it, which `starts` keep inside."""
    if not window.size:
        return x
    if any(isinstance(start, Scalar) and n > 1 for start, n in zip(starts, window.shape, strict=True)):
        window = evaluator.indexable(window)

    def element(index: Index, x: Value, window: Value) -> Scalar:
        inside, within = valid, []
        for at, start, n, whole in zip(index, starts, window.shape, x.shape, strict=True):
            if n < whole:
                at = as_index(evaluator.graph, at - start)
                inside, at = inside & (at >= 0) & (at < n), clamped(at, n - 1)
            within.append(at)
        return inside.select(combine(x.at(index), window.at(tuple(within))), x.at(index))

    return evaluator.tabulate(x.shape, x.dtype, element, x, evaluator.computed(window))


def _corner(
    evaluator: Evaluator,
    indices: Value,
    batch: Index,
    axes: Sequence[int],
    room: Sequence[int],
    paired: Sequence[tuple[int, int]],
) -> tuple[list[Any], Scalar]:
    """Where the window of one index vector starts once it is kept inside, and whether it was inside already.

    `room` is the last start on each axis. `paired` has the axes along which each index has its own operand.
    """
    starts: list[Any] = [0] * len(room)
    inside = [evaluator.graph.constant(True, BOOL)]
    for part, axis in enumerate(axes):
        given = indices.at((*batch, part)).to(_WIDE)
        starts[axis] = clamped(indices.at((*batch, part)), room[axis])
        inside.append((given >= 0) & (given <= room[axis]))
    for axis, own in paired:
        starts[axis] = batch[own]
    return starts, reduce(and_, inside)


def _gather(evaluator: Evaluator, step: JaxprEqn, operands: list[Value]) -> Value:
    (x, indices), numbers, result = operands, step.params["dimension_numbers"], array_type(step.outvars[0])
    room = [n - size for n, size in zip(x.shape, step.params["slice_sizes"], strict=True)]
    paired = list(zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True))
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    windowed = [axis for axis in range(len(x.shape)) if axis not in dropped]

    def element(index: Index, x: Value, indices: Value) -> Scalar:
        batch = tuple(at for axis, at in enumerate(index) if axis not in numbers.offset_dims)
        place, inside = _corner(evaluator, indices, batch, numbers.start_index_map, room, paired)
        for axis, own in zip(windowed, numbers.offset_dims, strict=True):
            place[axis] += index[own]
        if step.params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            return x.at(tuple(place))
        return inside.select(x.at(tuple(place)), step.params["fill_value"])

    x = evaluator.computed(x)
    x = evaluator.indexable(x) if indices.numbers() is None else x
    return evaluator.tabulate(result.shape, x.dtype, element, x, evaluator.computed(indices))


def _scatter(evaluator: Evaluator, step: JaxprEqn, operands: list[Value]) -> Value:
    (x, indices, updates), numbers = operands, step.params["dimension_numbers"]
    if step.primitive.name == "scatter" and step.params["update_jaxpr"] is not None:
        raise Unsupported("`.at[...].apply`")
    combine, own_axes = _COMBINE[step.primitive.name], numbers.update_window_dims
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    windowed = [axis for axis in range(len(x.shape)) if axis not in dropped]
    sizes = tuple(
        updates.shape[own_axes[windowed.index(k)]] if k in windowed else 1 for k in range(len(x.shape))
    )
    room = [n - size for n, size in zip(x.shape, sizes, strict=True)]
    paired = list(zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True))

    def corner(indices: Value, batch: Index) -> tuple[list[Any], Scalar]:
        starts, inside = _corner(
            evaluator, indices, batch, numbers.scatter_dims_to_operand_dims, room, paired
        )
        return starts, inside | (step.params["mode"] == lax.GatherScatterMode.CLIP)

    def update_at(updates: Value, batch: Index, within: Index) -> Scalar:
        rest, offsets = iter(batch), (within[axis] for axis in windowed)
        return updates.at(
            tuple(next(offsets if axis in own_axes else rest) for axis in range(len(updates.shape)))
        )

    def one_window(x: Value, indices: Value, updates: Value, batch: Index) -> Value:
        window = evaluator.tabulate(
            sizes, x.dtype, lambda within, updates: update_at(updates, batch, within), updates
        )
        return _overlaid(evaluator, x, window, *corner(indices, batch), combine)

    batches = indices.shape[:-1]
    if indices.numbers() is not None and max(x.size, updates.size) <= _MOST_SCATTERED:
        items = x.scalars().copy()
        for batch in np.ndindex(batches):
            starts, valid = corner(indices, batch)
            for within in np.ndindex(sizes) if valid.value else ():
                place = tuple(start + at for start, at in zip(starts, within, strict=True))
                items[place] = combine(items[place], update_at(updates, batch, within))
        return Written(items, x.dtype)
    if math.prod(batches) == 1:
        return one_window(x, indices, updates, (0,) * len(batches))
    indices, updates = (evaluator.indexable(evaluator.computed(part)) for part in (indices, updates))

    def turn(number: Scalar, carry: list[Value]) -> list[Value]:
        batch = tuple((number / math.prod(batches[k + 1 :])).apply("rem", n) for k, n in enumerate(batches))
        return [one_window(carry[0], indices, updates, batch)]

    return reshaped(evaluator, evaluator.repeated(math.prod(batches), turn, [x])[0], x.shape)


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    **dict.fromkeys(_COMBINE, _scatter),
}
