"""`sweep models`: list the models and bundled experiments, or describe one."""

import argparse
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from .._errors import InputError, suggestion

if TYPE_CHECKING:
    from .._model.model import Model

_WIDTH = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name",
        nargs="?",
        metavar="NAME",
        help="a built-in model, a .py file or an SBML file to describe, or a bundled experiment to print",
    )


def execute(arguments: argparse.Namespace) -> int:
    from .._readers.loading import builtin_names, bundled_experiments, load_model, names_a_file, names_sbml

    name, models, experiments = arguments.name, builtin_names(), bundled_experiments()
    if name is None:
        print(_section("Models", [(model, load_model(model).description) for model in models]))
        print(_section("Bundled experiments", [(key, _summary(file)) for key, file in experiments.items()]))
        print("`sweep models NAME` describes a model, or prints an experiment to copy and edit.")
    elif name in experiments:
        print(experiments[name].read_text(encoding="utf-8"), end="")
    elif names_sbml(name):
        print(_describe_sbml(Path(name)), end="")
    elif name in models or names_a_file(name):
        print(_describe(load_model(name)), end="")
    else:
        raise InputError(f"Unknown model or experiment {name!r}. {suggestion(name, [*models, *experiments])}")
    return 0


def _summary(experiment: Path) -> str:
    first = experiment.read_text(encoding="utf-8").partition("\n")[0]
    return first.lstrip("# ") if first.startswith("#") else ""


def _describe(model: "Model") -> str:
    from .._model.model import state_shapes

    states = [f"{name}[{shape[0]}]" if shape else name for name, shape in state_shapes(model).items()]
    facts = [
        ("about", model.description),
        ("source", model.source),
        ("states", ", ".join(states)),
        ("infected", ", ".join(model.infected)),
        ("domain", ", ".join(map(repr, model.domain))),
        ("contact rate", model.contact_rate or ""),
    ]
    parameters = [
        (name, _default(parameter.default), parameter.description)
        for name, parameter in model.parameters.items()
    ]
    sections: dict[str, Sequence[Sequence[str]]] = {
        model.name: [fact for fact in facts if fact[1]],
        "Parameters and defaults": parameters,
        "Claims": [(claim.name, claim.description) for claim in model.claims],
    }
    return "\n".join(_section(title, rows) for title, rows in sections.items() if rows)


def _describe_sbml(path: Path) -> str:
    """An experiment file, with the description as its comments."""
    from .._readers.loading import require_file
    from .._readers.sbml.reading import read_network
    from .._readers.sbml.summary import example_experiment, summary

    require_file("SBML file", path.expanduser())
    network = read_network(path.expanduser())
    sections = [_section(title, rows) for title, rows in summary(network).items() if rows]
    lines = "\n".join([f"{network.title or 'An SBML model'}\n", *sections]).splitlines()
    return "".join(f"# {line}".rstrip() + "\n" for line in lines) + "\n" + example_experiment(network, path)


def _default(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else f"array {getattr(value, 'shape', '')}"


def _section(title: str, rows: Iterable[Sequence[str]]) -> str:
    """Aligned columns, the last of which wraps."""
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)][:-1]
    lines = [title]
    for row in rows:
        lead = "  " + "".join(f"{cell:{width}}  " for cell, width in zip(row[:-1], widths, strict=True))
        wrapped = textwrap.fill(row[-1], _WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead))
        lines.append(wrapped or lead.rstrip())
    return "\n".join(lines) + "\n"
