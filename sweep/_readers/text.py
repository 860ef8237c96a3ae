"""Decode a text file however it was saved."""

import codecs
import re
from pathlib import Path

from .._errors import InputError
from .._model.limits import require_within

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: Path, limit: str) -> bytes:
    try:
        require_within(limit, path.stat().st_size, f"Check that {path} is the right file, or split it.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def decode(data: bytes, path: Path, encoding: str | None = None) -> tuple[str, bool]:
    """The text, with Unix line ends, and whether its code page had to be guessed."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    declared = marked or encoding or _unmarked_utf16(data)
    guessed = False
    try:
        text = data.decode(declared or "utf-8")
    except LookupError:
        raise InputError(
            f"Unknown encoding {encoding!r}. Use a name such as 'cp1250' or 'shift_jis'."
        ) from None
    except UnicodeDecodeError as error:
        if declared:
            raise InputError(
                f"{path} is not valid {declared} at byte {error.start}. Save it as UTF-8."
            ) from None
        # Numbers and ASCII names read the same in every legacy code page.
        text, guessed = data.decode("cp1252", errors="replace"), True
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as UTF-8 text.")
    return re.sub(r"\r+\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a"), guessed


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:512]
    for offset, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > len(head) / 4:
            return name
    return None
