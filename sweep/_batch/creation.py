"""Make a store, or find the one already there. Any number of jobs may try at once, and any may be killed.

A store is built under a scratch name and renamed into place, which succeeds for one job only.
"""

import errno
import os
import shutil
from pathlib import Path

from .._errors import InputError
from .._model.space import point_count
from .chunks import Chunks, bytes_per_point, chunks_of
from .files import scratch_for, scratch_target, sync_to_disk
from .header import Header, are_comparable, read_header, require_same
from .job import Job
from .progress import say
from .revision import revise
from .room import require_disk, size_on_disk
from .template import write_template


def as_store_path(store: object) -> Path:
    if not isinstance(store, str | os.PathLike) or not os.fspath(store):
        raise InputError(f"A store is the path of a folder, such as 'map.zarr', not {store!r}.")
    if "://" in os.fspath(store):
        raise InputError(f"{store} is a URL. A store is a folder on a local or shared file system.")
    return Path(store).expanduser().resolve()


def existing_header(path: Path) -> Header | None:
    """None if the place is free."""
    for parent in path.parents:
        if parent.is_file():
            raise InputError(f"{parent} is a file, so it cannot hold the store. Choose another path.")
    if not path.exists():
        return None
    if path.is_dir() and not any(path.iterdir()):
        if path == Path.cwd() or os.path.ismount(path):
            raise InputError(
                f"{path} itself cannot become a store. Name one inside it, such as {path / 'map.zarr'}."
            )
        return None
    if (header := read_header(path)) is None:
        raise InputError(
            f"{path} exists and is not a store that sweep wrote, so even --overwrite leaves it alone. "
            "Choose another path, or remove it yourself."
        )
    return header


def preview(path: Path, job: Job) -> Chunks:
    """The chunks that a run would fill, or the refusal that it would meet. Nothing is written."""
    job.fingerprint()
    job.revision()
    if (header := existing_header(path)) is None:
        require_disk(path, point_count(job.space) * bytes_per_point(job))
        return chunks_of(job)
    require_same(path, header, job)
    return header.chunks


def create_or_open(path: Path, job: Job, device: str, overwrite: bool) -> Header:
    # Making the fingerprint may show the model to be broken, so it comes before any writing.
    job.fingerprint()
    job.revision()
    header = existing_header(path)
    if header is None or overwrite:
        if header is not None:
            _require_only_ours(path, header)
        require_disk(path, point_count(job.space) * bytes_per_point(job), size_on_disk(path) if header else 0)
        _create(path, job, device, replace=header is not None)
        header = existing_header(path)
        assert header is not None
    require_same(path, header, job)
    if not are_comparable(header.fingerprint, job.fingerprint()):
        say("The store was begun under another version of JAX, so its model is compared by value only.")
    revise(path, header, job)
    _remove_abandoned(path)
    return header


def _require_only_ours(path: Path, header: Header) -> None:
    ours = header.members | {"zarr.json", ".DS_Store"}
    if strangers := sorted(
        entry.name for entry in path.iterdir() if (scratch_target(entry.name) or entry.name) not in ours
    ):
        raise InputError(
            f"{path} also holds {', '.join(strangers[:5])}, which sweep did not write and --overwrite "
            "will not remove. Move that out, or choose another path."
        )


def _create(path: Path, job: Job, device: str, replace: bool) -> None:
    scratch = scratch_for(path)
    try:
        scratch.mkdir(parents=True)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise InputError(f"Cannot write in {path.parent}: {error.strerror}. Choose another path.") from None
    try:
        write_template(scratch, job, chunks_of(job), device)
        if replace:
            path.rename(scratch_for(path))
        scratch.rename(path)
        sync_to_disk(path.parent)
    except Exception:
        # Losing the race shows as a failed rename, or as the winner clearing our scratch folder away.
        if replace or read_header(path) is None:
            raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _remove_abandoned(path: Path) -> None:
    for entry in path.parent.glob(".*"):
        if scratch_target(entry.name) == path.name:
            shutil.rmtree(entry, ignore_errors=True)
