"""Refuse work whose results cannot fit, before anything is allocated or written."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from .._errors import InputError
from . import cgroups
from .progress import byte_size, say

# Regime maps shrink by roughly this much, so a disk that cannot hold even that is refused.
_HOPED_COMPRESSION = 8
_SMALLER = 'use fewer points, or leave variables out: drop = ["outcome", "final_prevalence"] under [store]'


def require_disk(path: Path, raw_bytes: int, reclaimed: int = 0, *, resuming: bool = False) -> None:
    folder = next(folder for folder in (path, *path.parents) if folder.exists())
    usage = shutil.disk_usage(folder)
    if not usage.total:
        # Some network file systems report no size at all.
        return
    free = usage.free + reclaimed
    if raw_bytes // _HOPED_COMPRESSION > free:
        fix = "Free some space or move the store" if resuming else f"Choose another disk, {_SMALLER}"
        raise InputError(
            f"The {'rest of the ' * resuming}store cannot fit on the disk: "
            f"it needs about {byte_size(raw_bytes // _HOPED_COMPRESSION)} "
            f"({byte_size(raw_bytes)} before compression), and {folder} has {byte_size(free)} free. "
            f"{fix}."
        )
    if raw_bytes > free:
        say(f"The disk may fill: {byte_size(free)} is free, for {byte_size(raw_bytes)} before compression.")


def require_memory(raw_bytes: int, fix: str = f"Pass store= to write it to disk, {_SMALLER}.") -> None:
    if (limit := memory_limit()) is not None and raw_bytes > limit // 2:
        raise InputError(
            f"The result needs {byte_size(raw_bytes)}, over the limit of half this job's "
            f"{byte_size(limit)} of memory. {fix}"
        )


def memory_limit() -> int | None:
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in ("memory.max", "memory.limit_in_bytes"):
        limits += [numbers[0] for numbers in cgroups.limits("memory", file)]
    # Some Slurm sites kill a job that passes its request, with no cgroup. 0 asks for the whole node.
    with suppress(KeyError, ValueError):
        limits += filter(None, [2**20 * int(os.environ["SLURM_MEM_PER_NODE"])])
    return min(limits, default=None)


def size_on_disk(path: Path) -> int:
    total = 0
    for file in path.rglob("*"):
        # A running job's scratch files come and go.
        with suppress(FileNotFoundError):
            total += file.stat().st_size if file.is_file() else 0
    return total
