"""The stepping kernel alone: its speed on one core against vectorised C, and its shape on an A100.

Compiling for the A100 needs no GPU, only: pip install jax-cuda12-plugin jax-cuda12-pjrt nvidia-cuda-nvcc-cu12
"""

import math
import re
import shutil
import subprocess
import tempfile
import time
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import diffrax
import jax
import numpy as np

import sweep
from sweep._analyses.study import Study
from sweep._attractors import sprint
from sweep._attractors.toolkit import Toolkit
from sweep._numerics.kernel import Program
from sweep._numerics.sizes import Sizes, gpu_sizes
from sweep._spec.experiment import load_plan

A100_BYTES = 80 * 2**30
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
STEPS, JOBS = 256, 16384
BYTES = {"f64": 8, "f32": 4, "s64": 8, "s32": 4, "pred": 1}


def arguments(study: Study, kit: Toolkit, sizes: Sizes) -> tuple[Any, ...]:
    """Jobs with no equilibrium to capture them, so that each takes exactly `STEPS` steps."""
    points, size = kit.basics(study.plan.rows({"beta": np.array([0.8])}))[0], kit.system.size
    none = np.full((size, size, sprint.SLOTS, 1), np.nan)
    table = sprint.as_table(points, sprint.Targets(none[0], none, np.zeros(1)))
    states = np.resize(study.shares[kit.system.kept].T, (sizes.jobs + 1, size))
    owner = np.zeros(sizes.jobs + 1, np.int32)
    return np.int32(JOBS), np.int32(STEPS), np.repeat(table, sizes.points, axis=0), owner, states


def program(kit: Toolkit, sizes: Sizes, device: Any) -> Program:
    return Program("sprint", None, partial(sprint.race, kit.system, kit.structure, kit.solver, sizes), device)


def nanoseconds_per_step(study: Study, kit: Toolkit) -> float:
    run, inputs, times = program(kit, kit.sizes, kit.device), arguments(study, kit, kit.sizes), []
    for _ in range(8):
        begin = time.perf_counter()
        run(*inputs)
        times.append(time.perf_counter() - begin)
    return min(times) / (JOBS * STEPS) * 1e9


def nanoseconds_in_c() -> float | None:
    if not shutil.which("cc"):
        return None
    tableau = diffrax.Tsit5.tableau
    rows = ", ".join(f"{{{', '.join(map(str, row))}}}" for row in [*tableau.a_lower, tableau.b_error])
    flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp-simd", f"-DTABLEAU={rows}"]
    with tempfile.TemporaryDirectory() as folder:
        source, binary = Path(__file__).with_name("step.c"), Path(folder, "step")
        subprocess.run(["cc", *flags, source, "-o", binary, "-lm"], check=True)
        return float(subprocess.run([binary], check=True, capture_output=True).stdout.split()[0])


def on_a100(study: Study, kit: Toolkit) -> list[tuple[str, str]]:
    from jax.experimental import topologies

    info = " ".join(f"{name}: {value}" for name, value in A100.items())
    config = f'gpu_device_info {{ {info} }} platform_name: "CUDA" device_description_str: "A100"'
    gpu = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1").devices[0]
    sizes = gpu_sizes(A100_BYTES, kit.whole.size)
    lowered = program(kit, sizes, gpu).lower(*arguments(study, kit, sizes))
    text = lowered.compile({"xla_gpu_autotune_level": 0}).as_text()
    loop = re.search(rf'body=(%[\w.]+).*"known_trip_count":{{"n":"{sizes.steps}"}}', text)
    if loop is None:
        raise RuntimeError(
            "The stepping loop has no fixed length, so its condition would return to the host."
        )
    body = text.split(f"\n{loop[1]} ")[1].split("\n}")[0]
    shapes = dict(re.findall(r"(%[\w.-]+) = (\(.*?\)|\S+) ", body))
    launches = re.findall(r"(%[\w.-]+) = .*? (?:fusion|copy)\((.*?)\)", body)
    moved = "".join(shapes[name] for launch in launches for name in re.findall(r"%[\w.-]+", " ".join(launch)))
    arrays = re.findall(r"(\w+)\[([\d,]+)\]", moved)
    total = sum(BYTES[kind] * math.prod(map(int, shape.split(","))) for kind, shape in arrays)
    return [
        ("A100, compiled but not timed: lanes", f"{sizes.lanes:,}"),
        ("kernels launched per step", str(len(launches))),
        ("bytes read and written per lane and step, at most", f"{total / sizes.lanes:,.0f}"),
        ("steps per return to the host", str(sizes.steps)),
        ("custom calls (callbacks, eigensolvers)", str(text.count("custom-call("))),
    ]


def main() -> None:
    jax.config.update("jax_platforms", "cpu")
    study = Study(load_plan(sweep.Experiment("information_treatment")))
    kit, in_c = study.engine().kit, nanoseconds_in_c()
    rows = [
        ("sweep, ns per step of one lane, refills included", f"{nanoseconds_per_step(study, kit):.1f}"),
        ("vectorised C, ns", f"{in_c:.1f}" if in_c else "no C compiler"),
    ]
    rows += on_a100(study, kit) if find_spec("jax_cuda12_plugin") else [("A100", "needs jax-cuda12-plugin")]
    print("### The stepping kernel\n\n| | |\n| --- | --- |")
    print("".join(f"| {name} | {value} |\n" for name, value in rows))


if __name__ == "__main__":
    main()
