"""Scalar operations that a processor lacks, or defines otherwise than XLA does, from those that it has."""

from collections.abc import Callable

import numpy as np

from ..scalars import BOOL, Graph, Scalar
from .elementary import FAST

_DOUBLE = np.dtype(np.float64)


class LoweringGraph(Graph):
    def operation(self, op: str, operands: tuple[Scalar, ...], dtype: np.dtype) -> Scalar:
        if op in _ANY_TYPE:
            return _ANY_TYPE[op](*operands)
        if dtype.kind == "f":
            if self.fast_math and op in FAST:
                return FAST[op](*operands)  # type: ignore[operator]
        elif op in _WHOLE:
            return _WHOLE[op](*operands)
        elif op == "convert" and dtype == BOOL:
            return operands[0].apply("ne", 0)
        return self.node(op, operands, dtype)


def _extreme(a: Scalar, b: Scalar, beats: Callable[[Scalar, Scalar], Scalar]) -> Scalar:
    """NaN if either is. With a constant that takes one instruction."""
    a, b = (b, a) if a.value is not None else (a, b)
    found = beats(b, a).select(b, a)
    return b.apply("ne", b).select(b, found) if b.dtype.kind == "f" else found


def _quotient(a: Scalar, b: Scalar) -> Scalar:
    """A processor would stop at a divisor of 0, or at the overflow that one of -1 can bring."""
    graph, signed = a.graph, a.dtype.kind == "i"
    by_zero, negates = b.apply("eq", 0), b.apply("eq", -1) if signed else graph.constant(False, BOOL)
    safe = (by_zero | negates).select(1, b)
    if a.dtype.itemsize <= 4 and (a.varies or b.varies) and b.value is None:
        # Vectors divide only as floats, and doubles are exact here.
        found = graph.node(
            "truncate", (graph.node("div", (a.to(_DOUBLE), safe.to(_DOUBLE)), _DOUBLE),), a.dtype
        )
    else:
        found = graph.node("div", (a, safe), a.dtype)
    return by_zero.select(~a.like(0), negates.select(-a, found))


def _shifted(op: str) -> Callable[[Scalar, Scalar], Scalar]:
    """By the whole width or more, every bit is shifted out."""

    def shifted(x: Scalar, by: Scalar) -> Scalar:
        width = 8 * x.dtype.itemsize
        inside = (by >= 0) & (by < width)
        found = x.apply(op, inside.select(by, width - 1))
        return found if op == "ashr" else inside.select(found, 0)

    return shifted


_ANY_TYPE: dict[str, Callable[..., Scalar]] = {
    "max": lambda a, b: _extreme(a, b, Scalar.__gt__),
    "min": lambda a, b: _extreme(a, b, Scalar.__lt__),
}
_WHOLE: dict[str, Callable[..., Scalar]] = {
    "neg": lambda x: 0 - x,
    "abs": lambda x: x if x.dtype.kind != "i" else (x < 0).select(-x, x),
    "div": _quotient,
    "rem": lambda a, b: a - a / b * b,
    "shift_left": _shifted("shl"),
    "shift_right_logical": _shifted("lshr"),
    "shift_right_arithmetic": _shifted("ashr"),
}
