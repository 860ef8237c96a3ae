"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

SCRATCH_SUFFIX = ".partial"


def scratch_for(path: Path) -> Path:
    """A neighbouring name that no other process, on any node, will choose."""
    return path.with_name(f".{path.name}.{secrets.token_hex(6)}{SCRATCH_SUFFIX}")


def scratch_target(name: str) -> str | None:
    """The name that a scratch file was meant to take, or None if it is not one."""
    if name.startswith(".") and name.endswith(SCRATCH_SUFFIX):
        return name[1:].removesuffix(SCRATCH_SUFFIX).rpartition(".")[0]
    return None


def sync_to_disk(path: Path) -> None:
    """A file or a folder. Not every file system can."""
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def names_in(folder: Path) -> set[str]:
    """Listing is also how to look on NFS, which remembers for a minute that a file asked for was missing."""
    try:
        return {entry.name for entry in folder.iterdir()}
    except (FileNotFoundError, NotADirectoryError):
        return set()


def write_together(contents: Mapping[Path, bytes], sync: bool = False) -> None:
    """Write every file under a scratch name, then rename them in order."""
    try:
        _write_then_rename(contents, sync)
    except FileNotFoundError:
        # A second run of the same shard has just started, and took our scratch files for a dead run's.
        _write_then_rename(contents, sync)


def _write_then_rename(contents: Mapping[Path, bytes], sync: bool) -> None:
    scratch = {path: scratch_for(path) for path in contents}
    try:
        for path, content in contents.items():
            scratch[path].write_bytes(content)
            if sync:
                sync_to_disk(scratch[path])
        for path in contents:
            scratch[path].replace(path)
            if sync:
                sync_to_disk(path.parent)
    except BaseException:
        for file in scratch.values():
            file.unlink(missing_ok=True)
        raise
