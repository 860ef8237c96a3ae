"""Loops, branches and calls, for lanes that need not agree on them.

A loop turns while any lane needs it to, and the others keep their values. A branch is taken if any lane
needs it. So each lane's result is the one that it would have had alone.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from jax.extend.core import JaxprEqn, Literal

from ..evaluator import Rule, While
from ..jaxprs import Traced, array_type, opened, scan_counts
from ..scalars import BOOL, Scalar
from ..values import Index, Value, Written, is_unrolled
from .arrays import FEW, ArrayEvaluator
from .function import Function, LoopValues
from .memory import Buffer

# A call that added more operations than this is compiled once, for its later uses to share.
_LONG_CALL = 700


class Carried:
    """Arrays that a loop or a branch changes: small ones as scalars, and the others in buffers of their own.

    `first` has the scalars. Those of an array that is `uniform` stay the same in every lane.
    """

    def __init__(
        self, evaluator: ArrayEvaluator, values: Sequence[Value], uniform: Sequence[int] = (), few: int = FEW
    ) -> None:
        self._evaluator, self._like = evaluator, values
        self._buffers = [None if x.size <= few else evaluator.copied(x) for x in values]
        self.first = [
            item if at in uniform else evaluator.function.varying(item)
            for at, x in enumerate(values)
            if x.size <= few
            for item in x.scalars().flat
        ]

    def values(self, scalars: LoopValues) -> list[Value]:
        rest = iter(scalars)
        return [
            buffer.refreshed()
            if buffer
            else Written.of([next(rest) for _ in range(x.size)], x.shape, x.dtype)
            for x, buffer in zip(self._like, self._buffers, strict=True)
        ]

    def replace(self, old: Sequence[Value], new: Sequence[Value], lanes: Scalar) -> LoopValues:
        """In those lanes. Returns the scalars."""
        evaluator, scalars, stores = self._evaluator, list[Scalar](), list[tuple[Buffer, Value]]()
        own = {buffer.first for buffer in self._buffers if buffer}
        for buffer, before, after in zip(self._buffers, old, new, strict=True):
            if buffer is None:
                scalars += map(lanes.select, after.scalars().flat, before.scalars().flat)
            elif after is not before:
                is_apart = is_unrolled(after) or (isinstance(after, Buffer) and after.first not in own)
                stores.append((buffer, after if is_apart else evaluator.copied(after)))
        # Whatever reads an old value must do so before any is overwritten.
        for item in (
            lanes,
            *scalars,
            *(item for _, x in stores if isinstance(x, Written) for item in x.items.flat),
        ):
            evaluator.function.text(item)
        for buffer, x in stores:
            evaluator.for_each(x, partial(_put_in_lanes, buffer, lanes))
        return scalars


def _put_in_lanes(buffer: Buffer, lanes: Scalar, index: Index, x: Scalar) -> None:
    buffer.put(index, lanes.select(x, buffer.refreshed().at(index)))


class _Subroutine(NamedTuple):
    name: str
    # None for an argument that is compiled in.
    arguments: list[Buffer | None]
    results: list[Buffer]


class ControlEvaluator(ArrayEvaluator):
    def __init__(self, function: Function, rules: dict[str, Rule]) -> None:
        super().__init__(function, rules)
        self._long: dict[object, _Subroutine | None] = {}

    def within(self, lanes: Scalar, run: Callable[[], list[Value]]) -> list[Value]:
        outer, self.active = self.active, lanes
        found, self.active = run(), outer
        return found

    def loop(self, loop: While, carry: list[Value]) -> list[Value]:
        loop.fixed = [self.computed(x) for x in loop.fixed]
        counters = _counters(loop.body, carry, len(carry))
        varying = [not _is_uniform(x) for x in loop.fixed] + [at not in counters for at in range(len(carry))]
        in_step = not loop.test_depends_on(varying)
        carried = Carried(self, carry, counters if in_step else ())

        def turn(scalars: LoopValues, go_on_if: Callable[[Scalar], None]) -> LoopValues:
            old = carried.values(scalars)
            going = loop.test(self, old)
            lanes = self.active & going if going.varies else self.active
            go_on_if(self.function.some(lanes if going.varies else going))
            new = self.within(lanes, partial(loop.turn, self, old))
            return carried.replace(old, new, self.function.flag(True) if in_step else lanes)

        return carried.values(self.function.loop(carried.first, turn))

    def repeated(
        self,
        times: int,
        turn: Callable[[Scalar, list[Value]], list[Value]],
        carry: list[Value],
        uniform: Sequence[int] = (),
    ) -> list[Value]:
        carried = Carried(self, carry, uniform)

        def counted(at: Scalar, scalars: LoopValues) -> LoopValues:
            old = carried.values(scalars)
            return carried.replace(old, turn(at, old), self.function.flag(True))

        return carried.values(self.function.count(0, times, counted, carried.first))

    def scan(self, step: JaxprEqn, operands: list[Value]) -> list[Value]:
        (fixed, carried), body, length = scan_counts(step), step.params["jaxpr"], step.params["length"]
        constants, carry = [self.computed(x) for x in operands[:fixed]], operands[fixed : fixed + carried]
        scanned = [self.indexable(x) for x in operands[fixed + carried :]]
        stacked = [
            Buffer.allocate(self.function, x.shape, x.dtype) for x in map(array_type, step.outvars[carried:])
        ]

        def turn(number: Scalar, carry: list[Value]) -> list[Value]:
            at = length - 1 - number if step.params["reverse"] else number
            rows = [
                self.tabulate(x.shape[1:], x.dtype, lambda index, x: x.at((at, *index)), x, cost=0)
                for x in scanned
            ]
            found = self.run(body, constants + carry + rows)
            for buffer, row in zip(stacked, found[carried:], strict=True):
                self.for_each(row, lambda index, item, buffer=buffer: buffer.put((at, *index), item))  # type: ignore[misc]
            return found[:carried]

        last = self.repeated(length, turn, carry, _counters(body, carry, carried + len(scanned)))
        return [*last, *(buffer.refreshed() for buffer in stacked)]

    def branches(self, step: JaxprEqn, which: Scalar, operands: list[Value]) -> list[Value]:
        operands, programs = [self.computed(x) for x in operands], step.params["branches"]
        # The first runs in any case. For `lax.cond` that is the false one, which should be the cheap one.
        first = self.within(self.active & (which <= 0), partial(self.run, programs[0], operands))
        carried = Carried(self, first)
        scalars = carried.first

        def take(program: Traced, lanes: Scalar, scalars: LoopValues) -> LoopValues:
            new = self.within(lanes, partial(self.run, program, operands))
            return carried.replace(carried.values(scalars), new, lanes)

        for number, program in enumerate(programs[1:], start=1):
            lanes = self.active & which.apply("eq", number)
            scalars = self.function.if_some(lanes, partial(take, program, lanes, scalars), scalars)
        return carried.values(scalars)

    def call(self, program: Traced, operands: list[Value]) -> list[Value]:
        if len(program.eqns) < 8:
            return self.run(program, operands)
        known = [x.numbers() for x in operands]
        key = (opened(program)[0], *(None if x is None else x.tobytes() for x in known))
        if key not in self._long:
            before, found = self.graph.size, self.run(program, operands)
            if self.graph.size - before > _LONG_CALL and all(x.is_array for x in operands):
                self._long[key] = None
            return found
        routine = self._long[key] = self._long[key] or self._compiled(program, operands)
        for buffer, x in zip(routine.arguments, operands, strict=True):
            if buffer:
                self.for_each(x, buffer.refreshed(self.function).put)
        self.function.do(
            f"call void @{routine.name}(ptr %workspace, {self.function.typed(self.active, True)})"
        )
        # Copied, since the next call overwrites them.
        return [self._kept(buffer.refreshed(self.function)) for buffer in routine.results]

    def _compiled(self, program: Traced, operands: list[Value]) -> _Subroutine:
        module = self.function.module
        inside = ControlEvaluator(function := Function(module, self.graph.fast_math), self._rules)
        inside.active = function.graph.input("%active", BOOL, True)
        buffers = [
            Buffer.allocate(function, x.shape, x.dtype) if x.numbers() is None else None for x in operands
        ]
        given = [
            inside.constant(x.numbers(), x.dtype) if buffer is None else inside._loaded(buffer, x)
            for buffer, x in zip(buffers, operands, strict=True)
        ]
        results = [inside.copied(x) for x in inside.run(program, given)]
        function.finish(
            name := f"call{next(module.numbers)}", f"ptr %workspace, {module.type(BOOL, True)} %active"
        )
        return _Subroutine(name, buffers, results)

    def _loaded(self, buffer: Buffer, like: Value) -> Value:
        return Written(buffer.scalars(), buffer.dtype) if isinstance(like, Written) else buffer

    def _kept(self, buffer: Buffer) -> Value:
        if buffer.size > FEW:
            return self.copied(buffer)
        for item in (items := buffer.scalars()).flat:
            self.function.text(item)
        return Written(items, buffer.dtype)


def _is_uniform(x: Value) -> bool:
    return not x.shape and not x.at(()).varies


def _counters(body: Traced, carry: list[Value], from_end: int) -> list[int]:
    """The carried scalars that start alike in every lane, and only ever gain a constant."""
    jaxpr = opened(body)[0]
    sums = {step.outvars[0]: step.invars for step in jaxpr.eqns if step.primitive.name == "add"}
    olds = jaxpr.invars[len(jaxpr.invars) - from_end :]
    return [
        at
        for at, (x, old, new) in enumerate(zip(carry, olds, jaxpr.outvars, strict=False))
        if not isinstance(new, Literal) and new in sums
        if _is_uniform(x) and sums[new][0] is old and isinstance(sums[new][1], Literal)
    ]
