"""Compiled programs kept on disk, so that a second run neither traces nor compiles.

JAX's own cache is a global setting, and still traces and lowers every program.
"""

import hashlib
import os
import pickle
import platform
from collections.abc import Hashable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import jax
from jax.experimental import serialize_executable
from jax.stages import Compiled
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from .cache import SUFFIXES, cache_file, keep, recalled

_MOST_BYTES = 2**29


def file_for(key: Hashable, source: str, device: jax.Device) -> Path:
    """Where the program named by `key`, and written in the file `source`, is kept."""
    target = (device.id, device.device_kind, device.client.platform_version, os.environ.get("XLA_FLAGS"))
    text = repr((key, _environment(), _contents(source), target))
    return cache_file(f"{hashlib.sha256(text.encode()).hexdigest()[:32]}.kernel")


class Saved(NamedTuple):
    results: PyTree[jax.ShapeDtypeStruct]
    serialised: tuple[bytes, PyTreeDef, PyTreeDef]


def read(file: Path) -> Saved | None:
    """Far quicker than loading."""
    with suppress(Exception):
        return Saved(*pickle.loads(recalled(file) or b""))
    return None


def load(saved: Saved, device: jax.Device) -> Compiled | None:
    with suppress(Exception):
        return serialize_executable.deserialize_and_load(
            *saved.serialised, backend=device.client, execution_devices=[device]
        )
    return None


def save(file: Path, compiled: Compiled) -> None:
    """A cache that cannot be written costs only time."""
    with suppress(OSError, ValueError, pickle.PicklingError, AttributeError, jax.errors.JaxRuntimeError):
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), compiled.out_info)
        keep(file, pickle.dumps((shapes, serialize_executable.serialize(compiled))))
        _drop_oldest(file.parent)


def _drop_oldest(folder: Path) -> None:
    kept = 0
    files = [file for suffix in SUFFIXES for file in folder.glob(f"*{suffix}")]
    for status, file in sorted(((f.stat(), f) for f in files), key=lambda s: -s[0].st_mtime):
        kept += status.st_size
        if kept > _MOST_BYTES:
            file.unlink(missing_ok=True)


@cache
def _environment() -> str:
    """Nodes that share a home folder may differ in their processors."""
    features = platform.processor() if platform.system() != "Linux" else ""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    sources = [_contents(str(file)) for file in sorted(Path(__file__).parents[1].rglob("*.py"))]
    libraries = [version(name) for name in ("jax", "jaxlib", "diffrax")]
    return repr((platform.machine(), platform.python_version(), features, libraries, sources))


@cache
def _contents(file: str) -> str:
    with suppress(OSError):
        return hashlib.sha256(Path(file).read_bytes()).hexdigest()
    return file
