"""`sweep formulas`."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a built-in model, a .py file or an SBML file")
    parser.add_argument("--latex", action="store_true", help="print LaTeX in place of plain text")


def execute(arguments: argparse.Namespace) -> int:
    from .._analyses.formulas.api import formulas

    found = formulas(arguments.model)
    print(found.latex() if arguments.latex else found)
    return 0
