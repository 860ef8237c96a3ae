"""One kernel's text: its functions, its constant tables, and its share of the workspace."""

from functools import cache
from itertools import count

import numpy as np

from ..scalars import BOOL

_ATTRIBUTES = 'nounwind "min-legal-vector-width"="512" "prefer-vector-width"="512" "no-stack-arg-probe"'
# For the C library's functions and for signal handlers, which run on the same stack.
_SPARE_STACK = 2**18


@cache
def type_name(dtype: np.dtype) -> str:
    return (
        "i1"
        if dtype == BOOL
        else {"f4": "float", "f8": "double"}.get(dtype.str[1:], f"i{8 * dtype.itemsize}")
    )


class Module:
    """`width` is the number of lanes."""

    def __init__(self, width: int) -> None:
        self.width, self.numbers = width, count()
        self.workspace_bytes = 0
        self._definitions: dict[object, str] = {}
        self._tables: dict[bytes, str] = {}

    def type(self, dtype: np.dtype, varies: bool) -> str:
        return f"<{self.width} x {type_name(dtype)}>" if varies else type_name(dtype)

    def suffix(self, dtype: np.dtype, varies: bool) -> str:
        """How an intrinsic's name tells its type."""
        return f"v{self.width}" * varies + f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"

    def allocate(self, cells: int, cell_bytes: int) -> int:
        """The first of so many cells of the workspace, counted in cells."""
        first = -(-self.workspace_bytes // cell_bytes)
        self.workspace_bytes = (first + cells) * cell_bytes
        return first

    def table(self, values: np.ndarray) -> str:
        content = np.ascontiguousarray(values).tobytes()
        if content not in self._tables:
            name = self._tables[content] = f"@table{len(self._tables)}"
            text = "\\" + content.hex("\\")
            self._definitions[name] = f'{name} = private constant [{len(content)} x i8] c"{text}", align 8'
        return self._tables[content]

    def call(self, name: str, result: str, *arguments: tuple[str, str]) -> str:
        """The instruction that calls a function, which is declared unless it is defined here."""
        self._definitions.setdefault(
            name, f"declare {result} @{name}({', '.join(kind for kind, _ in arguments)})"
        )
        return f"call {result} @{name}({', '.join(map(' '.join, arguments))})"

    def define(self, name: str, result: str, parameters: str, lines: list[str], attributes: str = "") -> None:
        linkage = "" if name == "entry" else "internal"
        head = f"define {linkage} {result} @{name}({parameters}) noinline {attributes} {_ATTRIBUTES} {{"
        self._definitions[name] = "\n".join([head, *lines, "}"])

    def is_defined(self, name: str) -> bool:
        return name in self._definitions

    def stack_bytes(self) -> int:
        """Enough even if every value were spilled from its register to a slot of its own, twice."""
        return _SPARE_STACK + 2 * 8 * self.width * next(self.numbers)

    def text(self) -> str:
        return "\n".join(self._definitions.values())
