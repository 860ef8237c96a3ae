"""Primitives that act on each element alone."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from ..evaluator import Evaluator, Rule
from ..jaxprs import array_type
from ..scalars import BOOL, FOLDS, Scalar, Unsupported, converted
from ..values import Index, Value, Written

# Those that are operations of the graph as they stand. The functions have the same names in C and in `lax`.
FUNCTIONS = (
    *("exp", "expm1", "log", "log1p", "cbrt", "erf", "erfc", "lgamma", "atan2", "nextafter"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
_DIRECT = (*FOLDS, *FUNCTIONS, "shift_left", "shift_right_logical", "shift_right_arithmetic")
# A power up to this is cheaper as products.
_HIGHEST_PRODUCT = 16


def integer_power(x: Scalar, exponent: int) -> Scalar:
    """By repeated squaring."""
    if exponent < 0:
        return 1 / integer_power(x, -exponent)
    if exponent < 2:
        return x if exponent else x.like(1)
    half = integer_power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def select_n(which: Scalar, *cases: Scalar) -> Scalar:
    if which.dtype == BOOL:
        return which.select(cases[-1], cases[0])
    chosen = cases[0]
    for number, case in enumerate(cases[1:], start=1):
        chosen = (which >= number).select(case, chosen)
    return chosen


def _power(x: Scalar, y: Scalar) -> Scalar:
    if y.value is not None and abs(y.value) <= _HIGHEST_PRODUCT and y.value % 1 == 0:
        return integer_power(x, int(y.value))
    return x.apply("pow", y.to(x.dtype))


def _round(x: Scalar, method: lax.RoundingMethod) -> Scalar:
    if method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return x.apply("round")
    below = abs(x).apply("floor")
    size = (abs(x) - below >= 0.5).select(below + 1, below)
    return (x < 0).select(-size, size)


def _sign(x: Scalar) -> Scalar:
    positive = (x > 0).select(1, x)
    return positive if x.dtype.kind == "u" else (x < 0).select(-1, positive)


def _total_order(x: Scalar) -> Scalar:
    """A whole number that sorts as the float does, with NaN at the ends."""
    if x.dtype.kind != "f":
        return x
    bits = x.bits_as(np.dtype(f"i{x.dtype.itemsize}"))
    return (bits < 0).select(bits.apply("xor", np.iinfo(bits.dtype).max), bits)


def _bitcast(x: Scalar, dtype: np.dtype) -> Scalar:
    if dtype.itemsize != x.dtype.itemsize:
        raise Unsupported("a bitcast to a type of another width")
    return x.bits_as(dtype)


# Each takes the step, and then a scalar of each operand.
_COMPOUND: dict[str, Callable[..., Scalar]] = {
    "add_any": lambda _, a, b: a + b,
    "mul": lambda step, a, b: a.to(_dtype(step)) * b.to(_dtype(step)),
    "gt": lambda _, a, b: a > b,
    "ge": lambda _, a, b: a >= b,
    "lt_to": lambda _, a, b: _total_order(a) < _total_order(b),
    "le_to": lambda _, a, b: _total_order(a) <= _total_order(b),
    "not": lambda _, x: ~x,
    "sign": lambda _, x: _sign(x),
    "square": lambda _, x: x * x,
    "rsqrt": lambda _, x: 1 / x.apply("sqrt"),
    "exp2": lambda _, x: x.like(2).apply("pow", x),
    "log2": lambda _, x: x.apply("log") / np.log(2),
    "logistic": lambda _, x: 1 / (1 + (-x).apply("exp")),
    "one_minus_square": lambda _, x: (1 - x) * (1 + x),
    "is_finite": lambda _, x: abs(x) < np.inf,
    "clamp": lambda _, low, x, high: x.clipped(low, high),
    "pow": lambda _, x, y: _power(x, y),
    "integer_pow": lambda step, x: integer_power(x, step.params["y"]),
    "round": lambda step, x: _round(x, step.params["rounding_method"]),
    "select_n": lambda _, *operands: select_n(*operands),
    "convert_element_type": lambda step, x: x.to(_dtype(step)),
    "bitcast_convert_type": lambda step, x: _bitcast(x, _dtype(step)),
}
_ON_ARRAYS: dict[str, Callable[..., np.ndarray]] = FOLDS | {
    "gt": np.greater,
    "ge": np.greater_equal,
    "not": np.invert,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
}


def mapped(evaluator: Evaluator, function: Callable[..., Scalar], dtype: np.dtype, *operands: Value) -> Value:
    """A function of one scalar of each operand. An axis of length 1 is broadcast."""
    shapes = {x.shape for x in operands}
    if shapes == {()}:
        return Written.one(function(*[x.at(()) for x in operands]))
    shape = np.broadcast_shapes(*shapes)
    size = int(np.prod(shape))
    if evaluator.writes_out(size, operands):
        each = [x.scalars() if x.shape == shape else np.broadcast_to(x.scalars(), shape) for x in operands]
        return Written.of(map(function, *(x.flat for x in each)), shape, dtype)

    def element(index: Index, *arrays: Value) -> Scalar:
        return function(
            *(x.at(tuple(0 if n == 1 else i for i, n in zip(index, x.shape, strict=False))) for x in arrays)
        )

    return evaluator.tabulate(
        shape, dtype, element, *(x if x.size == size else evaluator.computed(x) for x in operands)
    )


def _dtype(step: JaxprEqn) -> np.dtype:
    return array_type(step.outvars[0]).dtype


def _elementwise(evaluator: Evaluator, step: JaxprEqn, operands: list[Value]) -> Value:
    name, dtype = step.primitive.name, _dtype(step)
    if array_type(step.outvars[0]).shape and (whole := _folded(evaluator, name, dtype, operands)):
        return whole
    if name == "mul" and any(zero := [_is_zero(atom) for atom in step.invars]):
        # Zeros in arrays drop out, but one that is written down must still pass on a NaN.
        return mapped(evaluator, lambda x: x - x, dtype, operands[zero[0]])
    function = partial(_COMPOUND[name], step) if name in _COMPOUND else partial(evaluator.graph.apply, name)
    return mapped(evaluator, function, dtype, *operands)


def _folded(evaluator: Evaluator, name: str, dtype: np.dtype, operands: list[Value]) -> Value | None:
    """The result, where whole arrays settle it."""
    if name == "convert_element_type" and operands[0].dtype == dtype:
        return operands[0]
    if (first := operands[0].numbers()) is None:
        return None
    if name == "convert_element_type":
        return evaluator.constant(converted(first, dtype), dtype)
    if name == "select_n" and first.dtype == BOOL and (first.all() or not first.any()):
        return operands[-1 if first.all() else 1]
    numbers = [first, *(x.numbers() for x in operands[1:])]
    if name in _ON_ARRAYS and all(x is not None for x in numbers):
        return evaluator.constant(_ON_ARRAYS[name](*numbers), dtype)
    return None


def _is_zero(atom: object) -> bool:
    if not isinstance(atom, Literal):
        return False
    return not array_type(atom).shape and array_type(atom).dtype.kind == "f" and bool(atom.val == 0)


RULES: dict[str, Rule] = dict.fromkeys([*_DIRECT, *_COMPOUND], _elementwise)
