"""`jax.vmap` for small problems, several times faster.

The function is turned into scalar operations, and each stretch of them between loops becomes one kernel, with
one array per scalar. A GPU's compiler fuses such a stretch by itself. The CPU's fuses only toward one result,
and so either recomputes what the results share or passes it through memory. There the stretch is written as
the body of a reduction with many results, which compiles to one vectorised loop.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from itertools import islice, pairwise
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, Shaped

from .scalars import Graph, Scalar, Scalars, as_scalars

Result = TypeVar("Result")
Lanes = Shaped[Array, " lanes"]

_BOOL = np.dtype(bool)
_CALLS = (
    "jit",
    "pjit",
    "closed_call",
    "core_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "remat",
    "checkpoint",
)
# An operation on more elements than this stays an array operation.
_MOST_ELEMENTS = 2048
# The time to compile a kernel grows faster than the number of its arrays, and of its operations.
_MOST_RESULTS, _LONG_KERNEL, _PART = 72, 3500, 1500
# XLA's older emitters compile a long kernel in good time. Without them it is cut into parts, which is slower.
HAS_OLDER_EMITTERS = jax.__version_info__ < (0, 11)
_ON_CPU = ContextVar("on_cpu", default=False)


@contextmanager
def compiling_for(platform: str) -> Iterator[None]:
    token = _ON_CPU.set(platform == "cpu" and _reduction_is_a_map())
    try:
        yield
    finally:
        _ON_CPU.reset(token)


def on_cpu() -> bool:
    return _ON_CPU.get()


def lanewise(function: Callable[..., Result], small: bool = True) -> Callable[..., Result]:
    """Map over the first axis of every argument. Unless the problem is `small`, this is `jax.vmap`."""
    if not small:
        return jax.vmap(function)

    def mapped(*arguments: object) -> Result:
        leaves = jax.tree.leaves(arguments)
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), arguments)
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
        wide = any(x.dtype == np.float64 for x in (*leaves, *program.out_avals))
        interpreter = _Interpreter(len(leaves[0]), np.dtype(np.float64 if wide else np.float32))
        results = interpreter.run(program, [interpreter.unpack(x) for x in leaves])
        return jax.tree.unflatten(jax.tree.structure(shapes), interpreter.pack(results, program.out_avals))

    return mapped


def spread_out(tree: object, small: bool) -> list[Array]:
    """As floats, and if `small` as scalars, which pass from one mapped call to the next with no kernel."""
    leaves = [x.astype(float) for x in jax.tree.leaves(tree)]
    return [item for x in leaves for item in (x.ravel() if small else [x])]


def gathered(items: list[Array], like: Result) -> Result:
    """The reverse of `spread_out`."""
    rest = iter(items)

    def one(x: jax.ShapeDtypeStruct) -> Array:
        first = next(rest)
        whole = first if first.shape == x.shape else jnp.stack([first, *islice(rest, x.size - 1)])
        return whole.reshape(x.shape).astype(x.dtype)

    return jax.tree.map(one, like)


class _Interpreter:
    """Between kernels every scalar is an array of floats, since a reduction's results share one type."""

    def __init__(self, width: int, storage: np.dtype, wanted: Lanes | None = None) -> None:
        self.width, self.storage, self.graph = width, storage, Graph()
        self._sliced: dict[int, Scalar] = {}
        # Inside a loop, the lanes that are still running it. The others need not finish an inner loop.
        self.wanted = self.graph.constant(True, _BOOL) if wanted is None else Scalar(_BOOL, lanes=wanted)

    def unpack(self, array: Shaped[Array, "lanes ..."]) -> Scalars:
        rows = array.reshape(self.width, -1).T.astype(self.storage)
        # Or the transpose would be fused into the kernel, whose loads would then be scattered.
        rows = lax.optimization_barrier(rows) if _ON_CPU.get() and len(rows) > 1 else rows
        items = [
            Scalar(array.dtype, lanes=lax.index_in_dim(rows, at, keepdims=False)) for at in range(len(rows))
        ]
        self._sliced |= {id(item): item for item in items}
        return as_scalars(items, array.shape[1:])

    def pack(self, values: Sequence[Scalars], types: Sequence[object]) -> list[Shaped[Array, "lanes ..."]]:
        computed, packed = iter(self.compute([item for x in values for item in x.flat])), []
        for x, like in zip(values, types, strict=True):
            rows = jnp.stack([next(computed) for _ in x.flat]) if x.size else jnp.zeros((0, self.width))
            packed.append(rows.T.reshape(self.width, *x.shape).astype(like.dtype))  # type: ignore[attr-defined]
        return packed

    def run(self, program: ClosedJaxpr, arguments: Sequence[Scalars]) -> list[Scalars]:
        jaxpr = getattr(program, "jaxpr", program)
        known = dict(zip(jaxpr.constvars, map(self._captured, getattr(program, "consts", ())), strict=True))
        known |= zip(jaxpr.invars, arguments, strict=True)

        def read(x: Var | Literal) -> Scalars:
            return (
                self.graph.constants(np.asarray(x.val, _type(x).dtype))
                if isinstance(x, Literal)
                else known[x]
            )

        for step in jaxpr.eqns:
            known |= zip(step.outvars, self._step(step, [read(x) for x in step.invars]), strict=True)
        return [read(x) for x in jaxpr.outvars]

    def _captured(self, array: Shaped[Array, "*shape"]) -> Scalars:
        if isinstance(array, jax.core.Tracer):
            return self.unpack(jnp.broadcast_to(array, (self.width, *array.shape)))
        return self.graph.constants(np.asarray(array))

    def _step(self, step: JaxprEqn, operands: list[Scalars]) -> list[Scalars]:
        name, parameters = step.primitive.name, step.params
        if name in _CALLS:
            return self.run(parameters.get("jaxpr") or parameters["call_jaxpr"], operands)
        if name == "while":
            return self._loop(step, operands)
        if name == "scan" and _only_repeats(step):
            return self._repeat(step, operands)
        if name == "mul" and any(zero := [_is_written_zero(x) for x in step.invars]):
            # Zeros in arrays drop out, but one that is written down must still pass on a NaN.
            other = operands[zero[0]]
            return self.graph.expand(lax.sub_p, [other, other], {}, _type(step.outvars[0]).dtype) or []
        if name == "cond":
            cases = [self.run(branch, operands[1:]) for branch in parameters["branches"]]
            return [
                self._select(operands[0], options, _type(x).dtype)
                for x, *options in zip(step.outvars, *cases, strict=True)
            ]
        results = None
        if step.outvars and all(x.size <= _MOST_ELEMENTS for x in operands):
            results = self.graph.expand(step.primitive, operands, parameters, _type(step.outvars[0]).dtype)
        if results is not None:
            return results
        arrays = self.pack(operands, [x.aval for x in step.invars])
        found = jax.vmap(lambda *x: step.primitive.bind(*x, **parameters), axis_size=self.width)(*arrays)
        return [self.unpack(x) for x in (found if step.primitive.multiple_results else [found])]

    def _select(self, which: Scalars, options: Sequence[Scalars], dtype: np.dtype) -> Scalars:
        chosen = self.graph.expand(lax.select_n_p, [which, *options], {}, dtype)
        assert chosen is not None
        return chosen[0]

    def _loop(self, step: JaxprEqn, operands: list[Scalars]) -> list[Scalars]:
        parameters = step.params
        tested, fixed = parameters["cond_nconsts"], parameters["cond_nconsts"] + parameters["body_nconsts"]
        start = [item for x in operands[fixed:] for item in x.flat]

        def going(inside: _Interpreter, given: list[Scalars], carry: list[Scalars]) -> Scalar:
            holds = inside.run(parameters["cond_jaxpr"], given[:tested] + carry)[0].item()
            return inside.graph.apply(lax.and_p, _BOOL, holds, inside.wanted)

        as_carry = partial(_shaped_like, operands[fixed:])

        def body(arrays: list[Lanes]) -> list[Lanes]:
            inside, old = _Interpreter(self.width, self.storage, arrays[0]), as_carry(arrays[1:])
            new = inside.run(parameters["body_jaxpr"], operands[tested:fixed] + old)
            running = as_scalars([inside.wanted], ())
            new = [
                inside._select(running, options, _type(x).dtype)
                for x, *options in zip(step.outvars, old, new, strict=True)
            ]
            return inside.compute([going(inside, operands, new), *(item for x in new for item in x.flat)])

        invariant = [item for x in operands[:fixed] for item in x.flat if item.constant is None]
        first = self.compute([going(self, operands, operands[fixed:]), *start, *invariant], anew=True)[
            : 1 + len(start)
        ]
        return as_carry(lax.while_loop(lambda arrays: jnp.max(arrays[0]) > 0, body, first)[1:])

    def _repeat(self, step: JaxprEqn, operands: list[Scalars]) -> list[Scalars]:
        fixed = len(operands) - len(step.outvars)
        as_carry = partial(_shaped_like, operands[fixed:])

        def once(arrays: list[Lanes]) -> list[Lanes]:
            inside = _Interpreter(self.width, self.storage, self.wanted.lanes)
            new = inside.run(step.params["jaxpr"], operands[:fixed] + as_carry(arrays))
            return inside.compute([item for x in new for item in x.flat])

        start = [item for x in operands[fixed:] for item in x.flat]
        invariant = [item for x in operands[:fixed] for item in x.flat if item.constant is None]
        first = self.compute([*start, *invariant], anew=True)[: len(start)]
        times = np.int32(step.params["length"])
        return as_carry(lax.fori_loop(np.int32(0), times, lambda _, arrays: once(arrays), first))

    def compute(self, wanted: Sequence[Scalar], anew: bool = False) -> list[Lanes]:
        """Run one kernel. Its results are kept, and later kernels read them.

        `anew` also passes rows of the arguments through it, which would each take a kernel before a loop.
        """
        sliced = self._sliced if anew and _ON_CPU.get() else {}
        again = [sliced.pop(id(x)) for x in wanted if id(x) in sliced]
        unknown = [x for x in wanted if x.lanes is None and x.constant is None] + again
        results = list({id(x): x for x in unknown}.values())
        most = _MOST_RESULTS if _ON_CPU.get() else len(results) + 1
        for part in _first_parts(results) if _ON_CPU.get() else ():
            self._run_kernel(part)
        results = [x for x in results if x.lanes is None or x in again]
        for first in range(0, len(results), most):
            self._run_kernel(results[first : first + most])
        return [
            jnp.full(self.width, np.asarray(x.constant), self.storage) if x.lanes is None else x.lanes
            for x in wanted
        ]

    def _run_kernel(self, results: list[Scalar]) -> None:
        inputs, steps = _needed_for(results)

        def kernel(*given: Lanes) -> list[Lanes]:
            return [x.astype(self.storage) for x in _evaluate(inputs, given, steps, results)]

        arrays = [x.lanes for x in inputs if x.lanes is not None]
        if _ON_CPU.get() and arrays:
            computed = _as_reduction(kernel, arrays, len(results))
        else:
            computed = [jnp.broadcast_to(x, (self.width,)) for x in kernel(*arrays)]
        for x, array in zip(results, computed, strict=True):
            x.lanes = array


