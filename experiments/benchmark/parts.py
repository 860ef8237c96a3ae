"""What the benchmark's parts share: their size, a run of the product, and a table to report in."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from processes import CORES, Measured, python


@dataclass(frozen=True)
class Size:
    shrink: int
    judged_pairs: int
    seconds_per_peer: float


FULL, QUICK = Size(1, 2048, 2.0), Size(16, 64, 0.2)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def run_sweep(folder: Path, cores: Sequence[int] = CORES) -> Measured:
    words = ("run", folder / "experiment.toml", "-o", folder / "store.zarr", "--overwrite")
    return python("-m", "sweep", *words, cache=folder / "cache", cores=cores)
