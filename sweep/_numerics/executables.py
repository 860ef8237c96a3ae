"""Compiled programs kept on disk, so that a second run neither traces nor compiles.

JAX's own cache is a global setting, and still traces and lowers every program.
"""

import hashlib
import os
import pickle
import platform
import tempfile
from collections.abc import Hashable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

import jax
from jax.experimental import serialize_executable
from jax.stages import Compiled

_MOST_BYTES = 2**29


def file_for(key: Hashable, source: str, device: jax.Device) -> Path:
    """Where the program named by `key`, and written in the file `source`, is kept."""
    root = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    folder = Path(os.environ.get("SWEEP_CACHE") or Path(root, "sweep"))
    target = (device.id, device.device_kind, device.client.platform_version, os.environ.get("XLA_FLAGS"))
    text = repr((key, _environment(), _contents(source), target))
    return folder / f"{hashlib.sha256(text.encode()).hexdigest()[:32]}.kernel"


def load(file: Path, device: jax.Device) -> Compiled | None:
    try:
        # Loading runs what the file holds, so trust only the user's own.
        if hasattr(os, "getuid") and file.stat().st_uid != os.getuid():
            return None
        content = file.read_bytes()
        if hashlib.sha256(content[32:]).digest() != content[:32]:
            return None
        program, inputs, outputs = pickle.loads(content[32:])
        return serialize_executable.deserialize_and_load(
            program, inputs, outputs, backend=device.client, execution_devices=[device]
        )
    except Exception:
        return None


def save(file: Path, compiled: Compiled) -> None:
    """A cache that cannot be written costs only time."""
    with suppress(OSError, ValueError, pickle.PicklingError, AttributeError, jax.errors.JaxRuntimeError):
        content = pickle.dumps(serialize_executable.serialize(compiled))
        file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=file.parent, suffix=".kernel", delete=False) as draft:
            draft.write(hashlib.sha256(content).digest() + content)
        Path(draft.name).replace(file)
        _drop_oldest(file.parent)


def _drop_oldest(folder: Path) -> None:
    kept = 0
    for status, file in sorted(
        ((f.stat(), f) for f in folder.glob("*.kernel")), key=lambda s: -s[0].st_mtime
    ):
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
