"""How far a store has got, and what it found, from its ledger alone."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path

from .._errors import InputError
from .chunks import Chunks
from .cross_check import Check, read_checks
from .header import Header, read_header
from .ledger import CONCLUSIONS, CONSTANTS, GROUP, ChunkRecord
from .metadata import ROOT, read_json, read_root, torn_metadata

# A store up to this size has its checksums read, and not just its files' sizes.
_THOROUGH_BYTES = 2**28


@dataclass(frozen=True)
class Status:
    chunks: int
    chunks_done: int
    points: int
    points_done: int
    pairs_per_point: int
    counts: Counter[str]
    devices: list[str]
    # Chunks that are done but for their claims' flags, and chunks that version 0.1.0 computed.
    outdated: int = 0
    from_older_search: int = 0
    # Arrays with a file that is missing or torn.
    damaged: tuple[str, ...] = ()
    # Each kind of GPU against the CPU.
    checks: tuple[Check, ...] = ()

    @property
    def complete(self) -> bool:
        return self.chunks_done == self.chunks


def status_of(chunks: Chunks, pairs_per_point: int, records: Sequence[ChunkRecord]) -> Status:
    counts: Counter[str] = Counter()
    for record in records:
        counts.update(record.counts)
    done, devices = sum(record.points for record in records), sorted({record.device for record in records})
    return Status(len(chunks), len(records), prod(chunks.sizes), done, pairs_per_point, counts, devices)


def require_header(path: Path) -> Header:
    if not path.exists():
        raise InputError(
            f"There is no store {path}. Check the path; a queued job makes it only when it starts."
        )
    if (header := read_header(path)) is None:
        raise InputError(
            f"{path} is not a store that sweep wrote. Give the path that followed `sweep run ... -o`."
        )
    return header


def read_status(path: Path, checksums: bool = True) -> Status:
    header = require_header(path)
    ledger, names = header.ledger(path), [*range(len(header.chunks)), CONSTANTS, CONCLUSIONS]
    entries = ledger.entries(names, thorough=False)
    sizes = (size for entry in entries.values() if entry.record for size, _ in entry.record.files.values())
    if checksums and sum(sizes) <= _THOROUGH_BYTES:
        entries = ledger.entries(names, thorough=True)
    damaged = {name for entry in entries.values() for name in entry.damaged}
    damaged |= {*torn_metadata(path, read_root(path)), *([] if CONSTANTS in entries else [GROUP])}
    damaged |= set() if read_json(path / ROOT) else {ROOT}
    chunks = [entry for name, entry in entries.items() if isinstance(name, int)]
    records = [entry.record for entry in chunks if entry.record]
    return replace(
        status_of(header.chunks, header.pairs_per_point, records),
        outdated=sum(entry.outdated for entry in chunks if entry.record),
        from_older_search=sum(not record.version for record in records),
        damaged=tuple(sorted(damaged)),
        checks=tuple(read_checks(path)),
    )


def damage_in(status: Status) -> str:
    return (
        f"The store is damaged: files of {', '.join(status.damaged)} are missing, torn or out of date. "
        "`sweep run`, or whichever command made the store, mends it when run again."
    )
