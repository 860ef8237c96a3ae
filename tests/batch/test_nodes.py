"""What a cluster's node may do to a run: a busy GPU, a fork, a control group."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from vaccination import write_model

from sweep._batch import cgroups, devices, room

# The command, with a toy job in place of the experiment and a CUDA that cannot start.
WITH_BUSY_GPU = """
import os, sys
from jax._src import hardware_utils, xla_bridge
from toy_job import Toy
import sweep._analyses.run, sweep._readers.experiment, sweep.cli

def start():
    print("CUDA was tried, preallocating:", os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE"))
    raise RuntimeError("CUDA_ERROR_DEVICE_UNAVAILABLE")

hardware_utils.has_visible_nvidia_gpu = lambda: True
xla_bridge.register_backend_factory("cuda", start, priority=500, fail_quietly=False)
sweep._readers.experiment.load_plan = str
sweep._analyses.run.RegimeJob = lambda plan: Toy()
sys.exit(sweep.cli.command())
"""
FORKED = """
import os, sweep
model = sweep.Model(lambda t, y, p: (y.i, -y.i), ("s", "i"), ("i",))
from toy_job import Toy, run_job
run_job(Toy())
if os.fork() == 0:
    try:
        sweep.run(sweep.Experiment(model))
    except sweep.InputError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""


def python(script, *words, **settings):
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_PY", "JAX_PLAT"))}
    environment = kept | {"PYTHONPATH": os.pathsep.join(sys.path)} | settings
    command = [sys.executable, "-c", script, *map(str, words)]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)


@pytest.mark.parametrize(
    ("device", "settings", "status", "tried"),
    [
        ("gpu", {}, 2, "CUDA was tried, preallocating: false\n"),
        ("auto", {"XLA_PYTHON_CLIENT_MEM_FRACTION": "0.9"}, 0, "CUDA was tried, preallocating: None\n"),
        ("cpu", {}, 0, ""),
    ],
)
def test_cuda_is_started_only_if_wanted_and_its_failure_is_told(tmp_path, device, settings, status, tried):
    done = python(WITH_BUSY_GPU, "run", "toy", "-o", tmp_path / "a.zarr", "--device", device, **settings)
    assert (done.returncode, done.stdout) == (status, tried), done.stderr
    assert ("CUDA_ERROR_DEVICE_UNAVAILABLE" in done.stderr) == bool(tried) and "Install" not in done.stderr


def test_a_command_that_only_reads_a_model_leaves_cuda_alone(tmp_path):
    done = python(WITH_BUSY_GPU, "models", write_model(tmp_path))
    assert done.returncode == 0 and "CUDA" not in done.stdout + done.stderr


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork here")
def test_a_forked_worker_is_told_to_spawn():
    assert "spawn" in python(FORKED).stdout


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job_7/step_0\n",
            {
                "slurm/job_7/memory.max": "4000",
                "slurm/job_7/step_0/memory.max": "max",
                "slurm/job_7/cpu.max": "100 100",
            },
        ),
        (
            "5:memory:/slurm/job_7/step_0\n4:cpu,cpuacct:/slurm/job_7\n",
            {
                "memory/slurm/job_7/memory.limit_in_bytes": "4000",
                "cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": "100",
                "cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": "100",
            },
        ),
    ],
)
def test_limits_come_from_the_jobs_own_control_group(tmp_path, monkeypatch, membership, files):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(cgroups, "_MOUNT", tmp_path)
    assert (room.memory_limit(), devices.granted_cores()) == (4000, 1)


def test_the_salib_that_fails_with_numpy_2_is_not_admitted():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    (salib,) = (Requirement(line) for line in project["dependencies"] if line.startswith("SALib"))
    assert "1.5.0" not in salib.specifier and "1.5.1" in salib.specifier
