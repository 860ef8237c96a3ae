"""`sweep verify`."""

import argparse
import json
import sys


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="a store of `sweep run`, finished or not, or a copy")
    parser.add_argument("--model", metavar="FILE", help="the model's file, unless it is a built-in")
    parser.add_argument(
        "--points", type=int, metavar="N", help="how many to recompute (default: up to 200, within a minute)"
    )
    parser.add_argument("--json", action="store_true", help="print every disagreement as JSON")


def execute(arguments: argparse.Namespace) -> int:
    from .._analyses.verify.api import verify

    report = verify(arguments.store, arguments.model, points=arguments.points)
    if arguments.json:
        print(json.dumps(report.as_dict(), indent=2))
    print(report, file=sys.stderr if arguments.json else sys.stdout)
    return 0 if report else 1
