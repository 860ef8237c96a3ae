"""`sweep prove`."""

import argparse

from .check import _point


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a built-in model, a .py file or an SBML file")
    parser.add_argument("--at", metavar="NAME=VALUE,...", help="parameters that differ from the defaults")


def execute(arguments: argparse.Namespace) -> int:
    from .._analyses.proofs.api import prove

    print(prove(arguments.model, None if arguments.at is None else _point(arguments.at)))
    return 0
