"""Run a Python process, and measure it from outside."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

CORES = sorted(os.sched_getaffinity(0))
# Other work on the machine only ever adds time, so every side is given its best of these.
REPEATS = 3


@dataclass(frozen=True)
class Measured:
    seconds: float
    megabytes: float
    output: str


def fastest(run: Callable[[], Measured]) -> Measured:
    return min((run() for _ in range(REPEATS)), key=lambda measured: measured.seconds)


def python(*words: object, cache: Path | None = None, cores: Sequence[int] = CORES) -> Measured:
    """Linux counts the parent's memory towards a child's peak, so the caller must not import JAX."""
    environment = os.environ | ({"SWEEP_CACHE": str(cache)} if cache else {})
    command = [sys.executable, *map(str, words)]
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        began = time.perf_counter()
        pin = partial(os.sched_setaffinity, 0, cores)
        child = subprocess.Popen(command, stdout=output, stderr=errors, env=environment, preexec_fn=pin)
        _, status, usage = os.wait4(child.pid, 0)
        seconds, child.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if child.returncode:
            raise SystemExit(f"{' '.join(command)} failed:\n{errors.read()}")
        return Measured(seconds, usage.ru_maxrss * 1024 / 1e6, output.read())
