"""A graph of scalar operations, in which constants fold, zeros drop out and equal expressions are shared."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)
COMPARISONS = ("lt", "le", "eq", "ne")
_COMMUTATIVE = ("add", "mul", "and", "or")


def _remainder(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.fmod(a, b) if a.dtype.kind == "f" else np.where(b == 0, a, np.fmod(a, b))


def _quotient(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Whole numbers round toward zero, and give -1 for a divisor of zero, as in XLA."""
    return a / b if a.dtype.kind == "f" else np.where(b == 0, ~(b - b), (a - np.fmod(a, b)) // b)


# What each operation does to constants.
FOLDS: dict[str, Callable[..., Any]] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": _quotient, "rem": _remainder},
    **{"lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor},
    **{"neg": np.negative, "max": np.maximum, "min": np.minimum, "pow": np.power},
    **{name: getattr(np, name) for name in ("abs", "sqrt", "floor", "ceil", "exp", "log", "sin", "cos")},
}


class Unsupported(Exception):
    """The message names an operation or a type that cannot be compiled this way."""


class Scope:
    """A function's body, a loop's or a branch's. A scalar exists only while its scope is open."""

    __slots__ = ("depth", "floor", "is_open", "lines")

    def __init__(self, parent: "Scope | None" = None, hoist: bool = False) -> None:
        self.depth: int = parent.depth + 1 if parent else 0
        # The outermost scope to which work may move from here, if it depends on nothing further in.
        self.floor: Scope = parent.floor if parent and hoist else self
        self.is_open = True
        self.lines: list[str] = []


class Scalar:
    """A constant, an input, or an operation on other scalars. If it `varies`, each lane has its own."""

    __slots__ = ("dtype", "emitted", "graph", "op", "operands", "scope", "value", "varies")
    __array_ufunc__ = None  # NumPy's numbers then defer to the operators below.

    def __init__(
        self,
        graph: "Graph",
        op: str,
        operands: tuple["Scalar", ...],
        dtype: np.dtype,
        varies: bool,
        scope: Scope,
    ) -> None:
        self.graph, self.op, self.operands = graph, op, operands
        self.dtype, self.varies, self.scope = dtype, varies, scope
        # A NumPy number, if it is a constant.
        self.value: Any = None
        # What a back end has made of it: a name in LLVM's text, or a JAX array with a value per lane.
        self.emitted: Any = None

    def apply(self, op: str, *others: "Scalar | float") -> "Scalar":
        return self.graph.apply(op, self, *map(self.like, others))

    def like(self, x: "Scalar | float") -> "Scalar":
        return x if isinstance(x, Scalar) else self.graph.constant(x, self.dtype)

    def to(self, dtype: np.dtype) -> "Scalar":
        return self if dtype == self.dtype else self.graph.apply("convert", self, dtype=dtype)

    def bits_as(self, dtype: np.dtype) -> "Scalar":
        return self if dtype == self.dtype else self.graph.apply("bitcast", self, dtype=dtype)

    def select(self, then: "Scalar | float", otherwise: "Scalar | float") -> "Scalar":
        typed = then if isinstance(then, Scalar) else otherwise
        assert isinstance(typed, Scalar)
        return self.graph.apply("select", self, typed.like(then), typed.like(otherwise))

    def clipped(self, low: "Scalar | float", high: "Scalar | float") -> "Scalar":
        return self.apply("max", low).apply("min", high)

    def __add__(self, other: "Scalar | float") -> "Scalar":
        return self.graph.apply("add", self, self.like(other))

    def __mul__(self, other: "Scalar | float") -> "Scalar":
        return self.graph.apply("mul", self, self.like(other))

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: "Scalar | float") -> "Scalar":
        return self.graph.apply("sub", self, self.like(other))

    def __rsub__(self, other: float) -> "Scalar":
        return self.like(other) - self

    def __truediv__(self, other: "Scalar | float") -> "Scalar":
        return self.graph.apply("div", self, self.like(other))

    def __rtruediv__(self, other: float) -> "Scalar":
        return self.like(other) / self

    def __neg__(self) -> "Scalar":
        return self.apply("neg")

    def __abs__(self) -> "Scalar":
        return self.apply("abs")

    def __lt__(self, other: "Scalar | float") -> "Scalar":
        return self.apply("lt", other)

    def __le__(self, other: "Scalar | float") -> "Scalar":
        return self.apply("le", other)

    def __gt__(self, other: "Scalar | float") -> "Scalar":
        return self.like(other) < self

    def __ge__(self, other: "Scalar | float") -> "Scalar":
        return self.like(other) <= self

    def __and__(self, other: "Scalar | int") -> "Scalar":
        return self.apply("and", other)

    def __or__(self, other: "Scalar | int") -> "Scalar":
        return self.apply("or", other)

    def __invert__(self) -> "Scalar":
        return self.apply("xor", ~self.dtype.type(0))


