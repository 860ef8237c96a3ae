"""How far a store has got, and what it found, from its ledger alone."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path

from .._attractors.findings import REMEDIES
from .._spec.errors import InputError
from .._spec.labels import Regime
from .chunks import Chunks
from .header import Header, read_header
from .ledger import Ledger, Record
from .progress import counted


@dataclass(frozen=True)
class Status:
    chunks: int
    chunks_done: int
    points: int
    points_done: int
    pairs_per_point: int
    counts: Counter[str]
    devices: list[str]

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


def read_status(path: Path) -> Status:
    header, ledger = require_header(path), Ledger(path)
    records = (ledger.read(index, thorough=False) for index in range(len(header.chunks)))
    return status_of(header.chunks, header.pairs_per_point, [record for record in records if record])


def describe(status: Status) -> list[str]:
    done = f"{status.chunks_done:,} of {counted(status.chunks, 'chunk')} done"
    return [
        f"{done} ({status.points_done:,} of {counted(status.points, 'point')}).",
        *_regimes(status),
        *_troubles(status),
    ]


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
