"""Before a GPU's first chunk is written, a spread of the points is computed on it and on the CPU."""

import json
import threading
import zlib
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from .agreement import Reference, spread_over
from .devices import device_name, host_device, is_gpu
from .files import names_in, write_together
from .job import Compute, Job
from .ledger import GROUP
from .metadata import read_json
from .progress import counted, say

if TYPE_CHECKING:
    from jax import Device

_PREFIX, _MOST_SHOWN = "check-", 5


class Disagreement(OSError):
    """A device's results are not the CPU's. Like a failing disk, it is no fault of the input."""


@dataclass(frozen=True)
class Check:
    device: str
    # "agreed", "disagreed", or "skipped" where the process's owner has started JAX with no CPU.
    verdict: str
    points: int = 0
    at_edges: int = 0
    disagreeing: int = 0
    examples: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        if self.verdict == "skipped":
            return f"{self.device} was not checked against the CPU, which JAX_PLATFORMS leaves out."
        points = counted(self.points, "point")
        if self.verdict == "agreed":
            edges = f", but for rounding at {self.at_edges:,} on an edge" if self.at_edges else ""
            return f"{self.device} agreed with the CPU at {points}{edges}."
        lines = [f"{self.device} disagreed with the CPU at {self.disagreeing:,} of {points}:", *self.examples]
        return "\n  ".join(lines)


class CrossCheck:
    """One for a run. `record` keeps each verdict."""

    def __init__(self, job: Job, record: Callable[[Check], None]) -> None:
        self._job, self._record, self._lock = job, record, threading.Lock()
        self._reference: Reference | None = None
        self._told: list[Check] = []

    def __call__(self, device: "Device", compute: Compute, cancel: threading.Event) -> None:
        if not is_gpu(device):
            return
        check = (
            self._check(device, compute, cancel) if host_device() else Check(device_name(device), "skipped")
        )
        with self._lock:
            if is_new := check not in self._told:
                self._told.append(check)
                self._record(check)
        if check.verdict == "disagreed":
            raise Disagreement(
                f"{check}\nThat is more than rounding explains, so this run wrote nothing from that device. "
                "Use --device cpu, and report this with the output of `sweep doctor`."
            )
        if is_new:
            say(str(check))

    def _check(self, device: "Device", compute: Compute, cancel: threading.Event) -> Check:
        job = self._job
        with self._lock:
            places = spread_over(tuple(job.space.sizes.values()))
            reference = self._reference = self._reference or Reference(job, places, cancel)
        found = compute(reference.points)
        with self._lock:
            result = reference.compare(found, [x for x in job.layout.variables if x not in job.unrepeatable])
        wrong = result.differences
        verdict = "disagreed" if wrong else "agreed"
        return Check(
            device_name(device), verdict, result.points, result.at_edges, len(wrong), wrong[:_MOST_SHOWN]
        )


def write_check(store: Path, check: Check) -> None:
    """A file for each kind of device and verdict, so that no shard erases what another found."""
    name = f"{_PREFIX}{zlib.crc32(check.device.encode()):08x}-{check.verdict}.json"
    write_together({store / GROUP / name: json.dumps(asdict(check)).encode()})


def read_checks(store: Path) -> list[Check]:
    names = sorted(name for name in names_in(store / GROUP) if name.startswith(_PREFIX))
    return [Check(**fields) for name in names if (fields := read_json(store / GROUP / name))]
