"""`sweep slurm`."""

import argparse
from pathlib import Path

from .run import add_experiment_argument


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_experiment_argument(parser)
    parser.add_argument(
        "-o",
        "--output",
        dest="store",
        metavar="STORE",
        required=True,
        help="the store, on a shared file system",
    )
    parser.add_argument(
        "--shards", type=int, metavar="N", required=True, help="the number of jobs in the array"
    )
    parser.add_argument("--gpus", type=int, metavar="N", default=0, help="GPUs per job (default: none)")
    parser.add_argument("--cpus", type=int, metavar="N", help="cores per job (default: 2, or 2 for each GPU)")
    parser.add_argument("--mem", metavar="SIZE", help="memory per job (default: 4G, or 8G for each GPU)")
    parser.add_argument("--time", default="01:00:00", help="time limit per job (default: 01:00:00)")
    parser.add_argument("--partition", metavar="NAME", help="the partition to queue in")
    parser.add_argument("--account", metavar="NAME", help="the account to charge")


def execute(arguments: argparse.Namespace) -> int:
    from .._analyses.run import RegimeJob
    from .._batch.creation import as_store_path, preview
    from .._batch.progress import counted, say
    from .._batch.slurm import USUAL_ARRAY_SIZE, Resources, sbatch_script
    from .._readers.experiment import load_plan

    file, store = Path(arguments.experiment).expanduser(), as_store_path(arguments.store)
    # Each GPU has a thread that feeds it and one that writes, and CUDA's libraries take memory of their own.
    gpus = arguments.gpus
    cpus = 2 * max(gpus, 1) if arguments.cpus is None else arguments.cpus
    memory = f"{max(8 * gpus, 4)}G" if arguments.mem is None else arguments.mem
    resources = Resources(gpus, cpus, arguments.time, memory, arguments.partition, arguments.account)
    experiment = str(file.absolute()) if file.is_file() else arguments.experiment
    script = sbatch_script(experiment, store, arguments.shards, resources)
    # A mistake is better found now than after hours in the queue.
    chunks = len(preview(store, RegimeJob(load_plan(arguments.experiment)), arguments.shards))
    if arguments.shards > chunks:
        say(f"sweep: the store has {counted(chunks, 'chunk')}, so some shards will have nothing to do.")
    if arguments.shards > USUAL_ARRAY_SIZE:
        say(
            f"sweep: sbatch refuses an array of over {USUAL_ARRAY_SIZE:,} jobs, unless your site has raised "
            "MaxArraySize. Check with `scontrol show config`, or use fewer shards."
        )
    print(script, end="")
    return 0
