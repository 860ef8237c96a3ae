"""JAX's primitives for elimination, as loops in place (Golub and Van Loan, 2013, chapters 3 and 4).

A row operation whose multiplier is zero in every lane is skipped, so a sparse matrix costs in proportion to
the entries of its factors.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from jax.extend.core import JaxprEqn

from ..jaxprs import array_type
from ..rules.shapes import transposed
from ..scalars import INDEX, Scalar, Unsupported
from ..values import Index, Value
from .arrays import ArrayEvaluator
from .function import LoopValues
from .memory import Buffer


def _subtract_row(
    evaluator: ArrayEvaluator,
    matrix: Buffer,
    row: Index,
    factor: Scalar,
    other: Index,
    start: Scalar | int,
    stop: Scalar | int,
) -> None:
    """matrix[row, start:stop] -= factor * matrix[other, start:stop]"""
    function, lanes = evaluator.function, factor.apply("ne", 0)

    def one(column: Scalar, _: LoopValues) -> None:
        old = matrix.now((*row, column))
        matrix.put((*row, column), lanes.select(old - factor * matrix.now((*other, column)), old))

    function.if_some(evaluator.active & lanes, lambda: function.count(start, stop, one))


def _lu(evaluator: ArrayEvaluator, step: JaxprEqn, operands: list[Value]) -> list[Value]:
    """The factors, each turn's pivot, and the order of the rows."""
    function, matrix, pivoting = (
        evaluator.function,
        evaluator.copied(operands[0]),
        step.primitive.name == "lu",
    )
    *batches, rows, columns = matrix.shape
    pivots = Buffer.allocate(function, (*batches, min(rows, columns)), INDEX)
    order = evaluator.copied(evaluator.constant(np.broadcast_to(np.arange(rows), (*batches, rows)), INDEX))

    def bring_up_largest(batch: Index, k: Scalar) -> None:
        def compare(i: Scalar, carry: LoopValues) -> LoopValues:
            size = abs(matrix.now((*batch, i, k)))
            return [(size > carry[0]).select(size, carry[0]), (size > carry[0]).select(i, carry[1])]

        best = function.count(k + 1, rows, compare, [abs(matrix.now((*batch, k, k))), function.varying(k)])[1]
        pivots.put((*batch, k), best)

        def swap_with(i: Scalar, _: LoopValues) -> None:
            def swap(buffer: Buffer, *column: Scalar) -> None:
                a, b = buffer.now((*batch, k, *column)), buffer.now((*batch, i, *column))
                buffer.put((*batch, k, *column), best.apply("eq", i).select(b, a))
                buffer.put((*batch, i, *column), best.apply("eq", i).select(a, b))

            def swap_rows() -> None:
                function.count(0, columns, lambda j, _: swap(matrix, j))
                swap(order)

            function.if_some(evaluator.active & best.apply("eq", i), swap_rows)

        function.if_some(
            evaluator.active & best.apply("ne", k), lambda: function.count(k + 1, rows, swap_with)
        )

    def eliminate(index: Index, _: LoopValues) -> None:
        batch, k = index[:-1], evaluator.graph.constant(0, INDEX) + index[-1]
        if pivoting:
            bring_up_largest(batch, k)
        pivot = matrix.now((*batch, k, k))
        inverse = pivot.apply("eq", 0).select(0, 1 / pivot)

        def clear(i: Scalar, _: LoopValues) -> None:
            matrix.put((*batch, i, k), factor := matrix.now((*batch, i, k)) * inverse)
            _subtract_row(evaluator, matrix, (*batch, i), factor, (*batch, k), k + 1, columns)

        function.count(k + 1, rows, clear)

    function.over(pivots.shape, eliminate)
    return [x.refreshed() for x in (matrix, pivots, order)[: len(step.outvars)]]


