"""The folder in which slow results are kept between runs. One that cannot be used costs only time."""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

# Of the files that are ours to drop. The folder may hold others.
_SUFFIXES = (".kernel", ".claims", ".sobol")
_DIGEST_BYTES, _MOST_BYTES = 32, 2**29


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
        handle, draft = tempfile.mkstemp(file.suffix, dir=file.parent)
        try:
            with os.fdopen(handle, "wb") as written:
                written.write(hashlib.sha256(content).digest() + content)
            Path(draft).replace(file)
        finally:
            Path(draft).unlink(missing_ok=True)
        _drop_oldest(file.parent)


def _drop_oldest(folder: Path) -> None:
    kept = 0
    with os.scandir(folder) as entries:
        files = [(entry.stat(), entry.path) for entry in entries if entry.name.endswith(_SUFFIXES)]
    for status, file in sorted(files, key=lambda pair: -pair[0].st_mtime):
        kept += status.st_size
        if kept > _MOST_BYTES:
            Path(file).unlink(missing_ok=True)