def _only_repeats(scan: JaxprEqn) -> bool:
    """Whether it neither reads nor writes a row for each turn."""
    body = scan.params["jaxpr"]
    pairs = zip([*body.in_avals, *body.out_avals], [*scan.invars, *scan.outvars], strict=True)
    return all(inside.shape == _type(outside).shape for inside, outside in pairs)


def _is_written_zero(x: Var | Literal) -> bool:
    return isinstance(x, Literal) and not _type(x).shape and _type(x).dtype.kind == "f" and bool(x.val == 0)


def _type(x: Var | Literal) -> jax.core.ShapedArray:
    return cast(jax.core.ShapedArray, x.aval)


def _shaped_like(values: Sequence[Scalars], arrays: Sequence[Lanes]) -> list[Scalars]:
    lanes = iter(arrays)
    return [as_scalars([Scalar(item.dtype, lanes=next(lanes)) for item in x.flat], x.shape) for x in values]


def _needed_for(results: Sequence[Scalar]) -> tuple[list[Scalar], list[Scalar]]:
    """The inputs, and the operations in an order that can be run."""
    inputs, steps, seen = [], [], set()
    waiting = [(x, False) for x in reversed(results)]
    while waiting:
        x, ready = waiting.pop()
        if ready:
            steps.append(x)
        elif id(x) not in seen and x.constant is None:
            seen.add(id(x))
            if x.lanes is not None:
                inputs.append(x)
            else:
                waiting += [(x, True), *((operand, False) for operand in reversed(x.operands))]
    return inputs, steps


