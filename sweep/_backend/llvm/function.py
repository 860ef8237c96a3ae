"""One function's text, in static single assignment form: its values, loops and branches."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..scalars import BOOL, INDEX, Scalar, emit
from ..values import Index, Shape, as_index
from .instructions import instruction, literal
from .lowering import LoweringGraph
from .module import Module

LoopValues = list[Scalar]
ADDRESS = np.dtype(np.int64)


class Function:
    """Arithmetic is emitted only once something needs it, in the outermost scope that has its operands."""

    def __init__(self, module: Module, fast_math: bool) -> None:
        self.module, self.graph = module, LoweringGraph(fast_math)
        self._spread: dict[Scalar, str] = {}

    def text(self, x: Scalar, varies: bool = False) -> str:
        """Its name. With `varies`, as a vector even if every lane has the same."""
        if x.emitted is None:
            emit(x, self._emit)
        if x.varies or not varies:
            return x.emitted
        if x not in self._spread:
            one, kind = self.typed(x), self.module.type(x.dtype, True)
            if x.value is not None:
                self._spread[x] = f"splat ({one})"
            else:
                name = self._spread[x] = self._name()
                every = f"<{self.module.width} x i32> zeroinitializer"
                x.scope.lines.append(f"{name}.first = insertelement {kind} poison, {one}, i32 0")
                x.scope.lines.append(f"{name} = shufflevector {kind} {name}.first, {kind} poison, {every}")
        return self._spread[x]

    def typed(self, x: Scalar, varies: bool = False) -> str:
        return f"{self.module.type(x.dtype, varies or x.varies)} {self.text(x, varies)}"

    def do(self, line: str) -> None:
        """An instruction with an effect, here and now."""
        self.graph.scope.lines.append(line)

    def value(self, text: str, dtype: np.dtype, varies: bool = False) -> Scalar:
        """The result of an instruction, here and now."""
        self.do(f"{(name := self._name())} = {text}")
        return self.graph.input(name, dtype, varies)

    def varying(self, x: Scalar) -> Scalar:
        return x if x.varies else self.graph.input(self.text(x, True), x.dtype, True)

    def lanes(self, mask: Scalar) -> Scalar:
        """A whole number with a bit for each lane."""
        bits = self.graph.node("lanes", (mask,), ADDRESS, False)
        return self.value(f"zext i{self.module.width} {self.text(bits)} to i64", ADDRESS)

    def lowest_bit(self, bits: Scalar) -> Scalar:
        place = self.module.call("llvm.cttz.i64", "i64", ("i64", self.text(bits)), ("i1", "1"))
        return self.value(place, ADDRESS).to(INDEX)

    def some(self, mask: Scalar) -> Scalar:
        return self.lanes(mask).apply("ne", 0) if mask.varies else mask

    def loop(
        self, first: LoopValues, turn: Callable[[LoopValues, Callable[[Scalar], None]], LoopValues]
    ) -> LoopValues:
        """`turn(carry, go_on_if)` gives the next carry. Its call of `go_on_if` is where the loop can end."""
        label, starts = f"loop{next(self.module.numbers)}", [self.text(x) for x in first]

        def go_on_if(flag: Scalar) -> None:
            self.do(f"br {self.typed(flag)}, label %{label}.body, label %{label}.end\n{label}.body:")

        with self.graph.nested(hoist=True) as body:
            carry = [self.graph.input(self._name(), x.dtype, x.varies) for x in first]
            nexts = [
                self.text(new, old.varies) for new, old in zip(turn(carry, go_on_if), carry, strict=True)
            ]
        self.do(f"br label %{label}.before\n{label}.before:\nbr label %{label}\n{label}:")
        for x, start, later in zip(carry, starts, nexts, strict=True):
            kind = self.module.type(x.dtype, x.varies)
            self.do(f"{x.emitted} = phi {kind} [{start}, %{label}.before], [{later}, %{label}.again]")
        self.graph.scope.lines += body.lines
        self.do(f"br label %{label}.again\n{label}.again:\nbr label %{label}\n{label}.end:")
        return [self.graph.input(x.emitted, x.dtype, x.varies) for x in carry]

    def count(
        self,
        start: Scalar | int,
        stop: Scalar | int,
        turn: Callable[[Scalar, LoopValues], LoopValues | None],
        first: Sequence[Scalar] = (),
    ) -> LoopValues:
        """A loop whose counter is the same in every lane."""

        def counted(carry: LoopValues, go_on_if: Callable[[Scalar], None]) -> LoopValues:
            go_on_if(carry[0] < stop)
            following = turn(carry[0], carry[1:]) or []
            # Promising no overflow lets LLVM count in addresses.
            return [self.value(f"add nuw nsw {self.typed(carry[0])}, 1", INDEX), *following]

        return self.loop([as_index(self.graph, start), *first], counted)[1:]

    def over(
        self,
        shape: Shape,
        turn: Callable[[Index, LoopValues], LoopValues | None],
        first: Sequence[Scalar] = (),
        index: Index = (),
    ) -> LoopValues:
        """Nested loops over every index of a shape."""
        if len(index) == len(shape):
            return turn(index, list(first)) or []
        if shape[len(index)] == 1:
            return self.over(shape, turn, first, (*index, 0))
        return self.count(
            0, shape[len(index)], lambda at, carry: self.over(shape, turn, carry, (*index, at)), first
        )

    def over_lanes(self, mask: Scalar, turn: Callable[[Scalar], Any]) -> None:
        """For the number of each marked lane."""

        def one(carry: LoopValues, go_on_if: Callable[[Scalar], None]) -> LoopValues:
            go_on_if((bits := carry[0]).apply("ne", 0))
            turn(self.lowest_bit(bits))
            return [bits & (bits - 1)]

        self.loop([self.lanes(mask)], one)

    def if_some(
        self, mask: Scalar, then: Callable[[], LoopValues | None], otherwise: Sequence[Scalar] = ()
    ) -> LoopValues:
        """A branch that every lane takes if one needs it."""
        label, flag = f"if{next(self.module.numbers)}", self.typed(self.some(mask))
        skipped = [self.text(x) for x in otherwise]
        with self.graph.nested(hoist=False) as body:
            taken = [self.text(new, old.varies) for new, old in zip(then() or (), otherwise, strict=True)]
        self.do(
            f"br label %{label}\n{label}:\nbr {flag}, label %{label}.then, label %{label}.end\n{label}.then:"
        )
        self.graph.scope.lines += body.lines
        self.do(f"br label %{label}.done\n{label}.done:\nbr label %{label}.end\n{label}.end:")
        return [
            self.value(
                f"phi {self.module.type(x.dtype, x.varies)} [{a}, %{label}], [{b}, %{label}.done]",
                x.dtype,
                x.varies,
            )
            for x, a, b in zip(otherwise, skipped, taken, strict=True)
        ]

    def finish(self, name: str, parameters: str, attributes: str = "") -> None:
        self.module.define(name, "void", parameters, [*self.graph.root.lines, "ret void"], attributes)

    def flag(self, value: bool) -> Scalar:
        return self.graph.constant(value, BOOL)

    def _name(self) -> str:
        return f"%v{next(self.module.numbers)}"

    def _emit(self, x: Scalar) -> str:
        if x.value is not None:
            return literal(x)
        text, name = instruction(self, x), self._name()
        x.scope.lines.append(f"{name} = {text}")
        return name
