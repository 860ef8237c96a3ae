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
# A CUDA that says when it starts, and on which cards. Its devices are really a CPU's.
WITH_CUDA = """
import sys, jax, sweep
from jax._src import hardware_utils, xla_bridge

def start():
    print("CUDA on", jax.config.values["jax_cuda_visible_devices"])
    return xla_bridge.make_cpu_client()

hardware_utils.has_visible_nvidia_gpu = lambda: True
xla_bridge.register_backend_factory("cuda", start, priority=-1, fail_quietly=False)
"""
ON_THE_CPU_THEN_ANYWHERE = """
experiment = sweep.Experiment(sys.argv[1], starts=[{"I": 1}], outputs={"until": 1, "end": {"final": "I"}})
print(round(sweep.run(experiment, device="cpu").end.item(), 4))
print(round(sweep.simulate(sys.argv[1], [2], start={"I": 1}, device="cpu").I.item(), 4))
jax.numpy.ones(1)
print(round(sweep.run(experiment, device="cpu").end.item(), 4))
"""
DECAY = """
import jax.numpy as jnp, sweep
RATES = jnp.ones(2)
model = sweep.Model(lambda t, y, p: [-RATES[0] * y.I], ["I"], ["I"], domain=sweep.Box(I=(0, 1)))
"""
COMMAND = "import sys, sweep.cli; sys.exit(sweep.cli.command())"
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


def test_python_on_the_cpu_leaves_cuda_alone_and_its_caller_may_still_start_it(tmp_path):
    (tmp_path / "decay.py").write_text(DECAY)
    done = python(WITH_CUDA + ON_THE_CPU_THEN_ANYWHERE, tmp_path / "decay.py")
    assert done.stdout.splitlines() == ["0.3679", "0.1353", "CUDA on all", "0.3679"], done.stderr


def test_a_dask_worker_opens_only_its_first_gpu():
    done = python(WITH_CUDA + "from sweep._batch.tasks import pairs_in_a_task; pairs_in_a_task('auto')")
    assert done.stdout == "CUDA on 0\n", done.stderr


@pytest.mark.parametrize(
    ("plugin", "settings", "cause"),
    [
        ("raise RuntimeError('Outdated cuDNN')", {}, "could not start. Outdated cuDNN"),
        ("pass", {"JAX_PLATFORMS": "cuda"}, "as on a login node"),
        ("pass", {"JAX_PLATFORMS": "cpu"}, "Unset JAX_PLATFORMS"),
        ("pass", {"CUDA_VISIBLE_DEVICES": ""}, "hides every GPU"),
    ],
)
def test_a_missing_gpu_is_explained(tmp_path, plugin, settings, cause):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins" / "xla_cuda13.py").write_text(f"def initialize():\n    {plugin}\n")
    script = f"import sys; sys.path.append({str(tmp_path)!r}); {COMMAND}"
    done = python(script, "run", "demo", "-o", tmp_path / "a.zarr", "--device", "gpu", **settings)
    assert done.returncode == 2 and cause in done.stderr, done.stderr
    assert "Traceback" not in done.stderr and "Install" not in done.stderr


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
