"""Bring a store up to date with a job whose claims, but not whose equations, have been edited.

The claims' flags are cleared at once, and worked out again chunk by chunk from the results that are kept.
"""

import errno
import shutil
from pathlib import Path

from .header import Header, read_header
from .job import Job
from .ledger import CONSTANTS, GROUP, Ledger
from .metadata import group_metadata, members_of, read_root, write_metadata
from .template import root_of

# How the store began, which no later run rewrites.
_HISTORY = ("versions", "device")


def revise(path: Path, header: Header, job: Job) -> None:
    new, old = root_of(job, header.chunks, ""), read_root(path)
    attributes = old["attributes"] | {k: v for k, v in new["attributes"].items() if k not in _HISTORY}
    # Under one compiler the fingerprints agree, up to how a device rounds.
    if header.fingerprint.compiler == job.fingerprint().compiler:
        for name in job.fingerprint().attributes():
            del attributes[name]
        attributes = old["attributes"] | attributes
    edited = header.revision != job.revision()
    if not edited and attributes == old["attributes"]:
        return
    members, changed = members_of(old), [GROUP, *job.revisable] if edited else []
    members = {name: member for name, member in members.items() if name not in changed}
    members |= {name: member for name, member in members_of(new).items() if name in changed}
    try:
        if edited:
            _clear(path, job)
        write_metadata(
            path, group_metadata(attributes, members), [name for name in changed if name in members]
        )
    except OSError as error:
        # A finished store may be read-only, and is still right if its claims are.
        if edited or error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
            raise
    for name in set(changed) - members.keys():
        shutil.rmtree(path / name, ignore_errors=True)


def _clear(path: Path, job: Job) -> None:
    Ledger(path).path(CONSTANTS).unlink(missing_ok=True)
    for name in job.revisable:
        for at, file in enumerate((path / name).glob("c*")):
            # Another shard may have got here first, and be writing the new flags.
            if at % 64 == 0 and (header := read_header(path)) and header.revision == job.revision():
                return
            file.unlink(missing_ok=True)