def _triangular_solve(evaluator: ArrayEvaluator, step: JaxprEqn, operands: list[Value]) -> Value:
    (matrix, right), settings, function = operands, step.params, evaluator.function
    axes = range(len(matrix.shape))
    turned = partial(transposed, evaluator, order=[*axes[:-2], axes[-1], axes[-2]])
    # Every case is brought to a lower triangle on the left.
    turns = settings["transpose_a"] == settings["left_side"]
    forward, matrix = settings["lower"] != turns, evaluator.indexable(evaluator.computed(matrix))
    size, columns = matrix.shape[-1], right.shape[-1 if settings["left_side"] else -2]
    found = evaluator.copied(right if settings["left_side"] else turned(right))

    def entry(batch: Index, i: Scalar | int, k: Scalar | int) -> Scalar:
        return matrix.at((*batch, row(k), row(i)) if turns else (*batch, row(i), row(k)))

    def row(i: Scalar | int) -> Scalar | int:
        return i if forward else size - 1 - i

    def substitute(index: Index, _: LoopValues) -> None:
        batch, k = index[:-1], index[-1]
        solved = (*batch, row(k))
        if not settings["unit_diagonal"]:
            pivot = entry(batch, k, k)
            function.over((columns,), lambda j, _: found.put(solved + j, found.now(solved + j) / pivot))

        def update(i: Scalar, _: LoopValues) -> None:
            place = (*batch, row(i))
            if columns > 1:
                _subtract_row(evaluator, found, place, entry(batch, i, k), solved, 0, columns)
            else:
                found.put((*place, 0), found.now((*place, 0)) - entry(batch, i, k) * known)

        known = found.now((*solved, 0))
        function.count(k + 1, size, update)

    function.over(matrix.shape[:-1], substitute)
    return found.refreshed() if settings["left_side"] else turned(found.refreshed())


def _cholesky(evaluator: ArrayEvaluator, step: JaxprEqn, operands: list[Value]) -> Value:
    """The lower factor, from the lower triangle. All NaN if the matrix is not positive definite."""
    function, size, axes = evaluator.function, operands[0].shape[-1], range(len(operands[0].shape))
    upper = evaluator.copied(transposed(evaluator, operands[0], [*axes[:-2], axes[-1], axes[-2]]))

    def eliminate(index: Index, _: LoopValues) -> None:
        batch, k = index[:-1], index[-1]
        root = upper.now((*batch, k, k)).apply("sqrt")
        function.count(k, size, lambda j, _: upper.put((*batch, k, j), upper.now((*batch, k, j)) / root))

        def update(i: Scalar, _: LoopValues) -> None:
            _subtract_row(evaluator, upper, (*batch, i), upper.now((*batch, k, i)), (*batch, k), i, size)

        function.count(k + 1, size, update)

    function.over(upper.shape[:-1], eliminate)
    lower, zero = Buffer.allocate(function, upper.shape, upper.dtype), evaluator.graph.constant(0, INDEX)

    def fill(batch: Index, _: LoopValues) -> None:
        def all_positive(k: Index, carry: LoopValues) -> LoopValues:
            return [carry[0] & (upper.now((*batch, *k, *k)) > 0)]

        sound = evaluator.fold((size,), all_positive, [function.flag(True)])[0]

        def one(at: Index, _: LoopValues) -> None:
            inside = zero + at[1] <= at[0]
            lower.put(batch + at, sound.select(inside.select(upper.now(batch + at[::-1]), 0), np.nan))

        function.over((size, size), one)

    function.over(upper.shape[:-2], fill)
    return lower.refreshed()


def _custom_linear_solve(evaluator: ArrayEvaluator, step: JaxprEqn, operands: list[Value]) -> list[Value]:
    """It holds a program for the solution, beside those for its derivatives."""
    lengths = step.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    return evaluator.run(
        step.params["jaxprs"].solve, operands[first : first + lengths.solve] + operands[sum(lengths) :]
    )


def _platform_index(evaluator: ArrayEvaluator, step: JaxprEqn, operands: list[Value]) -> Value:
    for at, names in enumerate(step.params["platforms"]):
        if names is None or "cpu" in names:
            return evaluator.constant(at, array_type(step.outvars[0]).dtype)
    raise Unsupported("a branch for other platforms than the CPU")


RULES: dict[str, Callable[..., Value | list[Value]]] = {
    "lu": _lu,
    "lu_in_order": _lu,
    "triangular_solve": _triangular_solve,
    "cholesky": _cholesky,
    "custom_linear_solve": _custom_linear_solve,
    "platform_index": _platform_index,
}
