"""Refuse an index past the end of an array, which JAX would silently clamp or skip.

Only an index that is known before the run can be checked: one made of constants and loop counters.
"""

import linecache
import re
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal
from jax.typing import ArrayLike

from .._backend.jaxprs import Atom, Traced, callee, inner_programs, scan_counts, steps_of
from .._backend.tracing import own_settings
from .blame import is_library_file, refuse_line

# Gives a value when asked, so that only what leads to an index is ever computed. None if it is not known.
Deferred = Callable[[], ArrayLike] | None
_MOST_TURNS = 1024
# What `x[i]`, `x.at[i]` and their like call first.
_INDEXING = re.compile(r"getitem|\.op$|_IndexUpdateRef|take|dynamic_")


def require_indices_within(program: Traced) -> None:
    if _has_index(program):
        with own_settings(), jax.ensure_compile_time_eval():
            _walk(program, [None] * len(getattr(program, "jaxpr", program).invars), None)


def _shape(atom: Atom) -> tuple[int, ...]:
    return tuple(getattr(atom.aval, "shape", ()))


def _is_index(step: JaxprEqn) -> bool:
    return step.primitive.name.startswith(("gather", "scatter", "dynamic_slice", "dynamic_update_slice"))


def _has_index(program: Traced) -> bool:
    return any(map(_is_index, steps_of(program)))


def _walk(program: Traced, inputs: Sequence[Deferred], caller: JaxprEqn | None) -> list[Deferred]:
    jaxpr = getattr(program, "jaxpr", program)
    known: dict[Atom, Deferred] = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= zip(jaxpr.constvars, map(_given, getattr(program, "consts", ())), strict=False)

    def read(atom: Atom) -> Deferred:
        return _given(atom.val) if isinstance(atom, Literal) else known.get(atom)

    for step in jaxpr.eqns:
        operands, inner, name = (
            [read(atom) for atom in step.invars],
            inner_programs(step),
            step.primitive.name,
        )
        results: Sequence[Deferred] = ()
        if _is_index(step):
            _check(step, operands, caller)
        if called := callee(step):
            results = _walk(called, operands, step)
        elif name == "scan" and _has_index(inner[0]):
            _walk_loop(step, operands)
        elif name in ("cond", "while"):
            # Which branch runs, and how often, is not known. What each does with its own constants is.
            for body in inner:
                _walk(body, [None] * len(getattr(body, "jaxpr", body).invars), step)
        elif all(operands) and not step.effects:
            evaluate = cache(partial(_evaluate, step, operands))
            results = [
                partial(lambda all_of, at: all_of()[at], evaluate, at) for at in range(len(step.outvars))
            ]
        known |= zip(step.outvars, results, strict=False)
    return [read(atom) for atom in jaxpr.outvars]


def _given(value: ArrayLike) -> Deferred:
    return lambda: value


def _evaluate(step: JaxprEqn, operands: Sequence[Deferred]) -> Sequence[ArrayLike]:
    result = step.primitive.bind(*(operand() for operand in operands if operand), **step.params)
    return result if step.primitive.multiple_results else [result]


def _walk_loop(step: JaxprEqn, operands: list[Deferred]) -> None:
    body = step.params["jaxpr"]
    constants, carried = scan_counts(step)
    first_scanned = constants + carried
    fixed, carry = operands[:constants], operands[constants:first_scanned]
    turns = range(step.params["length"])
    for turn in (turns[::-1] if step.params["reverse"] else turns)[:_MOST_TURNS]:
        slices = [whole and _given(np.asarray(whole())[turn]) for whole in operands[first_scanned:]]
        results = _walk(body, [*fixed, *carry, *slices], step)[:carried]
        carry = [result and _given(result()) for result in results]


def _check(step: JaxprEqn, operands: Sequence[Deferred], caller: JaxprEqn | None) -> None:
    name, shape = step.primitive.name, _shape(step.invars[0])
    if name.startswith("dynamic"):
        sizes = step.params["slice_sizes"] if name == "dynamic_slice" else _shape(step.invars[1])
        starts = list(enumerate(operands[len(operands) - len(shape) :]))
    elif operands[1] is None:
        return
    else:
        numbers = step.params["dimension_numbers"]
        axes = numbers.start_index_map if name == "gather" else numbers.scatter_dims_to_operand_dims
        sizes = step.params.get("slice_sizes", (1,) * len(shape))
        starts = [(axis, _given(np.asarray(operands[1]())[..., at])) for at, axis in enumerate(axes)]
    for axis, start in starts:
        indices = np.ravel(start()) if start else np.zeros(0)
        if (outside := indices[(indices < 0) | (indices + sizes[axis] > shape[axis])]).size:
            _refuse(step, caller, int(outside[0]), shape[axis])


def _refuse(step: JaxprEqn, caller: JaxprEqn | None, index: int, length: int) -> None:
    # JAX's stubs give a traceback no type.
    traces: list[Any] = [source.source_info.traceback for source in (step, caller) if source]
    frames = [frame for trace in traces if trace for frame in trace.frames]
    at = next((at for at, frame in enumerate(frames) if not is_library_file(frame.file_name)), None)
    if at is None:
        return
    file, line = frames[at].file_name, frames[at].line_num
    # Functions such as jnp.repeat run off the end on purpose, and so does a user who says how.
    by_library = not _INDEXING.search(frames[at - 1].function_name)
    if by_library or any(word in linecache.getline(file, line) for word in ("mode=", "fill_value=")):
        return
    raise refuse_line(
        file,
        line,
        f"Index {index - length if index < 0 else index} is outside an array of length {length}. "
        f"Python counts from 0, so use 0 to {length - 1}.",
    )
