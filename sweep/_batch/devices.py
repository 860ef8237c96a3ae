"""The workers that this process may run: one per GPU, or one per granted core."""

import math
import os
from contextlib import suppress
from typing import TYPE_CHECKING

from .._errors import InputError, require_known
from . import cgroups
from .progress import counted

if TYPE_CHECKING:
    from jax import Device

KINDS = ("auto", "cpu", "gpu")
_CPU_PAIRS = 2**17
_GPU_PAIRS = 2**22
# A generous allowance for a pair's share of the engine's arrays. The engine halves its block if it is short.
_GPU_BYTES_PER_PAIR = 4096


def worker_devices(kind: str) -> list["Device"]:
    """A device for each worker. The cores share one."""
    import jax

    from .._backend.startup import start_jax

    require_known("device", [kind], KINDS)
    failure = start_jax()
    if kind != "cpu":
        try:
            return list(jax.local_devices(backend="gpu"))
        except RuntimeError:
            if kind == "gpu":
                raise _no_gpu(failure) from None
    hosts = list(jax.local_devices(backend="cpu"))
    return hosts if len(hosts) > 1 else hosts * granted_cores()


def _no_gpu(failure: str) -> InputError:
    import jax

    try:
        jax.local_devices(backend="cuda")
    except RuntimeError as error:
        # JAX lets some backends fail quietly, and keeps the reason for those who ask by name.
        failure = failure or (str(error) if "failed to initialize" in str(error) else "")
    cause = (
        f"The GPU could not start. {failure}\nSee that it is free, and"
        if failure
        else "JAX finds no GPU. Install `jax[cuda12]` with pip (the `cuda` extra), and"
    )
    return InputError(
        f"{cause} check `nvidia-smi`, CUDA_VISIBLE_DEVICES and JAX_PLATFORMS. Or use --device cpu."
    )


def host_device() -> "Device | None":
    """For small checks, which should take no GPU's memory. None if JAX is confined to the GPUs."""
    import jax

    from .._backend.startup import start_jax

    start_jax()
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def granted_cores() -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    # Not every Slurm site binds a job to its cores, and a container's quota never does.
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ.get("SLURM_CPUS_PER_TASK") or os.environ["SLURM_CPUS_ON_NODE"]))
    for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        limits += [math.ceil(quota / period) for quota, period in cgroups.limits("cpu", *files)]
    return max(1, min(limits))


def workers_on(device: "Device") -> int:
    return granted_cores() if device.platform == "cpu" else 1


def pairs_at_once(device: "Device") -> int:
    """How much to hand a device in one call."""
    if device.platform == "cpu":
        return _CPU_PAIRS
    memory = device.memory_stats() or {}
    free = memory.get("bytes_limit", math.inf) - memory.get("bytes_in_use", 0)
    return int(max(2**12, min(_GPU_PAIRS * _GPU_BYTES_PER_PAIR, free) // _GPU_BYTES_PER_PAIR))


def device_name(device: "Device") -> str:
    return "cpu" if device.platform == "cpu" else f"gpu ({device.device_kind})"


def describe_workers(devices: list["Device"]) -> str:
    several = len(set(devices)) > 1 or devices[0].platform != "cpu"
    return f"{device_name(devices[0])}, {counted(len(devices), 'device' if several else 'core')}"
