"""The `y` and `p` that a model's functions receive."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax

from .errors import as_declared, spellings, suggestion


@jax.tree_util.register_pytree_node_class
class Record:
    """Values by attribute, by name (`p["lambda"]`) or by position. It unpacks in order."""

    __slots__ = ("_kind", "_names", "_values")

    def __init__(self, kind: str, names: Iterable[str], values: Iterable[Any]) -> None:
        self._kind, self._names, self._values = kind, tuple(names), tuple(values)

    def __getattr__(self, name: str) -> Any:
        # Copying and unpickling ask for these before the slots are filled.
        if name in self.__slots__ or (name.startswith("__") and name.endswith("__")):
            raise AttributeError(name)
        if len(alike := spellings(name, self._names)) > 1:
            raise AttributeError(
                f"Python reads the {self._kind}s {' and '.join(map(repr, alike))} as one name. "
                f"Rename one, or write {'y' if self._kind == 'state' else 'p'}[{alike[0]!r}]."
            )
        return self[name]

    def __getitem__(self, key: str | int | slice) -> Any:
        if not isinstance(key, str):
            return self._values[key]
        if (name := as_declared(key, self._names)) not in self._names:
            raise AttributeError(f"there is no {self._kind} {key!r}. {suggestion(key, self._names)}")
        return self._values[self._names.index(name)]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"{self._kind}s({', '.join(f'{name}={value}' for name, value in as_dict(self).items())})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[str, tuple[str, ...]]]:
        return self._values, (self._kind, self._names)

    @classmethod
    def tree_unflatten(cls, shape: tuple[str, tuple[str, ...]], values: Iterable[Any]) -> "Record":
        return cls(*shape, values)


def as_dict(record: Record) -> dict[str, Any]:
    return dict(zip(record._names, record._values, strict=True))
