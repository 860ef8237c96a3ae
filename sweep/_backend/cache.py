"""The folder in which slow results are kept between runs. One that cannot be used costs only time."""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

# Of the files that are ours to drop. The folder may hold others.
SUFFIXES = (".kernel", ".claims", ".sobol")
_DIGEST_BYTES = 32


def cache_file(name: str) -> Path:
    root = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    return Path(os.environ.get("SWEEP_CACHE") or Path(root, "sweep"), name)


def recalled(file: Path) -> bytes | None:
    """None unless it is whole, and the user's own: loading a program runs what the file holds."""
    with suppress(OSError):
        if not hasattr(os, "getuid") or file.stat().st_uid == os.getuid():
            content = file.read_bytes()
            if hashlib.sha256(content[_DIGEST_BYTES:]).digest() == content[:_DIGEST_BYTES]:
                return content[_DIGEST_BYTES:]
    return None


def keep(file: Path, content: bytes) -> None:
    with suppress(OSError):
        file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=file.parent, suffix=file.suffix, delete=False) as draft:
            draft.write(hashlib.sha256(content).digest() + content)
        Path(draft.name).replace(file)
