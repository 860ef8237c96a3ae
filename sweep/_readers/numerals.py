"""Numbers as people write them, with a decimal point or comma and any usual mark between thousands."""

import math
import re
from collections.abc import Sequence
from typing import cast

import numpy as np

_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# Typeset minus signs, East Asian full-width forms, and narrow spaces. NFKC would also turn 10² into 102.
_TIDY = str.maketrans("\u2212\uff0b\uff0d\uff0e\u00a0\u202f\u2009\u2019", "-+-.   '")
# In threes, or as in India.
_GROUPED = re.compile(r"[-+]?[1-9](?:\d{0,2}([., '])\d{3}(?:\1\d{3})*|\d?(,)(?:\d\d,)+\d{3})")


def plain_number(cell: object) -> float | None:
    """With either decimal mark, and no thousands."""
    text = str(cell).translate(_TIDY).replace(",", ".")
    number = float(text) if _PLAIN.fullmatch(text) else math.nan
    return number if math.isfinite(number) else None


def read_with(mark: str, cell: object) -> float | None:
    """The number, if `mark` is the decimal mark."""
    if not isinstance(cell, str):
        return plain_number(cell)
    whole, _, fraction = (text := cell.translate(_TIDY)).partition(mark)
    if grouped := _GROUPED.fullmatch(whole):
        text = f"{whole.replace(grouped[1] or grouped[2], '')}{mark}{fraction}"
    return None if {".": ",", ",": "."}[mark] in text else plain_number(text)


def read_column(mark: str, cells: Sequence[object]) -> np.ndarray | None:
    """Every cell's number, if `mark` is the decimal mark. None if any has none."""
    kinds = set(map(type, cells))
    plain: Sequence[object] | None = cells if kinds <= {int, float} else None
    # NumPy reads a column with no thousands marks at once, and as `read_with` would.
    if kinds == {str} and re.fullmatch(f"[-+0-9eE{mark}]*", "".join(texts := cast(Sequence[str], cells))):
        plain = texts if mark == "." else [text.replace(mark, ".") for text in texts]
    if plain is not None:
        try:
            values = np.array(plain, float)
        except (ValueError, OverflowError):
            return None
        return values if np.isfinite(values).all() else None
    numbers = []
    for cell in cells:
        if (number := read_with(mark, cell)) is None:
            return None
        numbers.append(number)
    return np.array(numbers)


def marks_that_read(cell: object) -> list[str]:
    return [mark for mark in ".," if read_with(mark, cell) is not None]
