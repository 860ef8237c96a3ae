"""The programs of a run, compiled for an A100, and the shape of the loop that takes the steps.

That needs no GPU, only: pip install jax-cuda12-plugin jax-cuda12-pjrt nvidia-cuda-nvcc-cu12
"""

import math
import re
import subprocess
import tempfile
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import patch

import jax
from parts import table
from workloads import plane

import sweep
from sweep._backend.kernel import Program
from sweep._numerics.sizes import gpu_sizes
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


def programs_of_a_run() -> dict[Program, tuple[object, ...]]:
    """With their arguments, from a run on the CPU at a GPU's sizes."""
    used, launch = {}, Program.launch

    def noted(program: Program, *arguments: object) -> object:
        used[program] = arguments
        return launch(program, *arguments)

    with (
        tempfile.TemporaryDirectory() as folder,
        patch.object(Program, "launch", noted),
        patch.object(compiled, "sizes_for", lambda *_: SIZES),
    ):
        Path(folder, "plane.toml").write_text(plane(48))
        sweep.run(Path(folder, "plane.toml"))
    return {program: used[program] for program in {x._name: x for x in used}.values()}


def on_a100(program: Program, arguments: tuple[object, ...]) -> tuple[str, list[str]]:
    """The optimised HLO, and the PTX of each module."""
    from jax.experimental import topologies

    info = " ".join(f"{name}: {value}" for name, value in A100.items())
    config = f'gpu_device_info {{ {info} }} platform_name: "CUDA" device_description_str: "{A100_NAME}"'
    gpu = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1").devices[0]
    with tempfile.TemporaryDirectory() as folder, _named_device():
        options = {"xla_gpu_autotune_level": 0, "xla_dump_to": folder}
        options |= {"xla_dump_emitter_re": "ptx"} if jax.__version_info__ >= (0, 11) else {}
        lowered = Program(program._name, None, program._function, gpu).lower(*arguments)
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
    found = {program._name: on_a100(program, given) for program, given in programs_of_a_run().items()}
    first = next(name for name in found if name.startswith("first/") and "float32" in name)
    targets = [name for text, _ in found.values() for name in re.findall(r'custom_call_target="(.*?)"', text)]
    calls = sum(not name.startswith("__cublas") for name in targets)
    rows = [*stepping(*found[first]), (f"calls to the host, in all {len(found)} programs", str(calls))]
    print(table("The plane's first pass, compiled for an A100 but not timed", ("", ""), rows))


if __name__ == "__main__":
    main()
