"""The programs of a run, compiled for an A100, and the shape of the loop that takes the steps.

That needs no GPU, only: pip install jax-cuda12-plugin jax-cuda12-pjrt nvidia-cuda-nvcc-cu12
"""

import math
import re
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import patch

import jax
from parts import table
from workloads import plane

import sweep
from sweep._backend.kernel import Kernel
from sweep._backend.programs import Pending
from sweep._backend.sizes import Sizes, gpu_sizes
from sweep._backend.tables import Signature
from sweep._backend.xla import program as xla
from sweep._system import compiled

A100_BYTES, A100_NAME = 80 * 2**30, "NVIDIA A100-SXM4-80GB"
A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 49152,
    "shared_memory_per_block_optin": 166912,
    "shared_memory_per_core": 167936,
    "threads_per_core_limit": 2048,
    "core_count": 108,
    "fpus_per_core": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "memory_bandwidth": 2039040000000,
    "l2_cache_size": 40 * 2**20,
    "clock_rate_ghz": 1.41,
    "device_memory_size": A100_BYTES,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
    "cuda_compute_capability": "{ major: 8 }",
}
BYTES = {"f64": 8, "f32": 4, "s64": 8, "s32": 4, "u32": 4, "s8": 1, "u8": 1, "pred": 1}
SIZES = gpu_sizes(A100_BYTES, 4)


# A kernel, and the layout and capacities of its arguments.
Call = tuple[Kernel, Signature, xla.Capacities]


def calls_of(run: Callable[[], object], free_bytes: int = A100_BYTES) -> dict[str, Call]:
    """By name, from a run on the CPU at a GPU's sizes."""
    noted, pending = {}, Kernel._pending

    def noting(kernel: Kernel, signature: Signature, capacities: xla.Capacities) -> Pending:
        noted[kernel.name] = kernel, signature, capacities
        return pending(kernel, signature, capacities)

    def sizes(device: jax.Device, states: int, halvings: int) -> Sizes:
        return gpu_sizes(free_bytes, states)

    with patch.object(Kernel, "_pending", noting), patch.object(compiled, "sizes_for", sizes):
        run()
    return noted


def run_plane() -> None:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "plane.toml").write_text(plane(48))
        sweep.run(Path(folder, "plane.toml"))


def on_a100(kernel: Kernel, signature: Signature, capacities: xla.Capacities) -> tuple[str, list[str]]:
    """The optimised HLO, and the PTX of each module."""
    from jax.experimental import topologies

    info = " ".join(f"{name}: {value}" for name, value in A100.items())
    config = f'gpu_device_info {{ {info} }} platform_name: "CUDA" device_description_str: "{A100_NAME}"'
    gpu = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1").devices[0]
    with tempfile.TemporaryDirectory() as folder, _named_device():
        options = {"xla_gpu_autotune_level": 0, "xla_dump_to": folder}
        options |= {"xla_dump_emitter_re": "ptx"} if jax.__version_info__ >= (0, 11) else {}
        lowered = xla.lower(kernel.work, signature, capacities, gpu, True)[0]
        text = lowered.compile(options).as_text() or ""  # type: ignore[arg-type]
        return text, [ptx for file in Path(folder).glob("*.ptx") if ".entry" in (ptx := file.read_text())]


def _named_device() -> AbstractContextManager[object]:
    if jax.__version_info__ < (0, 11):
        return nullcontext()
    device = jax.sharding.AbstractDevice(A100_NAME, None, "cuda")  # type: ignore[call-arg]
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), (), abstract_device=device))


def registers_and_spills(modules: list[str]) -> tuple[int, int]:
    ptxas, report = Path(import_module("nvidia.cuda_nvcc").__path__[0], "bin", "ptxas"), ""
    for ptx in modules:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "k.ptx").write_text(ptx)
            command = [str(ptxas), "-v", "-arch=sm_80", "k.ptx", "-o", "k.cubin"]
            report += subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    spills = sum(map(int, re.findall(r"(\d+) bytes spill stores", report)))
    return max(map(int, re.findall(r"Used (\d+) reg", report))), spills


def cost(text: str, computation: str) -> tuple[int, int]:
    """The kernels launched and the bytes moved, with a loop of fixed length counted for each turn.

    No kernel is taken to read or write more of a table than a row for each lane.
    """
    body = text.split(f"\n{computation} ")[1].split("\n}")[0]
    shapes = dict(re.findall(r"(%[\w.-]+) = (\(.*?\)|\S+) ", body))
    launches = re.findall(r"(%[\w.-]+) = .*? (?:fusion|copy|custom-call)\((.*?)\)", body)
    moved = "".join(shapes[name] for launch in launches for name in re.findall(r"%[\w.-]+", " ".join(launch)))
    kernels, total = len(launches), 0
    for kind, shape in re.findall(r"(\w+)\[([\d,]+)\]", moved):
        rows, *columns = sorted(map(int, shape.split(",")), reverse=True)
        is_table = rows > SIZES.lanes or (rows == SIZES.points and len(columns) == 1)
        total += BYTES[kind] * (SIZES.lanes if is_table else rows) * math.prod(columns)
    for inner, turns in re.findall(r'body=(%[\w.-]+).*"known_trip_count":\{"n":"(\d+)"', body):
        inner_kernels, inner_total = cost(text, inner)
        kernels, total = kernels + int(turns) * inner_kernels, total + int(turns) * inner_total
    return kernels, total


def stepping(text: str, modules: list[str]) -> list[tuple[str, str]]:
    """Of the outermost loop, which refills the lanes, steps them, and tests for capture."""
    loop = re.search(r"condition=(%[\w.-]+), body=(%[\w.-]+)", text.split("\nENTRY ")[1])
    assert loop is not None
    kernels, moved = map(sum, zip(cost(text, loop[1]), cost(text, loop[2]), strict=True))
    registers, spills = registers_and_spills(modules)
    return [
        ("lanes", f"{SIZES.lanes:,}"),
        ("steps between refills, and returns to the host", str(SIZES.steps)),
        ("kernels launched per step", f"{kernels / SIZES.steps:.2f}"),
        ("bytes read and written per lane and step", f"{moved / SIZES.lanes / SIZES.steps:,.0f}"),
        ("most registers in a kernel", str(registers)),
        ("bytes spilled", str(spills)),
    ]


def main() -> None:
    if not find_spec("jax_cuda12_plugin"):
        print("The part `kernels` needs jax-cuda12-plugin, jax-cuda12-pjrt and nvidia-cuda-nvcc-cu12.\n")
        return
    jax.config.update("jax_platforms", "cpu")
    found = {name: on_a100(*call) for name, call in calls_of(run_plane).items()}
    first = next(name for name in found if name.startswith("first/") and "float32" in name)
    targets = [name for text, _ in found.values() for name in re.findall(r'custom_call_target="(.*?)"', text)]
    calls = sum(not name.startswith("__cublas") for name in targets)
    rows = [*stepping(*found[first]), (f"calls to the host, in all {len(found)} programs", str(calls))]
    print(table("The plane's first pass, compiled for an A100 but not timed", ("", ""), rows))


if __name__ == "__main__":
    main()
