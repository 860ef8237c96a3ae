"""The variables of a regime map's store, and which of them an experiment keeps."""

from .._batch.job import Variable
from .._spec.errors import InputError, require_known
from .._spec.experiment import Plan
from .._spec.labels import Outcome, Regime, flag_attributes
from .._spec.model import has_r0

# The DFE and seven endemic equilibria. Empty slots hold NaN, which takes almost no room on disk.
EQUILIBRIUM_SLOTS = 8
# The dimensions, in any kind of store, that are not axes of its space.
NOT_AXES = ("start", "state", "equilibrium", "claim", "parameter", "bound", "time")


def _number(name: str, *after: str) -> Variable:
    return Variable("float64", {"long_name": name}, after=after)


def _count(name: str, *before: str) -> Variable:
    """Floats, so that NaN can stand where a 0 would be a lie."""
    return Variable("float32", {"long_name": name}, before=before)


USUAL = {
    "regime": Variable("uint8", {"long_name": "regime", **flag_attributes(Regime)}),
    "outcome": Variable(
        "uint8", {"long_name": "where the trajectory ends", **flag_attributes(Outcome)}, after=("start",)
    ),
    "final_prevalence": _number("prevalence at the trajectory's attractor", "start"),
    "basin_dfe": _number("share of the starts that reach the DFE"),
    "prevalence": _number("highest prevalence over the attractors"),
    "r0": _number("basic reproduction number"),
    "n_endemic": _count("number of endemic equilibria"),
    "n_attractors": _count("number of attractors"),
    "claim_applies": _count("the claim's hypothesis holds", "claim"),
    "claim_violated": _count("the claim is contradicted", "claim"),
}
ON_REQUEST = {
    "equilibrium_state": _number("state at the equilibrium", "equilibrium", "state"),
    "equilibrium_growth": _number("real part of the leading eigenvalue", "equilibrium"),
    "final_state": _number("state at the trajectory's attractor", "start", "state"),
    "cycle_range": _number("lowest and highest prevalence on the cycles", "bound"),
    "period": _number("period of the trajectory's attractor", "start"),
    "lyapunov": _number("largest Lyapunov exponent of the trajectory's attractor", "start"),
}


def chosen_variables(plan: Plan) -> dict[str, Variable]:
    known = USUAL | ON_REQUEST
    require_known("variable in [store] add:", plan.add, [*known, "start_state"])
    require_known("variable in [store] drop:", plan.drop, [*known, "start_state"])
    if "regime" in plan.drop:
        raise InputError(
            "[store] cannot drop 'regime': it says which points are done. Remove it from `drop`."
        )
    if both := sorted(set(plan.add) & set(plan.drop)):
        raise InputError(f"[store] both adds and drops {both[0]!r}. Remove it from one list.")
    lacking = _lacking(plan)
    for name in plan.add:
        if name in lacking:
            raise InputError(f"[store] adds {name!r}, but {lacking[name]}")
    left_out = {*plan.drop, *lacking, *(["r0"] if plan.via else [])}
    return {
        name: known[name] for name in known if name not in left_out and (name in USUAL or name in plan.add)
    }


def _lacking(plan: Plan) -> dict[str, str]:
    lacking = {} if has_r0(plan.model) else {"r0": "the model has no R0. Give it `new_infections` or `r0`."}
    if not plan.model.claims:
        lacking |= dict.fromkeys(
            ("claim_applies", "claim_violated"), "the model has no claims. Give it `claims`."
        )
    return lacking
