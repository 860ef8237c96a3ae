"""How far a store has got, and what it found, from its ledger alone."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path

from .._attractors.findings import REMEDIES
from .._spec.errors import InputError
from .._spec.labels import Regime
from .chunks import Chunks
from .header import Header, read_header
from .ledger import CONCLUSIONS, CONSTANTS, GROUP, Record
from .metadata import ROOT, read_json, read_root, torn_metadata
from .progress import counted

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

    @property
    def complete(self) -> bool:
        return self.chunks_done == self.chunks


def status_of(chunks: Chunks, pairs_per_point: int, records: Sequence[Record]) -> Status:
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
    )


def describe(status: Status) -> list[str]:
    done = f"{status.chunks_done:,} of {counted(status.chunks, 'chunk')} done"
    return [
        f"{done} ({status.points_done:,} of {counted(status.points, 'point')}).",
        *_regimes(status),
        *_troubles(status),
        *_notes(status),
    ]


def damage_in(status: Status) -> str:
    return (
        f"The store is damaged: files of {', '.join(status.damaged)} are missing, torn or out of date. "
        "`sweep run`, or whichever command made the store, mends it when run again."
    )


def _notes(status: Status) -> list[str]:
    lines = [damage_in(status)] if status.damaged else []
    if status.outdated:
        lines.append(f"The claims' flags are pending in {counted(status.outdated, 'finished chunk')}.")
    if status.from_older_search:
        lines.append(
            f"{counted(status.from_older_search, 'chunk')} came from the older search of sweep 0.1.0, "
            "which can miss an endemic state. They are worth a `sweep verify`."
        )
    return lines


def _regimes(status: Status) -> list[str]:
    counts = {name: status.counts[f"regime.{name}"] for name in Regime.__members__}
    if not any(counts.values()):
        return []
    counts["pending"] = status.points - status.points_done
    width = len(f"{status.points:,}")
    return [f"  {name:<14}{n:>{width},}  {n / status.points:7.2%}" for name, n in counts.items() if n]


def _troubles(status: Status) -> list[str]:
    lines = []
    for label, noun, plural in (("regime", "point", "points"), ("outcome", "trajectory", "trajectories")):
        undecided, failed = (status.counts[f"{label}.{name}"] for name in ("undecided", "failed"))
        if undecided or failed:
            lines.append(f"{counted(undecided, noun, plural)} undecided and {failed:,} failed:")
            reasons = {
                remedy: status.counts[f"{label}_reason.{why.name}"] for why, remedy in REMEDIES.items()
            }
            lines += [f"  {count:,} {remedy}." for remedy, count in reasons.items() if count]
    if crowded := status.counts["equilibria_left_out"]:
        lines.append(
            f"The store has too few slots for the equilibria of {counted(crowded, 'point')}: "
            "sweep.equilibria gives them all."
        )
    return lines
