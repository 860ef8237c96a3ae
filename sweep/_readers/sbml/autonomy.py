"""Whether time cancels from the rates at a run's fixed parameters, as shown by algebra alone."""

import math
from collections.abc import Mapping

from .expressions import Expression, ExpressionGraph, ExpressionNode
from .network import NetworkFormulas


def is_autonomous(rates: NetworkFormulas, fixed: Mapping[str, float]) -> bool:
    """From time 0 on, at any state and any value of the parameters that are not in `fixed`."""
    old, new = rates.network.graph, ExpressionGraph()
    if not any(old.reads(formula, "time") for formula in rates.formulas.values()):
        return True
    folded: dict[Expression, Expression] = {}
    for at in old.reachable(rates.formulas.values()):
        op, args, name = node = old.nodes[at]
        if op == "parameter" or (op == "settable" and name in rates.given):
            folded[at] = (
                new.number(fixed[name]) if name in fixed else new.add(ExpressionNode("parameter", label=name))
            )
        elif op == "settable":
            folded[at] = folded[args[0]]
        else:
            folded[at] = _simplified(new, op, [folded[arg] for arg in args]) if args else new.add(node)
    return not any(new.reads(folded[formula], "time") for formula in rates.formulas.values())


def _simplified(graph: ExpressionGraph, op: str, args: list[Expression]) -> Expression:
    match op, [graph.as_number(arg) for arg in args]:
        case ("multiply", [0, _] | [_, 0]) | ("divide", [0, None]):
            return graph.number(0)
        case ("power", [1, _] | [_, 0]) | ("logical_or", [1, _] | [_, 1]):
            return graph.number(1)
        case "subtract", [None, None] if args[0] == args[1]:
            return graph.number(0)
    result = graph.apply(op, *args)
    # A comparison with a time that is past, or never comes, has one answer throughout.
    crossing = graph.crossing(result) if graph.reads(result, "time") else None
    if crossing and (time := graph.as_number(crossing[0])) is not None and not 0 < time < math.inf:
        first, later = (graph.at_time(result, graph.number(moment)) for moment in (0, 1))
        return first if first == later else result
    return result
