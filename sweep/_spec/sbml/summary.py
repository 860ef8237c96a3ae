"""What `sweep models` shows of an SBML file: its contents, and an experiment to start from."""

import json
import re
from pathlib import Path

import numpy as np

from .model import infection_reactions
from .network import Formulas, Network

_SOUNDS_INFECTED = re.compile(
    r"infec|expos|laten|incubat|sympto|virus|viral|virion|carrier|hospital|(?-i:^[EIA](\d|_|[a-z]?$))", re.I
)
_SOUNDS_HEALTHY = re.compile(r"(un|non).?infec|suscep|recover|cumul|total|dead|death", re.I)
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
    infected, file = _likely_infected(network), json.dumps(path.as_posix(), ensure_ascii=False)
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


def _likely_infected(network: Network) -> list[str]:
    """Those whose names say so, and any that come from them and infect others."""
    named = [state for state in network.rates if _sounds_infected(state, network.names.get(state, ""))]
    changes = [reaction.stoichiometry for reaction in network.reactions.values()]
    later = {state for net in changes if any(net.get(name, 0) < 0 for name in named) for state in net}
    for name in infection_reactions(network, named):
        later -= network.reactions[name].stoichiometry.keys()
    rates = Formulas(network, {name: network.rates[name] for name in named})

    def without(absent: list[str]) -> list[object]:
        states = {state: float(state not in absent) for state in network.rates}
        return list(rates.evaluate(np, 0.0, states, network.defaults).values())

    return [
        state
        for state in network.rates
        if state in named or (state in later and without([*named, state]) != without(named))
    ]


def _sounds_infected(*names: str) -> bool:
    return any(map(_SOUNDS_INFECTED.search, names)) and not any(map(_SOUNDS_HEALTHY.search, names))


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