class Graph:
    """With `fast_math`, a quotient becomes a product with a reciprocal, which other quotients can share."""

    def __init__(self, fast_math: bool) -> None:
        self.fast_math = fast_math
        self.root = self.scope = Scope()
        self._known: dict[tuple[object, ...], Scalar] = {}

    @property
    def size(self) -> int:
        return len(self._known)

    @contextmanager
    def nested(self, hoist: bool) -> Iterator[Scope]:
        """With `hoist`, whatever does not depend on the new scope is computed outside it."""
        outer = self.scope
        self.scope = inner = Scope(outer, hoist)
        try:
            yield inner
        finally:
            self.scope, inner.is_open = outer, False

    def constant(self, value: Any, dtype: np.dtype) -> Scalar:
        # Zero's sign is part of the key, since 0.0 == -0.0.
        key = (dtype, value, value == 0 and dtype.kind == "f" and bool(np.signbit(value)))
        if (found := self._known.get(key)) is None:
            found = self._known[key] = Scalar(self, "constant", (), dtype, False, self.root)
            found.value = dtype.type(value)
        return found

    def input(self, emitted: object, dtype: np.dtype, varies: bool) -> Scalar:
        """A value that the back end already has, in the current scope."""
        found = Scalar(self, "input", (), dtype, varies, self.scope)
        found.emitted = emitted
        return found

    def apply(self, op: str, *operands: Scalar, dtype: np.dtype | None = None) -> Scalar:
        """The result has the type of the last operand, unless it is a comparison or `dtype` is given."""
        first, last = operands[0], operands[-1]
        if dtype is None:
            dtype = BOOL if op in COMPARISONS else last.dtype
        has_constant = first.value is not None or last.value is not None
        if has_constant and (simpler := self._simplified(op, dtype, operands)) is not None:
            return simpler
        if op == "select" and operands[1] is last:
            return last
        if op == "div" and self.fast_math and dtype.kind == "f" and first.value != 1:
            return first * (1 / last)
        return self.operation(op, operands, dtype)

    def operation(self, op: str, operands: tuple[Scalar, ...], dtype: np.dtype) -> Scalar:
        """One that does not simplify. A back end overrides this to rewrite those that it lacks."""
        return self.node(op, operands, dtype)

    def node(
        self, op: str, operands: tuple[Scalar, ...], dtype: np.dtype, varies: bool | None = None
    ) -> Scalar:
        swap = op in _COMMUTATIVE and id(operands[0]) > id(operands[1])
        key = (op, dtype, operands[::-1] if swap else operands)
        found = self._known.get(key)
        if found is None or not found.scope.is_open:
            scope, some_vary = self.scope.floor, False
            for x in operands:
                some_vary |= x.varies
                if x.scope.depth > scope.depth:
                    scope = x.scope
            found = Scalar(self, op, operands, dtype, some_vary if varies is None else varies, scope)
            self._known[key] = found
        return found

    def _simplified(self, op: str, dtype: np.dtype, operands: Sequence[Scalar]) -> Scalar | None:
        first, last = operands[0], operands[-1]
        if op == "select":
            return None if first.value is None else operands[1] if first.value else last
        if first.value is not None and last.value is not None and len(operands) < 3:
            if op in FOLDS:
                return self.constant(dtype.type(FOLDS[op](*(x.value for x in operands))), dtype)
            if op == "convert":
                return self.constant(converted(first.value, dtype)[()], dtype)
            return self.constant(first.value.view(dtype), dtype) if op == "bitcast" else None
        known, other = (first, last) if first.value is not None else (last, first)
        if known.value == 0:
            # Even a NaN times zero is zero here. That is what keeps a sparse Jacobian sparse.
            if op in ("mul", "and"):
                return self.constant(0, dtype)
            if op in ("add", "or") or (op == "sub" and known is last):
                return other
        elif known.value == 1:
            if op == "mul" or (op == "div" and known is last) or (op == "and" and dtype == BOOL):
                return other
            if op == "or" and dtype == BOOL:
                return known
        elif op in ("max", "min") and known.value == (-np.inf if op == "max" else np.inf):
            return other
        return None


def converted(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """As XLA converts: a float beyond the range of an integer type takes its nearer end, and NaN is 0."""
    values = np.asarray(values)
    if values.dtype.kind != "f" or dtype.kind not in "iu":
        return values.astype(dtype)
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    inside = np.where((values > low) & (values < high), values, 0).astype(dtype)
    return np.where(values >= high, dtype.type(high), np.where(values <= low, dtype.type(low), inside))


def emit(target: Scalar, emit_one: Callable[[Scalar], object]) -> None:
    """Depth first, which keeps few values alive at once and never reaches what is not needed."""
    waiting = [target]
    while waiting:
        x = waiting[-1]
        for operand in x.operands:
            if operand.emitted is None:
                waiting.append(operand)
                break
        else:
            waiting.pop().emitted = emit_one(x)
