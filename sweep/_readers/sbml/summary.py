"""What `sweep models` shows of an SBML file: its contents, and an experiment to start from."""

import json
import re
from pathlib import Path

from .infected import likely_infected
from .model import infection_reactions
from .network import Network

_SOUNDS_LIKE_TRANSMISSION = re.compile(r"beta|transmi|contact", re.I)


def summary(network: Network) -> dict[str, list[tuple[str, ...]]]:
    """Rows of text, by heading."""

    def rows(numbers: dict[str, float]) -> list[tuple[str, ...]]:
        return [(name, f"{number:g}", network.names.get(name, "")) for name, number in numbers.items()]

    computed = [name for name in network.observed if name not in network.defaults | network.derived]
    return {
        "States and initial values": rows(dict(zip(network.rates, network.start(), strict=True))),
        "Parameters and defaults": rows(network.defaults),
        "Parameters that follow a formula unless they are set": rows(network.derived),
        "Computed along the way": [(name, network.names.get(name, "")) for name in computed],
        "Reactions": [(name, reaction.scheme) for name, reaction in network.reactions.items()],
    }


def example_experiment(network: Network, path: Path) -> str:
    infected, file = likely_infected(network), json.dumps(path.as_posix(), ensure_ascii=False)
    lines = [
        "# SBML does not mark the infected states. This list is a guess, so check it: it needs",
        "# every state that is zero when the disease is gone and that can pass it on.",
        f"model = {{ sbml = {file}, infected = {json.dumps(infected)} }}",
    ]
    if axis := _likely_axis(network, infected):
        name, default = axis
        ends = f'from = {default / 10:.3g}, to = {default * 10:.3g}, points = 64, scale = "log"'
        lines += ["", "[grid]", f"{name} = {{ {ends} }}"]
    return "\n".join(lines) + "\n"


def _likely_axis(network: Network, infected: list[str]) -> tuple[str, float] | None:
    """The transmission rate, as far as its name and its place in the formulas tell."""
    graph = network.graph

    def read_by(formulas: list[int]) -> set[str]:
        return {graph.nodes[at].label for at in graph.reachable(formulas)}

    used = read_by(list(network.rates.values()))
    infecting = read_by([network.reactions[name].rate for name in infection_reactions(network, infected)])
    defaults = network.defaults | network.derived
    candidates = [(name, default) for name, default in defaults.items() if name in used and default > 0]
    return max(
        candidates,
        key=lambda pair: (
            bool(_SOUNDS_LIKE_TRANSMISSION.search(pair[0])),
            pair[0] in infecting,
            pair[1] != 1,
        ),
        default=None,
    )
