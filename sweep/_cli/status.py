"""`sweep status`."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="a store, finished or not")


def execute(arguments: argparse.Namespace) -> int:
    from .._batch.creation import as_store_path
    from .._batch.progress import byte_size, counted
    from .._batch.room import size_on_disk
    from .._batch.status import read_status, require_header
    from .._batch.summary import describe

    path = as_store_path(arguments.store)
    header, status = require_header(path), read_status(path)
    axes = " x ".join(f"{name} ({size:,})" for name, size in header.sizes.items())
    pairs = counted(status.points * status.pairs_per_point, "pair")
    model = header.attributes.get("model") or "A model"
    print(f"{model} over {axes}: {pairs}, {byte_size(size_on_disk(path))} on disk.")
    print(*describe(status), sep="\n")
    if status.devices:
        print(f"Computed on: {', '.join(status.devices)}.")
    for check in status.checks:
        print(check)
    if not status.complete or status.outdated:
        print("If no job is still running, run the same command again to finish it.")
    return 0
