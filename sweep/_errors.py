"""Errors that name the cause and the fix, and the small checks that raise them."""

import difflib
import math
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from numbers import Integral, Real
from typing import Any, TypeVar

Given = TypeVar("Given")


class InputError(ValueError):
    """Something the user gave is wrong. The message says what, and how to mend it.

    Examples:
        >>> import sweep
        >>> try:
        ...     sweep.Experiment("white_comiskey", parameters={"mu": -1})
        ... except sweep.InputError as error:
        ...     print(error)
        Parameter 'mu' cannot be -1: it must be positive.
    """


def suggestion(name: object, valid: Iterable[str]) -> str:
    valid = list(valid)
    choices = {choice.lower(): choice for choice in valid}
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=0.5)
    listing = f"Choose from: {', '.join(valid)}." if choices else "There are none to choose from."
    if alike := [other for other in spellings(str(name), valid) if other != name]:
        return f"Did you mean {alike[0]!r}? It looks alike, but is {alike[0]!a} and not {name!a}. {listing}"
    return f"Did you mean {choices[nearest[0]]!r}? {listing}" if nearest else listing


def spellings(name: str, declared: Iterable[str]) -> list[str]:
    """The declared names that Python reads as `name`: in code, but not in strings, a micro sign is a mu."""
    folded = unicodedata.normalize("NFKC", name)
    return [other for other in declared if unicodedata.normalize("NFKC", other) == folded]


def as_declared(name: Given, declared: Collection[str]) -> Given | str:
    """The model's own spelling of `name`, if it has just one."""
    if not isinstance(name, str) or name in declared:
        return name
    alike = spellings(name, declared)
    return alike[0] if len(alike) == 1 else name


def with_declared_keys(table: Given, declared: Collection[str]) -> Given | dict[str, object]:
    if not isinstance(table, Mapping):
        return table
    renamed = {as_declared(name, declared): value for name, value in table.items()}
    return renamed if len(renamed) == len(table) else table


def require_known(kind: str, names: Iterable[object], valid: Iterable[str]) -> None:
    choices = list(valid)
    for name in names:
        if name not in choices:
            raise InputError(f"Unknown {kind} {name!r}. {suggestion(name, choices)}")


def as_table(
    what: str, value: object, keys: Iterable[str] | None = None, required: Iterable[str] = ()
) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{what} must be a table of names and values, not {_brief(value)}.")
    if keys is not None:
        require_known(f"key in {what}:", value, keys)
    for key in required:
        if key not in value:
            raise InputError(f"{what} has no {key!r}. Add it.")
    return dict(value)


def as_number(what: str, value: object) -> float:
    number = value.item() if getattr(value, "shape", None) == () and hasattr(value, "item") else value
    if isinstance(number, bool) or not isinstance(number, Real) or not _is_finite(number):
        raise InputError(f"{what} must be a finite number, not {_brief(value)}.")
    return float(number)


def as_count(what: str, value: object, least: int = 1) -> int:
    whole = (
        int(value)
        if isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
        else None
    )
    if isinstance(value, bool) or whole is None or whole < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {_brief(value)}.")
    return whole


def as_names(what: str, value: object) -> tuple[str, ...]:
    """A lone string counts as one name, since `("i")` is an easy slip for `("i",)`."""
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(name, str) and name for name in names):
        raise InputError(f"{what} must be a list of names, not {_brief(value)}.")
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{what} lists {name!r} twice. Remove or rename one.")
    return names


def _is_finite(number: Real) -> bool:
    try:
        return math.isfinite(number)
    except OverflowError:
        return False


def _brief(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:77]}..."


class Cancelled(Exception):
    """The caller set the `cancel` event that it gave."""
