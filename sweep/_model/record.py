"""The `y` and `p` that a model's functions receive."""

from collections.abc import Iterable, Iterator
from typing import cast, overload

import jax
from jax import Array

from .._errors import as_declared, spellings, suggestion


@jax.tree_util.register_pytree_node_class
class Record:
    """The type of the `y` and `p` that a model's functions receive. `sweep` makes them; you annotate with it.

    It gives its values by attribute, by name (`p["lambda"]`) or by position, and unpacks in order.

    Args:
        kind: `"state"` or `"parameter"`, for error messages.
        names: The names, in order.
        values: An array for each.

    Examples:
        >>> import jax, sweep
        >>> def rhs(t: jax.Array, y: sweep.Record, p: sweep.Record) -> dict[str, jax.Array]:
        ...     s, i = y
        ...     return {"s": p.gamma * i - p["lambda"] * s * i, "i": p["lambda"] * s * i - p.gamma * i}
        >>> y = sweep.Record("state", ["s", "i"], [0.75, 0.25])
        >>> rhs(0, y, sweep.Record("parameter", ["lambda", "gamma"], [4, 1]))
        {'s': -0.5, 'i': 0.5}
    """

    __slots__ = ("_kind", "_names", "_values")

    def __init__(self, kind: str, names: Iterable[str], values: Iterable[object]) -> None:
        # Numbers, NumPy's arrays and symbols stand in for JAX's arrays outside a trace.
        self._kind, self._names, self._values = kind, tuple(names), cast(tuple[Array, ...], tuple(values))

    def __getattr__(self, name: str) -> Array:
        # Copying and unpickling ask for these before the slots are filled.
        if name in self.__slots__ or (name.startswith("__") and name.endswith("__")):
            raise AttributeError(name)
        if len(alike := spellings(name, self._names)) > 1:
            raise AttributeError(
                f"Python reads the {self._kind}s {' and '.join(map(repr, alike))} as one name. "
                f"Rename one, or write {'y' if self._kind == 'state' else 'p'}[{alike[0]!r}]."
            )
        return self[name]

    @overload
    def __getitem__(self, key: str | int) -> Array: ...

    @overload
    def __getitem__(self, key: slice) -> tuple[Array, ...]: ...

    def __getitem__(self, key: str | int | slice) -> Array | tuple[Array, ...]:
        if not isinstance(key, str):
            return self._values[key]
        if (name := as_declared(key, self._names)) not in self._names:
            raise AttributeError(f"there is no {self._kind} {key!r}. {suggestion(key, self._names)}")
        return self._values[self._names.index(name)]

    def __iter__(self) -> Iterator[Array]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"{self._kind}s({', '.join(f'{name}={value}' for name, value in as_dict(self).items())})"

    def tree_flatten(self) -> tuple[tuple[Array, ...], tuple[str, tuple[str, ...]]]:
        return self._values, (self._kind, self._names)

    @classmethod
    def tree_unflatten(cls, shape: tuple[str, tuple[str, ...]], values: Iterable[Array]) -> "Record":
        return cls(*shape, values)


def as_dict(record: Record) -> dict[str, Array]:
    return dict(zip(record._names, record._values, strict=True))
