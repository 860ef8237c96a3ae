import os
import shlex
import subprocess
from pathlib import Path

import pytest

from sweep import InputError
from sweep._batch.slurm import Resources, sbatch_script
from sweep._cli import main

USUAL = {"gpus": 0, "cpus": 2, "time": "01:00:00", "mem": "4G"}


def directives(script):
    return [shlex.split(line)[1:] for line in script.splitlines() if line.startswith("#SBATCH")]


def test_the_script_asks_for_what_was_given():
    resources = Resources(2, 8, "1-12:00:00", "32G", "gpu,gpu-long", "our lab")
    asked = directives(sbatch_script("plane", Path("/scratch/map.zarr"), 16, resources))
    wanted = ["--array=0-15", "--gres=gpu:2", "--cpus-per-task=8", "--time=1-12:00:00", "--mem=32G"]
    for directive in [*wanted, "--partition=gpu,gpu-long", "--account=our lab", "--requeue"]:
        assert [directive] in asked


def test_awkward_paths_reach_the_command_unchanged(tmp_path, monkeypatch):
    python = tmp_path / "my env's python"
    python.write_text('#!/bin/sh\nfor word in "$@"; do printf "%s\\0" "$word"; done\n')
    python.chmod(0o755)
    monkeypatch.setattr("sys.executable", str(python))
    experiment, store = '/data/O\'Neil "2" & co/$HOME `x`.toml', Path("/scratch/50% a;b\n#*.zarr")
    script = sbatch_script(experiment, store, 4, Resources(**USUAL))
    environment = os.environ | {"SLURM_ARRAY_TASK_ID": "3"}
    words = subprocess.check_output(["bash", "-c", script], env=environment, text=True).split("\0")[:-1]
    assert words[3:] == ["run", experiment, "-o", str(store), "--device", "cpu", "--shard", "3/4"]
    assert all(len(directive) == 1 for directive in directives(script)) and "--gres" not in script


@pytest.mark.parametrize(
    "bad", [{"time": "2 hours"}, {"mem": "lots"}, {"partition": "a\nb"}, {"gpus": -1}, {"cpus": 0}]
)
def test_a_value_that_sbatch_would_misread_is_refused(bad):
    with pytest.raises(InputError, match=f"--{next(iter(bad))}"):
        sbatch_script("plane", Path("/a.zarr"), 2, Resources(**USUAL | bad))


def test_cores_and_memory_grow_with_the_gpus(tmp_path, capsys):
    assert main(["slurm", "demo", "-o", str(tmp_path / "a.zarr"), "--shards", "2", "--gpus", "4"]) == 0
    asked = directives(capsys.readouterr().out)
    assert ["--cpus-per-task=8"] in asked and ["--mem=32G"] in asked
