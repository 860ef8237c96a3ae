"""What a node offers a run, in words for a bug report."""

import os
import platform
import subprocess
import tempfile
from importlib import metadata
from typing import TYPE_CHECKING

from .. import __version__
from .._backend.cache import cache_file
from .._backend.llvm import machine
from .._backend.startup import why_no_gpu
from .devices import device_name, granted_cores, is_gpu, worker_devices
from .progress import byte_size, counted
from .room import memory_limit, size_on_disk

if TYPE_CHECKING:
    from jax import Device

_LIBRARIES = ("jax", "jaxlib", "diffrax", "llvmlite", "numpy", "scipy", "xarray", "zarr", "distributed")
# By prefix. None of them holds a secret.
_SETTINGS = ("SWEEP_", "JAX_", "XLA_", "CUDA_VISIBLE_DEVICES", "LD_LIBRARY_PATH", "SLURM_CPUS_PER_TASK")


def facts() -> dict[str, str]:
    installed = {str(each.name).lower().replace("_", "-"): each.version for each in metadata.distributions()}
    plugins = sorted(name for name in installed if name.startswith(("jax-cuda", "jax-rocm")))
    processor, memory = machine.host(), memory_limit()
    return {
        "sweep": f"{__version__}, Python {platform.python_version()}, {platform.platform()}",
        "libraries": ", ".join(f"{x} {installed[x]}" for x in (*_LIBRARIES, *plugins) if x in installed),
        "settings": " ".join(f"{x}={os.environ[x]}" for x in sorted(os.environ) if x.startswith(_SETTINGS)),
        "cpu": f"{processor.name if processor else platform.machine()}, {counted(granted_cores(), 'core')}",
        "memory": byte_size(memory) if memory else "unknown",
        "driver": _driver(),
        "cache": _cache(),
    }


def devices_to_try(kind: str) -> dict[str, "Device"]:
    """By name: each device that `kind` allows, the CPU first."""
    found = dict.fromkeys([*worker_devices("cpu"), *([] if kind == "cpu" else worker_devices("auto"))])
    return {f"{device_name(x)} {x.id}" if is_gpu(x) or x.id else "cpu": x for x in found}


def gpu_summary() -> tuple[bool, str]:
    """Whether there is any. Then which, or else why not."""
    if not (gpus := [x for x in dict.fromkeys(worker_devices("auto")) if is_gpu(x)]):
        return False, f"none. {why_no_gpu()}"
    limits = [(x.memory_stats() or {}).get("bytes_limit") for x in gpus]
    each = (
        x.device_kind + (f" ({byte_size(n)} usable)" if n else "") for x, n in zip(gpus, limits, strict=True)
    )
    return True, f"{', '.join(each)}; {' '.join(gpus[0].client.platform_version.split())}"


def _driver() -> str:
    command = [
        "nvidia-smi",
        "--query-gpu=name,driver_version,memory.used,memory.total",
        "--format=csv,noheader",
    ]
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=20, check=False
        )
    except FileNotFoundError:
        return "no nvidia-smi"
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"nvidia-smi failed: {error}"
    return "; ".join((done.stdout or done.stderr).strip().splitlines())


def _cache() -> str:
    folder = cache_file("any").parent
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as trial:
            trial.write(b"trial")
        return f"{folder}, writable, {byte_size(size_on_disk(folder))}"
    except OSError as error:
        return f"{folder} cannot be written ({error.strerror}), so every run will compile. Set SWEEP_CACHE."
