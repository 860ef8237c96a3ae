"""Files that appear whole or not at all."""

import secrets
from collections.abc import Mapping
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


def write_together(contents: Mapping[Path, bytes]) -> None:
    """Write every file under a scratch name, then rename them in order."""
    try:
        _write_then_rename(contents)
    except FileNotFoundError:
        # A second run of the same shard has just started, and took our scratch files for a dead run's.
        _write_then_rename(contents)


def _write_then_rename(contents: Mapping[Path, bytes]) -> None:
    scratch = {path: scratch_for(path) for path in contents}
    try:
        for path, content in contents.items():
            scratch[path].write_bytes(content)
        for path in contents:
            scratch[path].replace(path)
    except BaseException:
        for file in scratch.values():
            file.unlink(missing_ok=True)
        raise
