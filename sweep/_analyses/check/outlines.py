"""What tracing the built-in claims shows, kept on disk. It is the slowest part of a run's start.

Their code is the package's own, so its files vouch for them. A user's claim may read anything, and is
traced in every run.
"""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np

from ..._backend.cache import cache_file, keep, recalled
from ..._backend.startup import jax_version
from ..._model.equations import Equations
from ..._readers.loading import builtin_names, load_model


@dataclass(frozen=True)
class Outline:
    """All that a run needs of a hypothesis or a conclusion whose kernel is already compiled."""

    stored_digest: str
    # The same, unless it calls Python.
    digest: str
    reads: tuple[str, ...]
    over_states: bool


def recall(equations: Equations) -> list[Outline] | None:
    if (file := _file(equations)) and (content := recalled(file)):
        sources, rows = json.loads(content)
        if sources == _sources():
            return [Outline(a, b, tuple(reads), states) for a, b, reads, states in rows]
    return None


def remember(equations: Equations, outlines: Sequence[Outline]) -> None:
    if (file := _file(equations)) and all(each.digest == each.stored_digest for each in outlines):
        keep(file, json.dumps([_sources(), [astuple(outline) for outline in outlines]]).encode())


def _file(equations: Equations) -> Path | None:
    model = equations.model
    # The value of an array parameter would be part of the traced program.
    has_arrays = len(equations.names) < len(model.parameters)
    if has_arrays or model.name not in builtin_names() or load_model(model.name) is not model:
        return None
    return cache_file(f"{model.name}-{jax_version().replace(' ', '-')}.claims")


@cache
def _sources() -> str:
    digest = hashlib.sha256(np.__version__.encode())
    for package in ("sweep", "sweep.models"):
        for file in sorted(Path(import_module(package).__path__[0]).rglob("*.py")):
            digest.update(file.read_bytes())
    return digest.hexdigest()
