"""What tracing the built-in claims shows, kept on disk. It is the slowest part of a run's start.

Their code is the package's own, so its files vouch for them. A user's claim may read anything, and is
traced in every run.
"""

import hashlib
import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass
from functools import cache
from importlib import import_module
from pathlib import Path

import jax
import numpy as np

from ..._batch.files import write_together
from ..._spec.equations import Equations
from ..._spec.loading import builtin_names, load_model


@dataclass(frozen=True)
class Outline:
    """All that a run needs of a hypothesis or a conclusion whose kernel is already compiled."""

    stored_digest: str
    # The same, unless it calls Python.
    digest: str
    reads: tuple[str, ...]
    over_states: bool


def recall(equations: Equations) -> list[Outline] | None:
    with suppress(OSError, ValueError, TypeError, KeyError):
        if file := _file(equations):
            kept = json.loads(file.read_bytes())
            if kept["check"] == _check(kept["outlines"]):
                return [Outline(a, b, tuple(reads), states) for a, b, reads, states in kept["outlines"]]
    return None


def remember(equations: Equations, outlines: Sequence[Outline]) -> None:
    """A cache that cannot be written costs only time."""
    with suppress(OSError):
        if (file := _file(equations)) and all(each.digest == each.stored_digest for each in outlines):
            rows = [astuple(outline) for outline in outlines]
            file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            write_together({file: json.dumps({"check": _check(rows), "outlines": rows}).encode()})


def _file(equations: Equations) -> Path | None:
    model = equations.model
    # The value of an array parameter would be part of the traced program.
    has_arrays = len(equations.names) < len(model.parameters)
    if has_arrays or model.name not in builtin_names() or load_model(model.name) is not model:
        return None
    root = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    return Path(
        os.environ.get("SWEEP_CACHE") or Path(root, "sweep"), f"{model.name}-{jax.__version__}.claims"
    )


def _check(rows: object) -> str:
    return hashlib.sha256(json.dumps([_sources(), np.__version__, rows]).encode()).hexdigest()


@cache
def _sources() -> str:
    digest = hashlib.sha256()
    for package in ("sweep", "sweep.models"):
        for file in sorted(Path(import_module(package).__path__[0]).rglob("*.py")):
            digest.update(file.read_bytes())
    return digest.hexdigest()