def _first_parts(results: Sequence[Scalar]) -> Iterator[list[Scalar]]:
    """Cut a long kernel. For each part but the last, what it leaves to the later ones."""
    steps = _needed_for(results)[1]
    count = -(-len(steps) // _PART) if len(steps) > _LONG_KERNEL and not HAS_OLDER_EMITTERS else 1
    for first, end in pairwise(len(steps) * k // count for k in range(count)):
        read = {*results, *(operand for x in steps[end:] for operand in x.operands)}
        yield [x for x in steps[first:end] if x in read]


def _evaluate(
    inputs: Sequence[Scalar], given: Sequence[Lanes], steps: Sequence[Scalar], results: Sequence[Scalar]
) -> list[Lanes]:
    known = {id(x): lax.convert_element_type(a, x.dtype) for x, a in zip(inputs, given, strict=True)}
    shape = given[0].shape if given else ()

    def read(x: Scalar) -> Lanes:
        if id(x) not in known:
            known[id(x)] = lax.full(shape, x.constant, x.dtype) if shape else x.constant  # type: ignore[arg-type,assignment]
        return known[id(x)]

    for x in steps:
        assert x.primitive is not None
        operands = [read(operand) for operand in x.operands]
        if x.primitive is lax.convert_element_type_p:
            known[id(x)] = lax.convert_element_type(operands[0], x.dtype)
        elif x.primitive is lax.mul_p:
            known[id(x)] = lax.mul(*operands)
        else:
            known[id(x)] = x.primitive.bind(*operands, **(x.parameters or {}))
    return [known[id(x)] for x in results]


def _as_reduction(kernel: Callable[..., list[Lanes]], arrays: list[Lanes], count: int) -> list[Lanes]:
    """Reduce two copies of the inputs with a body that returns `kernel` of the later one."""
    total, zero = max(len(arrays), count), np.zeros((), arrays[0].dtype)
    # Without a call of its own, the body takes a time to compile that doubles with each shared value.
    called = jax.jit(kernel)
    copies = [lax.broadcast_in_dim(x, (len(x), 2), (0,)) for x in arrays]
    copies += copies[:1] * (total - len(copies))

    def body(_: Sequence[Lanes], later: Sequence[Lanes]) -> tuple[Lanes, ...]:
        return (*called(*later[: len(arrays)]), *later[count:])

    return list(lax.reduce(tuple(copies), (zero,) * total, body, (1,)))[:count]


@cache
def _reduction_is_a_map() -> bool:
    """It is if the compiler reduces a short axis in order, which XLA does but does not promise."""
    x = np.arange(64, dtype=np.float32)
    mapped = jax.jit(lambda a, b: _as_reduction(lambda a, b: [a + 2 * b, a * b], [a, b], 2))
    with jax.default_device(jax.local_devices(backend="cpu")[0]), jax.ensure_compile_time_eval():
        return np.array_equal(mapped(x, x + 1), [3 * x + 2, x * (x + 1)])
