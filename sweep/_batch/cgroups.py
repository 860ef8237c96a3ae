"""The limits of this process's control group, which is how Slurm and containers confine a job."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MEMBERSHIP, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def limits(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in the named files, from each group that has them: a limit on any ancestor binds too."""
    for folder in _folders(controller):
        # No limit is written as "max" or -1.
        with suppress(OSError, ValueError):
            numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
            if min(numbers) > 0:
                yield numbers


def _folders(controller: str) -> list[Path]:
    folders = [_MOUNT]
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            # Version 2 names no controller, and version 1 mounts each on its own.
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(group.lstrip("/"))
                folders += [_MOUNT / controllers / part for part in (own, *own.parents)]
    return folders
