"""A JAX program on small arrays, as a graph of scalar operations.

Arrays become NumPy arrays of `Scalar`, so indexing costs nothing, zeros drop out of sparse matrices, and
equal expressions are computed once.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, cast

import jax
import numpy as np
from jax import lax
from jax.extend.core import Primitive, primitives
from jaxtyping import Array, Shaped

Scalars = Shaped[np.ndarray, "*shape"]
# A primitive's parameters, as JAX holds them.
Parameters = dict[str, Any]

_FOLDED: dict[str, Callable[..., np.generic]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{"and": operator.and_, "or": operator.or_, "not": operator.invert},
    **{"max": np.maximum, "min": np.minimum},
}
_ELEMENTWISE = {
    *_FOLDED,
    *(
        "div",
        "rem",
        "pow",
        "integer_pow",
        "square",
        "sqrt",
        "rsqrt",
        "cbrt",
        "sign",
        "floor",
        "ceil",
        "round",
    ),
    *("exp", "exp2", "expm1", "log", "log1p", "logistic", "tanh", "sin", "cos", "tan", "erf", "atan2"),
    *("xor", "is_finite", "select_n", "clamp", "convert_element_type"),
}
_REDUCTIONS = {
    "reduce_sum": (lax.add_p, 0),
    "reduce_prod": (lax.mul_p, 1),
    "reduce_max": (lax.max_p, -np.inf),
    "reduce_min": (lax.min_p, np.inf),
    "reduce_and": (lax.and_p, True),
    "reduce_or": (lax.or_p, False),
}
# These only move elements about. With each, the operands that hold the elements; the others are indices.
_MOVES = {
    "gather": (0,),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "scatter": (0, 2),
    "pad": (0, 1),
}


@dataclass(eq=False)
class Scalar:
    """A constant, an array with a value per lane, or an operation on other scalars."""

    dtype: np.dtype
    constant: np.generic | None = None
    lanes: Shaped[Array, " lanes"] | None = None
    primitive: Primitive | None = None
    operands: tuple["Scalar", ...] = ()
    parameters: Parameters | None = None

    def equals(self, value: float) -> bool:
        return self.constant is not None and self.constant == value


def as_scalars(items: Sequence[Scalar], shape: tuple[int, ...]) -> Scalars:
    array = np.empty(len(items), object)
    array[:] = items
    return array.reshape(shape)


class Graph:
    """Builds scalars, and returns the same one for the same expression."""

    def __init__(self) -> None:
        self._known: dict[tuple[object, ...], Scalar] = {}

    def constant(self, value: object, dtype: np.dtype) -> Scalar:
        number = np.asarray(value, dtype)[()]
        return self._known.setdefault(
            (number.tobytes(), number.dtype), Scalar(number.dtype, cast(np.generic, number))
        )

    def constants(self, array: np.ndarray) -> Scalars:
        return as_scalars([self.constant(value, array.dtype) for value in array.flat], array.shape)

    def apply(self, primitive: Primitive, dtype: np.dtype, *operands: Scalar, **parameters: object) -> Scalar:
        if (simpler := self._simplified(primitive.name, dtype, operands)) is not None:
            return simpler
        if primitive.name == "div" and dtype.kind == "f" and not operands[0].equals(1):
            # A divisor is often shared, and dividing costs as much as ten products.
            inverse = self.apply(primitive, dtype, self.constant(1, dtype), operands[1])
            return self.apply(lax.mul_p, dtype, operands[0], inverse)
        if primitive.name == "div" and (operands[-1].primitive, dtype) == (lax.sqrt_p, np.float64):
            # XLA would make it a reciprocal root, which keeps the whole kernel out of vector registers.
            inverse = self.apply(lax.div_p, dtype, operands[0], *operands[1].operands)
            return self.apply(lax.sqrt_p, dtype, inverse)
        names = tuple(map(id, operands))
        names = tuple(sorted(names)) if primitive.name in ("add", "mul") else names
        key = (primitive.name, dtype, names, parameters.get("y"), parameters.get("rounding_method"))
        if key not in self._known:
            self._known[key] = Scalar(dtype, primitive=primitive, operands=operands, parameters=parameters)
        return self._known[key]

    def _simplified(self, name: str, dtype: np.dtype, operands: Sequence[Scalar]) -> Scalar | None:
        first, last = operands[0], operands[-1]
        if all(operand.constant is not None for operand in operands):
            with np.errstate(all="ignore"):
                if name in _FOLDED:
                    return self.constant(_FOLDED[name](*(x.constant for x in operands)), dtype)
                if name == "convert_element_type":
                    return self.constant(np.asarray(first.constant).astype(dtype), dtype)
                if name == "div" and dtype.kind == "f":
                    return self.constant(np.divide(first.constant, last.constant), dtype)  # type: ignore[arg-type]
        if name == "select_n":
            if first.constant is not None:
                return operands[1 + int(first.constant)]  # type: ignore[call-overload]
            return last if all(case is last for case in operands[1:]) else None
        if name == "convert_element_type" and first.dtype == dtype:
            return first
        for one, other in ((first, last), (last, first)):
            if one.equals(0) and (name == "mul" or (name == "and" and dtype.kind == "b")):
                return self.constant(0, dtype)
            if (one.equals(0) and name in ("add", "or")) or (one.equals(1) and name == "mul"):
                return other
            if one.equals(1) and dtype.kind == "b" and name in ("and", "or"):
                return other if name == "and" else one
            if (name == "max" and one.equals(-np.inf)) or (name == "min" and one.equals(np.inf)):
                return other
        return first if name == "sub" and last.equals(0) else None

    def expand(
        self, primitive: Primitive, operands: list[Scalars], parameters: Parameters, dtype: np.dtype
    ) -> list[Scalars] | None:
        """The primitive's results, or None if it cannot be written with scalars."""
        name = primitive.name
        if name == "add_any":
            primitive, name = lax.add_p, "add"
        if dtype.kind == "c" or any(x.size and x.flat[0].dtype.kind == "c" for x in operands):
            return None
        if name in _ELEMENTWISE:
            spread = np.broadcast_arrays(*operands)
            items = zip(*(x.flat for x in spread), strict=True)
            return [
                as_scalars([self.apply(primitive, dtype, *x, **parameters) for x in items], spread[0].shape)
            ]
        if name in _REDUCTIONS:
            return [self._reduced(name, operands[0], parameters["axes"], dtype)]
        if name == "dot_general":
            return [self._contracted(operands[0], operands[1], parameters["dimension_numbers"], dtype)]
        if name == "iota":
            return [self.constants(np.indices(parameters["shape"], dtype)[parameters["dimension"]])]
        if name == "cumsum" and not parameters["reverse"]:
            add = np.frompyfunc(lambda a, b: self.apply(lax.add_p, dtype, a, b), 2, 1)
            return [add.accumulate(operands[0], parameters["axis"])]
        if name in _MOVES:
            return self._moved(primitive, operands, parameters)
        return _rearranged(name, operands, parameters)

    def _reduced(self, name: str, x: Scalars, axes: Sequence[int], dtype: np.dtype) -> Scalars:
        primitive, neutral = _REDUCTIONS[name]
        x = np.moveaxis(x, axes, range(-len(axes), 0))
        shape = x.shape[: x.ndim - len(axes)]
        if not x.size:
            return self.constants(np.full(shape, neutral, dtype))
        rows = x.reshape(int(np.prod(shape)), -1)
        return as_scalars(
            [reduce(lambda a, b: self.apply(primitive, dtype, a, b), row) for row in rows], shape
        )

    def _contracted(
        self, left: Scalars, right: Scalars, dimensions: Sequence[Sequence[Sequence[int]]], dtype: np.dtype
    ) -> Scalars:
        summed, batch = dimensions
        ordered = []
        for x, inner, outer in zip((left, right), summed, batch, strict=True):
            free = [axis for axis in range(x.ndim) if axis not in (*inner, *outer)]
            typed = [self.apply(lax.convert_element_type_p, dtype, item) for item in x.flat]
            ordered.append((as_scalars(typed, x.shape).transpose(*outer, *free, *inner), len(free)))
        (left, rows), (right, columns), shared = *ordered, len(batch[0])
        left = np.expand_dims(left, tuple(range(shared + rows, shared + rows + columns)))
        right = np.expand_dims(right, tuple(range(shared, shared + rows)))
        terms = self.expand(lax.mul_p, [left, right], {}, dtype)
        assert terms is not None
        return self._reduced("reduce_sum", terms[0], range(shared + rows + columns, terms[0].ndim), dtype)

    def _moved(
        self, primitive: Primitive, operands: list[Scalars], parameters: Parameters
    ) -> list[Scalars] | None:
        """Run it on the elements' positions, to see where each goes."""
        items: list[Scalar] = []
        positions = []
        for at, x in enumerate(operands):
            if at in _MOVES[primitive.name]:
                positions.append(np.arange(len(items), len(items) + x.size, dtype=float).reshape(x.shape))
                items += list(x.flat)
            elif all(item.constant is not None for item in x.flat):
                positions.append(np.array([item.constant for item in x.flat], np.int32).reshape(x.shape))
            else:
                return None
        if primitive.name == "gather":
            parameters = parameters | {"fill_value": np.nan}
        with jax.ensure_compile_time_eval():
            found = np.asarray(primitive.bind(*positions, **parameters))
        if np.isnan(found).any():
            return None
        return [as_scalars([items[int(at)] for at in found.flat], found.shape)]


