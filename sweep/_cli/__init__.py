"""The `sweep` command: arguments and printing.

Each command's module has `add_arguments(parser)` and `execute(arguments)`, which returns the exit status.
Only `execute` imports the libraries, so that help is instant.
"""

import argparse
import gc
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from types import ModuleType

from .. import __version__
from .._errors import InputError, suggestion
from .._hook import when_imported

_COMMANDS = {
    "run": "map an experiment's regimes into a store, or resume",
    "status": "report a store's progress and regimes",
    "verify": "recompute a sample of a store by other means",
    "check": "test a model's claims",
    "prove": "prove global stability at a point, with a Lyapunov function",
    "formulas": "print a model's equations, disease-free state, R0 and elasticities",
    "sensitivity": "find which parameters matter",
    "plot": "draw a store",
    "models": "list the models and bundled experiments, or describe one",
    "slurm": "print an sbatch script for a job array",
    "doctor": "test whether this node is ready, on each of its devices",
}


def main(argv: Sequence[str] | None = None, *, owns_process: bool = False) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        arguments = _parser(words[0] if words else None).parse_args(words)
        if owns_process and not _may_use_a_gpu(words[0], arguments):
            when_imported("jax", _keep_to_the_cpu)
        return int(arguments.execute(arguments) or 0)
    except InputError as error:
        print(f"sweep: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        return 1
    except OSError as error:
        print(f"sweep: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("sweep: interrupted.", file=sys.stderr)
        return 1


def command() -> int:
    """The installed command. It owns its process, so it may change global settings, as a library may not."""
    # Imports and tracing make many objects and little garbage.
    gc.set_threshold(300_000)
    when_imported("jax", lambda _: gc.freeze())
    when_imported("jax", _compute_in_the_calling_thread)
    _keep_freed_memory()
    # After each small product, NumPy's idle threads would spin on the cores that the workers need.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    status = main(owns_process=True)
    # Everything is written. Collecting JAX's objects one by one would take most of a second.
    gc.freeze()
    return status


def _keep_freed_memory() -> None:
    """glibc would give each program's arrays back to the system, and fault them in again for the next."""
    import ctypes

    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3
        for option, size in ((trim_threshold, 2**28), (top_pad, 2**24), (mmap_threshold, 2**25)):
            mallopt(option, size)


def _may_use_a_gpu(name: str, arguments: argparse.Namespace) -> bool:
    if getattr(arguments, "scheduler", None):
        return False
    return getattr(arguments, "device", "auto" if name == "check" else "cpu") != "cpu"


def _keep_to_the_cpu(jax: ModuleType) -> None:
    # Starting CUDA takes seconds and some of the GPU's memory, and fails where the GPU is busy.
    jax.config.update("jax_platforms", "cpu")


def _compute_in_the_calling_thread(jax: ModuleType) -> None:
    # Each worker waits for its kernel anyway, and handing it to another thread only adds delay.
    with suppress(AttributeError):
        jax.config.update("jax_cpu_enable_async_dispatch", False)


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    if chosen and not chosen.startswith("-") and chosen not in _COMMANDS:
        raise InputError(f"Unknown command {chosen!r}. {suggestion(chosen, _COMMANDS)}")
    parser = argparse.ArgumentParser(
        prog="sweep",
        description="Map where an epidemic dies out, persists, or depends on how it starts.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"sweep {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, purpose in _COMMANDS.items():
        # No abbreviations: a flag added later would change what one means.
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if name == chosen:
            module = import_module(f".{name}", __name__)
            module.add_arguments(command)
            command.set_defaults(execute=module.execute)
    return parser
