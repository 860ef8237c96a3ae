"""The `[outputs]` table: numbers that sum up a trajectory as far as a horizon."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._backend.jaxprs import digest_of
from .._backend.tracing import own_settings
from .._errors import InputError, as_declared, as_number, as_table, require_known
from .equations import Equations, Parts
from .model import Model, require_infected, state_shapes

KINDS = {
    "max": "highest {}",
    "time_of_max": "time of the highest {}",
    "final": "final {}",
    "integral": "integral of {}",
}


class Output(NamedTuple):
    kind: str
    # A state, one element of a state, "prevalence" or "incidence".
    of: str

    @property
    def description(self) -> str:
        return KINDS[self.kind].format(self.of)


@dataclass(frozen=True)
class Outputs:
    until: float
    named: dict[str, Output]

    def describe(self) -> dict[str, object]:
        return {"until": self.until} | {name: {kind: of} for name, (kind, of) in self.named.items()}

    def quantities(self, *kinds: str) -> list[str]:
        return sorted({of for kind, of in self.named.values() if kind in kinds})


def as_outputs(settings: object, model: Model) -> Outputs:
    table = as_table("[outputs]", settings)
    if "until" not in table:
        raise InputError("[outputs] has no `until`. Give the time at which to stop, such as until = 365.")
    if (until := as_number("[outputs] until", table.pop("until"))) <= 0:
        raise InputError(f"[outputs] until is {until:g}, but trajectories start at 0. Give a later time.")
    if not table:
        raise InputError('[outputs] names no output. Add one, such as peak = { max = "prevalence" }.')
    return Outputs(until, {name: _as_output(name, entry, model) for name, entry in table.items()})


def _as_output(name: object, entry: object, model: Model) -> Output:
    if not isinstance(name, str) or not re.fullmatch(r"[^\W_][\w-]{0,47}", name):
        raise InputError(
            f"The output {name!r} cannot name an array in a store. Rename it, with up to 48 letters, digits "
            "and underscores."
        )
    if not isinstance(entry, Mapping) or len(entry) != 1:
        raise InputError(
            f"[outputs] {name} must be a table with one of {', '.join(KINDS)}, "
            f'such as {name} = {{ max = "prevalence" }}.'
        )
    ((kind, of),) = entry.items()
    require_known(f"kind of output in {name}:", [kind], KINDS)
    shapes = state_shapes(model)
    if isinstance(of, str) and (element := re.fullmatch(r"(.+)\[(\d{1,9})\]", of)) and of not in shapes:
        state, at = as_declared(element[1], shapes), int(element[2])
        require_known(f"array-valued state in output {name}:", [state], filter(shapes.get, shapes))
        if at >= (length := shapes[state][0]):
            raise InputError(
                f"[outputs] {name} asks for {of}. Count from {state}[0] to {state}[{length - 1}]."
            )
        return Output(kind, f"{state}[{at}]")
    of = as_declared(of, shapes)
    require_known(f"quantity in output {name}:", [of], dict.fromkeys([*shapes, "prevalence", "incidence"]))
    if of not in shapes:
        require_infected(model)
        if of == "incidence" and model.new_infections is None:
            raise InputError(f"[outputs] {name} needs the incidence. Give the model `new_infections`.")
    return Output(kind, of)


def quantity(
    equations: Equations, of: str, t: Float[Array, ""], state: Float[Array, " n"], values: Parts
) -> Float[Array, ""]:
    """In the model's units. An array-valued state is summed, and a state's name comes before ours."""
    parts = equations.split(state)
    if of in equations.shapes:
        return jnp.sum(equations.y(parts)[of])
    if of in equations.labels:
        return state[equations.labels.index(of)]
    if of == "prevalence":
        return equations.prevalence(parts, values).astype(state.dtype)
    return jnp.sum(
        jnp.stack([jnp.sum(x) for x in equations.new_infections(parts, values, t)]), dtype=state.dtype
    )


def incidence_digest(equations: Equations, outputs: Outputs) -> str:
    """Empty unless an output reads it. The equations' own digest has `new_infections` at time 0 only."""
    if "incidence" not in outputs.quantities(*KINDS) or "incidence" in equations.shapes:
        return ""
    point = np.float64(0), np.zeros(len(equations.labels)), (np.float64(0),) * len(equations.names)
    with own_settings():
        return digest_of(jax.make_jaxpr(lambda *at: quantity(equations, "incidence", *at))(*point))