def _rearranged(name: str, operands: list[Scalars], p: Parameters) -> list[Scalars] | None:
    x = operands[0] if operands else np.empty(0, object)
    if name in ("copy", "copy_p", "stop_gradient", "optimization_barrier", primitives.device_put_p.name):
        return operands
    if name == "broadcast_in_dim":
        new = tuple(axis for axis in range(len(p["shape"])) if axis not in p["broadcast_dimensions"])
        return [np.broadcast_to(np.expand_dims(x, new), p["shape"])]
    if name == "reshape" and p["dimensions"] is None:
        return [x.reshape(p["new_sizes"])]
    if name == "slice":
        cuts = map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [None] * x.ndim)
        return [np.asarray(x[tuple(cuts)], object)]
    if name == "split":
        return np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"])
    if name == "unstack":
        return [np.moveaxis(x, p["axis"], 0)[at, ...] for at in range(x.shape[p["axis"]])]
    rearrange = {
        "squeeze": lambda: x.squeeze(tuple(p["dimensions"])),
        "transpose": lambda: x.transpose(p["permutation"]),
        "rev": lambda: np.flip(x, p["dimensions"]),
        "concatenate": lambda: np.concatenate(operands, p["dimension"]),
        "stack": lambda: np.stack(operands, p["axis"]),
    }.get(name)
    return rearrange and [rearrange()]
