"""`sweep check`."""

import argparse
import json

from .._errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model",
        metavar="MODEL_OR_EXPERIMENT",
        help="a model, searched over its typical ranges, or an experiment, searched over its space",
    )
    parser.add_argument(
        "--claim", action="append", metavar="ID", help="test only this claim; may be repeated"
    )
    parser.add_argument("--at", metavar="NAME=VALUE,...", help="test only this point, as when replaying one")
    parser.add_argument("--json", action="store_true", help="print a JSON list in place of the table")


def execute(arguments: argparse.Namespace) -> int:
    from .._analyses.check.checker import Checker
    from .._analyses.check.report import as_text
    from .._batch.progress import counted, with_progress

    checker = Checker(
        arguments.model, arguments.claim, None if arguments.at is None else _point(arguments.at)
    )
    opening = f"Checking {counted(len(checker), 'claim')}."
    verdicts = list(with_progress(checker, len(checker), "claim", "checked", opening))
    print(
        json.dumps([verdict.as_dict() for verdict in verdicts], indent=2)
        if arguments.json
        else as_text(verdicts)
    )
    return 0


def _point(text: str) -> dict[str, float]:
    point: dict[str, float] = {}
    for pair in text.split(","):
        name, _, value = (word.strip() for word in pair.partition("="))
        if name in point:
            raise InputError(f"--at gives {name!r} twice. Remove one.")
        try:
            point[name] = float(value)
        except ValueError:
            raise InputError(
                f"--at has {pair!r}. Write NAME=NUMBER pairs, such as beta=0.5,mu=0.01."
            ) from None
    return point
