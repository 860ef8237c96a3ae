"""Primitives that combine many elements: sums, extremes, running totals and products of matrices."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np
from jax.extend.core import JaxprEqn

from ..evaluator import Evaluator, Rule
from ..jaxprs import array_type
from ..scalars import BOOL, FOLDS, Scalar, Unsupported
from ..values import Index, Shape, Value, Written, as_index, is_unrolled
from .shapes import transposed

_OPERATIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
# Terms of one result that are written out even where the results are a loop.
_FEW_TERMS = 12
# Products in a product of matrices that are written out: of any kind, and if most others are known zeros.
_FEW_PRODUCTS, _FEW_SPARSE_PRODUCTS, _SPARSE_SHARE, _MOST_TRIED = 400, 4096, 0.2, 2**18
_MOST_ACCUMULATED = 4096


def combined(op: str, terms: Sequence[Scalar]) -> Scalar:
    """In four chains side by side, since each operation waits several cycles for the last."""
    if op == "add":
        terms = [term for term in terms if term.value != 0] or terms[:1]
    if len(terms) > 5:
        terms = [reduce(lambda a, b: a.apply(op, b), terms[first::4]) for first in range(4)]
        return terms[0].apply(op, terms[1]).apply(op, terms[2].apply(op, terms[3]))
    return reduce(lambda a, b: a.apply(op, b), terms)


def _neutral(op: str, dtype: np.dtype) -> object:
    if op == "and" or (op == "min" and dtype == BOOL):
        return ~dtype.type(0)
    if op in ("max", "min") and dtype != BOOL:
        ends = (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        return ends[op == "min"]
    return op == "mul"


def _over_axes(
    evaluator: Evaluator, step: JaxprEqn, x: Value, of_one: Callable[[Shape, Index, Value], Scalar]
) -> Value:
    """`of_one(inner, index, x)` gives one result, where `x` has the reduced axes last, of shape `inner`."""
    axes, result = sorted(step.params["axes"]), array_type(step.outvars[0])
    x = transposed(evaluator, x, [*(axis for axis in range(len(x.shape)) if axis not in axes), *axes])
    element = partial(of_one, x.shape[result.ndim :])
    if isinstance(x, Written) or result.size <= 1:
        return Written.of(
            [element(index, x) for index in np.ndindex(result.shape)], result.shape, result.dtype
        )
    # At once, since a reader that is written out would get a loop for each element.
    return evaluator.computed(evaluator.deferred(result.shape, result.dtype, element, x))


def _is_written(x: Value, inner: Shape) -> bool:
    return is_unrolled(x) or math.prod(inner) <= _FEW_TERMS


def _reduce(evaluator: Evaluator, step: JaxprEqn, operands: list[Value]) -> Value:
    op, dtype = _OPERATIONS[step.primitive.name.removeprefix("reduce_")], operands[0].dtype
    neutral = evaluator.graph.constant(_neutral(op, dtype), dtype)
    if (numbers := operands[0].numbers()) is not None:
        whole = FOLDS[op].reduce(numbers, step.params["axes"], dtype, initial=neutral.value)  # type: ignore[attr-defined]
        return evaluator.constant(whole, dtype)

    def of_one(inner: Shape, index: Index, x: Value) -> Scalar:
        if _is_written(x, inner):
            return combined(op, [x.at(index + k) for k in np.ndindex(inner)] or [neutral])
        return evaluator.fold(inner, lambda k, total: [total[0].apply(op, x.at(index + k))], [neutral])[0]

    return _over_axes(evaluator, step, operands[0], of_one)


def _argument_of_extreme(evaluator: Evaluator, step: JaxprEqn, operands: list[Value]) -> Value:
    """The first of equals, and the first NaN before any number."""
    dtype, graph = step.params["index_dtype"], evaluator.graph

    def of_one(inner: Shape, index: Index, x: Value) -> Scalar:
        def turn(k: Index, carry: list[Scalar]) -> list[Scalar]:
            (best, place), term = carry, x.at(index + k)
            better = term > best if step.primitive.name == "argmax" else term < best
            if x.dtype.kind == "f":
                better |= term.apply("ne", term) & best.apply("eq", best)
            return [better.select(term, best), better.select(as_index(graph, k[0]).to(dtype), place)]

        first = [x.at((*index, 0)), graph.constant(0, dtype)]
        if _is_written(x, inner):
            return reduce(lambda carry, k: turn((k,), carry), range(1, inner[0]), first)[1]
        return evaluator.fold(inner, turn, first)[1]

    return _over_axes(evaluator, step, operands[0], of_one)


def _accumulate(evaluator: Evaluator, step: JaxprEqn, operands: list[Value]) -> Value:
    x, axis, op = operands[0], step.params["axis"], _OPERATIONS[step.primitive.name.removeprefix("cum")]
    flip = partial(np.flip, axis=axis) if step.params["reverse"] else np.asarray
    if (numbers := x.numbers()) is not None:
        return evaluator.constant(flip(FOLDS[op].accumulate(flip(numbers), axis)), x.dtype)  # type: ignore[attr-defined]
    if x.size > _MOST_ACCUMULATED:
        raise Unsupported(f"{step.primitive.name} of over {_MOST_ACCUMULATED} elements")
    return Written(
        flip(np.frompyfunc(lambda a, b: a.apply(op, b), 2, 1).accumulate(flip(x.scalars()), axis)), x.dtype
    )


def _dot_general(evaluator: Evaluator, step: JaxprEqn, operands: list[Value]) -> Value:
    (summed, batch), result = step.params["dimension_numbers"], array_type(step.outvars[0])
    inner, shared, dtype = tuple(operands[0].shape[axis] for axis in summed[0]), len(batch[0]), result.dtype
    if dtype == BOOL:
        raise Unsupported("a product of Boolean matrices")
    # Each with its batch axes first and its summed axes last.
    left, right = (
        transposed(
            evaluator,
            evaluator.computed(x),
            [*outer, *(k for k in range(len(x.shape)) if k not in (*outer, *own)), *own],
        )
        for x, outer, own in zip(operands, batch, summed, strict=True)
    )
    rows = len(left.shape) - len(inner)

    def term(left: Value, right: Value, index: Index, k: Index) -> Scalar:
        return left.at(index[:rows] + k).to(dtype) * right.at(index[:shared] + index[rows:] + k).to(dtype)

    if _is_worth_writing_out(evaluator, result.size, result.size * math.prod(inner), operands):
        left, right = (Written(x.scalars(), x.dtype) for x in (left, right))
        every, zero = list(np.ndindex(inner)), evaluator.graph.constant(0, dtype)
        sums = (
            combined("add", [term(left, right, index, k) for k in every] or [zero])
            for index in np.ndindex(result.shape)
        )
        return Written.of(sums, result.shape, dtype)
    tiled = [last for last, first in ((rows - 1, shared), (result.ndim - 1, rows)) if last >= first]
    left, right = evaluator.indexable(left), evaluator.indexable(right)
    return evaluator.product(result.shape, dtype, inner, partial(term, left, right), tiled)


def _is_worth_writing_out(evaluator: Evaluator, size: int, products: int, operands: list[Value]) -> bool:
    if products <= _FEW_PRODUCTS or evaluator.writes_out(products, operands):
        return True
    share = min(
        int(np.count_nonzero(known)) / x.size if (known := x.numbers()) is not None else 1 for x in operands
    )
    return (
        products <= _MOST_TRIED
        and share < _SPARSE_SHARE
        and max(share * products, size) <= _FEW_SPARSE_PRODUCTS
    )


RULES: dict[str, Rule] = {
    **{f"reduce_{name}": _reduce for name in _OPERATIONS},
    **{f"cum{name}": _accumulate for name in ("sum", "prod", "max", "min")},
    "argmax": _argument_of_extreme,
    "argmin": _argument_of_extreme,
    "dot_general": _dot_general,
}
