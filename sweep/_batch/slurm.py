"""An sbatch script that fills one store with a job array."""

import re
import shlex
import sys
from dataclasses import dataclass
from pathlib import Path

from .._errors import InputError, as_count

# sbatch reads its directives by rules of its own, not the shell's, so only plain values are let in.
_FORMS = {
    "time": (r"([0-9]+-)?[0-9]+(:[0-9]+){0,2}|UNLIMITED|INFINITE", "minutes, HH:MM:SS or D-HH:MM:SS"),
    "mem": (r"[0-9]+([KMGTkmgt][Bb]?)?", "a size such as 4G"),
    "partition": (r"[^\x00-\x1f\x7f\"'\\]+", "a name with no quotes, backslashes or line breaks"),
    "account": (r"[^\x00-\x1f\x7f\"'\\]+", "a name with no quotes, backslashes or line breaks"),
}
# Slurm's default MaxArraySize.
USUAL_ARRAY_SIZE = 1001


@dataclass(frozen=True)
class Resources:
    """What each job of the array asks for."""

    gpus: int
    cpus: int
    time: str
    mem: str
    partition: str | None = None
    account: str | None = None


def sbatch_script(experiment: str, store: Path, shards: int, resources: Resources) -> str:
    name = "sweep-" + re.sub(r"[^A-Za-z0-9_.-]+", "_", store.stem)[:60]
    directives = [
        f"--job-name={name}",
        f"--output={name}-%A_%a.log",
        f"--array=0-{as_count('--shards', shards) - 1}",
        *_requests(resources),
        "--requeue",
        "--open-mode=append",
    ]
    # -P: a sweep.py or numpy.py in the job's folder must not shadow the real one.
    command = [sys.executable, "-P", "-m", "sweep", "run", experiment, "-o", str(store)]
    command += ["--device", "gpu" if resources.gpus else "cpu"]
    lines = [
        "#!/bin/bash",
        *(f"#SBATCH {directive}" for directive in directives),
        "",
        "# A pre-empted job is requeued and resumes. After a time limit, submit this script again.",
        f'exec {shlex.join(command)} --shard "${{SLURM_ARRAY_TASK_ID:?submit this with sbatch}}/{shards}"',
    ]
    return "\n".join(lines) + "\n"


def _requests(resources: Resources) -> list[str]:
    requests = ["--nodes=1", "--ntasks=1", f"--cpus-per-task={as_count('--cpus', resources.cpus)}"]
    if as_count("--gpus", resources.gpus, 0):
        requests.append(f"--gres=gpu:{resources.gpus}")
    for option, (pattern, form) in _FORMS.items():
        if (value := getattr(resources, option)) is None:
            continue
        if not re.fullmatch(pattern, value):
            raise InputError(f"--{option} must be {form}, not {value!r}.")
        requests.append(f"--{option}={shlex.quote(value)}")
    return requests
