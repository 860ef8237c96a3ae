"""Translate a JAX function into SymPy, by running its jaxpr on NumPy arrays of expressions."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import cast

import jax
import numpy as np
import sympy
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Literal

from ..._backend.jaxprs import Atom, Traced, inner_programs
from ..._backend.tracing import own_settings


class NoFormula(Exception):
    """Its message says why."""


_ELEMENTWISE: dict[str, Callable[..., object]] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "pow": operator.pow,
    "square": lambda x: x**2,
    "rsqrt": lambda x: 1 / sympy.sqrt(x),
    "exp2": lambda x: 2**x,
    "expm1": lambda x: sympy.exp(x) - 1,
    "log1p": lambda x: sympy.log(1 + x),
    "logistic": lambda x: 1 / (1 + sympy.exp(-x)),
    "rem": lambda x, y: sympy.sign(x) * sympy.Mod(abs(x), abs(y)),
    "clamp": lambda low, x, high: sympy.Min(sympy.Max(low, x), high),
    "select_n": lambda which, *cases: _selected(which, cases),
    "abs": sympy.Abs,
    "max": sympy.Max,
    "min": sympy.Min,
    "ceil": sympy.ceiling,
    **{
        name: getattr(sympy, name.title())
        for name in ("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not")
    },
    **{
        name: getattr(sympy, name)
        for name in ("exp", "log", "sqrt", "cbrt", "sin", "cos", "tan", "sinh", "cosh", "tanh")
        + ("asin", "acos", "atan", "erf", "sign", "floor")
    },
}
_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
# These only move elements about. With each is the number of its operands that hold data, if not all.
_MOVES: dict[str, int | None] = {
    **dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "split", "tile")),
    **dict.fromkeys(("concatenate", "stack", "unstack", "pad", "copy", "copy_p", "stop_gradient")),
    "gather": 1,
    "dynamic_slice": 1,
    "dynamic_update_slice": 2,
}
_CALLS = (
    "jit",
    "pjit",
    "closed_call",
    "core_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "remat2",
    "checkpoint",
)


def as_fraction(number: float) -> Fraction:
    """The number that a float was written as: 3/10 for 0.3, 1/365 for 1 / 365, else its shortest decimal."""
    decimal = Fraction(repr(float(number)))
    simple = decimal.limit_denominator(10**6)
    return simple if float(simple) == number else decimal


def translated(function: Callable[..., object], symbols: Sequence[sympy.Symbol]) -> list[sympy.Expr]:
    """Every element of what `function` returns. It takes a scalar for each symbol."""
    with own_settings():
        program = jax.make_jaxpr(function)(*[np.float64(0)] * len(symbols))
        results = _run(program, [np.array(symbol, object) for symbol in symbols])
    return [element for result in results for element in _expressions(result).flat]


def _run(program: Traced, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    values |= zip(jaxpr.constvars, map(np.asarray, getattr(program, "consts", ())), strict=True)

    def read(atoms: Sequence[object]) -> list[np.ndarray]:
        return [np.asarray(atom.val) if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for step in jaxpr.eqns:
        values |= zip(step.outvars, _apply(step, read(step.invars)), strict=True)
    return read(jaxpr.outvars)


def _apply(step: JaxprEqn, inputs: list[np.ndarray]) -> list[np.ndarray]:
    name = step.primitive.name
    if name in _CALLS:
        return _run(inner_programs(step)[0], inputs)
    if name == "cond":
        branches = [_run(branch, inputs[1:]) for branch in step.params["branches"]]
        return [_map(_ELEMENTWISE["select_n"], inputs[0], *cases) for cases in zip(*branches, strict=True)]
    is_arithmetic = name not in _MOVES and any(_type_of(out).dtype.kind == "f" for out in step.outvars)
    if not inputs or (not is_arithmetic and all(x.dtype != object for x in inputs)):
        # Indices and masks, which JAX works out exactly.
        return _bind(
            step, [np.asarray(x, _type_of(atom).dtype) for x, atom in zip(inputs, step.invars, strict=True)]
        )
    if name in _MOVES:
        return _moved(step, inputs, range(_MOVES[name] or len(inputs)))
    if name == "scatter":
        return _moved(step, inputs, (0, 2))
    return [_computed(step, inputs)]


def _computed(step: JaxprEqn, inputs: list[np.ndarray]) -> np.ndarray:
    name, settings, is_float = step.primitive.name, step.params, _type_of(step.outvars[0]).dtype.kind == "f"
    if name == "convert_element_type" and _type_of(step.invars[0]).dtype == bool:
        return _map(lambda truth: _selected(truth, (0, 1)), *inputs)
    if name == "convert_element_type" and is_float:
        return _expressions(inputs[0])
    if name == "integer_pow":
        return _map(lambda x: x ** settings["y"], *inputs)
    if name in _ELEMENTWISE and (is_float or name != "div"):
        return _map(_ELEMENTWISE[name], *inputs)
    if name.startswith("reduce_") and (combine := _REDUCTIONS.get(name.removeprefix("reduce_"))):
        axes = settings["axes"]
        rows = np.moveaxis(_expressions(inputs[0]), axes, range(len(axes)))
        rows = rows.reshape(-1, *_type_of(step.outvars[0]).shape)
        if len(rows):
            return np.asarray(functools.reduce(functools.partial(_map, _ELEMENTWISE[combine]), rows), object)
    if name == "cumsum":
        order = (slice(None),) * settings["axis"] + (slice(None, None, -1 if settings["reverse"] else 1),)
        return np.cumsum(_expressions(inputs[0])[order], settings["axis"])[order]
    if name == "dot_general":
        return _contracted(_expressions(inputs[0]), _expressions(inputs[1]), *settings["dimension_numbers"])
    if name in ("scatter-add", "scatter_add") and inputs[1].dtype != object:
        total, updates = _expressions(inputs[0]), _expressions(inputs[2])
        for update, alone in zip(updates.flat, np.eye(updates.size), strict=True):
            (places,) = _bind(step, [np.zeros(total.shape), inputs[1], alone.reshape(updates.shape)])
            total = np.asarray(total + _expressions(places) * update, object)
        return total
    raise NoFormula(f"The model uses JAX's `{name}` in a way that has no formula.")


def _type_of(atom: Atom) -> ShapedArray:
    return cast(ShapedArray, atom.aval)


def _bind(step: JaxprEqn, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    results = step.primitive.bind(*inputs, **step.params)
    return [np.asarray(x) for x in (results if step.primitive.multiple_results else [results])]


def _moved(step: JaxprEqn, inputs: list[np.ndarray], data: Sequence[int]) -> list[np.ndarray]:
    """Number the elements from 1, and let JAX move the numbers."""
    pool, numbered = [sympy.nan], list(inputs)
    for at in data:
        numbered[at] = np.arange(len(pool), len(pool) + inputs[at].size, dtype=float).reshape(
            inputs[at].shape
        )
        pool += list(_expressions(inputs[at]).flat)
    fill = step.params.get("fill_value")
    if any(x.dtype == object for x in numbered) or not (fill is None or np.isnan(fill)):
        raise NoFormula("The model indexes an array by a state or a parameter, or beyond its end.")
    elements = np.array(pool, object)
    return [np.asarray(elements[np.nan_to_num(x).astype(int)], object) for x in _bind(step, numbered)]


def _contracted(
    left: np.ndarray, right: np.ndarray, summed: Sequence[Sequence[int]], batch: Sequence[Sequence[int]]
) -> np.ndarray:
    first, second = list(range(left.ndim)), list(range(left.ndim, left.ndim + right.ndim))
    for a, b in (*zip(*summed, strict=True), *zip(*batch, strict=True)):
        second[b] = first[a]
    kept = [*batch[0], *(axis for axis in first + second if (axis in first) != (axis in second))]
    return np.asarray(np.einsum(left, first, right, second, kept), object)


def _selected(which: sympy.Basic, cases: Sequence[object]) -> sympy.Basic:
    if not isinstance(which, sympy.Expr):
        return sympy.Piecewise((cases[1], which), (cases[0], True))
    options = [(case, sympy.Eq(which, at)) for at, case in enumerate(cases[:-1])]
    return sympy.Piecewise(*options, (cases[-1], True))


def _map(function: Callable[..., object], *arrays: np.ndarray) -> np.ndarray:
    try:
        # SymPy's own use of floats sets flags that NumPy would report.
        with np.errstate(all="ignore"):
            return np.asarray(np.frompyfunc(function, len(arrays), 1)(*map(_expressions, arrays)), object)
    except (TypeError, ValueError) as error:
        raise NoFormula(f"The model has an operation that SymPy cannot follow: {error}") from None


def _expressions(array: np.ndarray) -> np.ndarray:
    array = np.asarray(array)
    if array.dtype == object:
        return array
    return np.array([_constant(number) for number in array.ravel().tolist()], object).reshape(array.shape)


def _constant(number: float) -> sympy.Basic:
    if isinstance(number, int) or not math.isfinite(number):
        return sympy.sympify(number)
    # Python works out 1 - 0.7 before JAX sees it, and the shares 0.7 and 0.30000000000000004 must sum to 1.
    short = float(f"{number:.10g}")
    return sympy.Rational(as_fraction(short if abs(short - number) <= 4 * math.ulp(number) else number))
