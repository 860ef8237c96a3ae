"""`sweep run`, and the arguments and signal handling that every batch command shares."""

import argparse
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypedDict


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_experiment_argument(parser)
    add_batch_arguments(parser)


def add_experiment_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "experiment", metavar="EXPERIMENT", help="a TOML file, or a bundled experiment's name"
    )


def add_batch_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        dest="store",
        metavar="STORE",
        required=True,
        help="the zarr store to fill or resume",
    )
    parser.add_argument(
        "--device", default="auto", help="auto (the default: a GPU if there is one), cpu or gpu"
    )
    parser.add_argument("--shard", metavar="I/N", help="do only part I of N, counting from 0")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    parser.add_argument("--overwrite", action="store_true", help="replace the store, if sweep wrote it")


class BatchOptions(TypedDict):
    device: str
    shard: str | None
    client: str | None
    overwrite: bool


def batch_options(arguments: argparse.Namespace) -> BatchOptions:
    return {
        "device": arguments.device,
        "shard": arguments.shard,
        "client": arguments.scheduler,
        "overwrite": arguments.overwrite,
    }


def execute(arguments: argparse.Namespace) -> int:
    with stoppable():
        from .._analyses.run import RegimeJob
        from .._batch.devices import using
        from .._batch.runner import run_job
        from .._readers.experiment import load_plan

        with using(arguments.device):
            run_job(RegimeJob(load_plan(arguments.experiment)), arguments.store, **batch_options(arguments))
    return 0


@contextmanager
def stoppable() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C. On either, say how to go on and exit with status 1."""
    ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    )
    if ours:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except KeyboardInterrupt as stop:
        message = str(stop) or "Stopped. Run the same command again to go on."
        print(f"sweep: {message}", file=sys.stderr, flush=True)
        if any(thread.name == "sweep-worker" for thread in threading.enumerate()):
            # Everything is on disk, and Python would wait for a worker that is still compiling.
            os._exit(1)
        raise SystemExit(1) from None
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
