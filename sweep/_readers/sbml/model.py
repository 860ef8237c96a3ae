"""A `Network` as a `Model`."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from types import ModuleType
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ..._errors import InputError, as_names, require_known
from ..._model.domain import Box, Domain, Simplex, Value, WeightedSimplex
from ..._model.model import Model
from ..._model.parameter import Parameter
from ..._model.record import Record, as_dict
from .autonomy import is_autonomous
from .domain import Total, conserved_totals, starting_sizes, typical_sizes
from .expressions import Expression
from .network import Network, NetworkFormulas


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SbmlModel(Model):
    network: Network
    # The reactions that count as new infections, if the user chose them.
    chosen_infections: Sequence[str] | None = None
    # The domain as worked out from the file. Any other is the user's, and is left alone.
    found_domain: tuple[Simplex | Box, ...] | None = None
    # The derived parameters that are known to be set.
    given: frozenset[str] = frozenset()

    needs_infected: ClassVar[bool] = False
    signed_states: ClassVar[bool] = True
    # The states of a published model may be many orders of magnitude apart.
    simulation_tolerances: ClassVar[Mapping[str, float]] = {"rtol": 1e-8, "atol": 1e-12}

    def revision(self) -> str:
        return self.network.digest

    def initial_state(self, params: Mapping[str, ArrayLike], xp: ModuleType = np) -> dict[str, ArrayLike]:
        return NetworkFormulas(self.network, self.network.initial, self.given).evaluate(xp, 0.0, {}, params)

    def observe(
        self, t: ArrayLike, states: Mapping[str, ArrayLike], params: Mapping[str, ArrayLike]
    ) -> dict[str, ArrayLike]:
        return NetworkFormulas(self.network, self.network.observed, self.given).evaluate(
            np, t, states, params
        )

    def specialised(self, fixed: Mapping[str, Value], varied: Collection[str]) -> Model:
        network = self.network
        given = self.given | (network.derived.keys() & {*fixed, *varied})
        parameters = {
            name: parameter
            for name, parameter in self.parameters.items()
            if name in given or name not in network.derived
        }
        params = {name: float(fixed.get(name, parameter.default)) for name, parameter in parameters.items()}
        changes: dict = {
            role: type(function)(network, function.formulas, given)
            for role in ("rhs", "new_infections", "jumps")
            if isinstance(function := getattr(self, role), _Function)
        }
        if isinstance(rates := changes.get("rhs"), _Rates):
            constant = {name: value for name, value in params.items() if name not in varied}
            kind = _AutonomousRates if is_autonomous(rates, constant) else _Rates
            changes["rhs"] = kind(network, rates.formulas, given)
        if self.domain == self.found_domain:
            changes["domain"] = changes["found_domain"] = _domain(
                network, self.infected, given, params, varied
            )
        return dataclasses.replace(self, parameters=parameters, given=given, **changes)

    def with_time(self) -> Model:
        if not isinstance(rates := self.rhs, _AutonomousRates):
            return self
        return dataclasses.replace(self, rhs=_Rates(rates.network, rates.formulas, rates.given))

    def with_infected(self, infected: Sequence[str]) -> Model:
        if self.infected:
            return self
        domain = None if self.domain == self.found_domain else self.domain
        return as_model(self.network, infected, self.chosen_infections, domain)


def as_model(
    network: Network, infected: Sequence[str], new_infections: Sequence[str] | None, domain: Domain | None
) -> SbmlModel:
    infected = as_names("infected", infected)
    for name in infected:
        if name in network.observed:
            raise InputError(
                f"{name!r} cannot be in infected: it is constant or set by a rule in {network.file}, and so "
                f"is no state. Choose from: {', '.join(network.rates)}."
            )
    require_known("state in infected:", infected, network.rates)
    if new_infections is not None:
        new_infections = as_names("new_infections", new_infections)
        require_known("reaction in new_infections:", new_infections, network.reactions)
    params = network.defaults
    found = _domain(network, infected, frozenset(), params, list(params)) if domain is None else None
    gains = _new_infections(network, infected, new_infections)
    jumps = {str(at): time for at, time in enumerate(network.jumps)}
    return SbmlModel(
        rhs=_Rates(network, network.rates),
        new_infections=_Rates(network, gains) if gains else None,
        jumps=_Jumps(network, jumps) if jumps else None,
        states=tuple(network.rates),
        infected=infected,
        parameters={
            name: Parameter(default, network.names.get(name, ""))
            for name, default in (params | network.derived).items()
        },
        domain=found if domain is None else domain,
        name=network.file.rpartition(".")[0] or network.file,
        description=network.title,
        source=network.file,
        network=network,
        chosen_infections=new_infections,
        found_domain=found,
    )


def infection_reactions(network: Network, infected: Sequence[str]) -> list[str]:
    """Those that make an infected species and use up none, even in another reaction of the same rate."""
    changes = {
        name: [reaction.stoichiometry.get(state, 0) for state in infected]
        for name, reaction in network.reactions.items()
    }
    gains = [name for name, net in changes.items() if any(net) and min(net) >= 0]
    losses = [name for name, net in changes.items() if any(net) and max(net) <= 0]
    # Converters from equations write E -> I as "E ->" and "-> I". Such a gain uses nothing up.
    halves = [name for name in gains if min(network.reactions[name].stoichiometry.values()) >= 0]
    if not (halves and losses):
        return gains
    rates = _tried(network, [*halves, *losses])
    for half in halves:
        if twin := next((x for x in losses if np.allclose(rates[x], rates[half], rtol=1e-9, atol=0)), None):
            gains.remove(half)
            losses.remove(twin)
    return gains


def _tried(network: Network, reactions: Sequence[str]) -> dict[str, ArrayLike]:
    """Their rates at a few random states and parameters, which tell whether two formulas are one."""
    random = np.random.default_rng(0)
    states, params = (
        {name: (value or 1) * random.uniform(0.5, 1.5, 4) for name, value in values}
        for values in (zip(network.rates, network.start(), strict=True), network.defaults.items())
    )
    formulas = NetworkFormulas(network, {name: network.reactions[name].rate for name in reactions})
    with np.errstate(all="ignore"):
        return formulas.evaluate(np, 0.0, states, params)


class _Function(NetworkFormulas):
    """Formulas as one of a `Model`'s functions."""

    def __repr__(self) -> str:
        # Errors name a function by this, where it has no source.
        return f"{self.network.file}:"


class _Rates(_Function):
    def __call__(self, t: ArrayLike, y: Record, p: Record) -> dict[str, ArrayLike]:
        return self.evaluate(jnp, t, as_dict(y), as_dict(p))


class _AutonomousRates(_Rates):
    """Time cancels from these at the run's parameters, so they need not read it."""

    def __call__(self, t: ArrayLike, y: Record, p: Record) -> dict[str, ArrayLike]:
        return super().__call__(0.0, y, p)


class _Jumps(_Function):
    def __call__(self, p: Record) -> list[ArrayLike]:
        return list(self.evaluate(jnp, 0.0, {}, as_dict(p)).values())


class _OfParameters(_Function):
    def __call__(self, p: Record) -> ArrayLike:
        (result,) = self.evaluate(jnp, 0.0, {}, as_dict(p)).values()
        return result


def _new_infections(
    network: Network, infected: Sequence[str], reactions: Sequence[str] | None
) -> dict[str, Expression]:
    if reactions is None:
        # A rate rule does not say which of its terms are new infections, and R0 without them would be wrong.
        reacting = {state for reaction in network.reactions.values() for state in reaction.flows}
        reactions = infection_reactions(network, infected) if reacting.issuperset(infected) else []
    flows: dict[str, list[Expression]] = {}
    for name in reactions if infected else ():
        reaction = network.reactions[name]
        made = [state for state in infected if reaction.stoichiometry.get(state, 0) > 0]
        if not made:
            raise InputError(f"Reaction {name!r} makes no infected species. Remove it from new_infections.")
        for state in made:
            flows.setdefault(state, []).append(reaction.flows[state])
    return {state: network.graph.fold("add", terms, 0) for state, terms in flows.items()}


def _domain(
    network: Network,
    infected: Sequence[str],
    given: frozenset[str],
    params: Mapping[str, float],
    varied: Collection[str],
) -> tuple[Simplex | Box, ...]:
    states, start = list(network.rates), network.start()
    if not infected:
        return (_box(dict(zip(states, starting_sizes(start), strict=True))),)
    is_infected = np.isin(states, infected)
    highest = _highest(network, tuple(infected))
    sizes = dict(zip(states, highest, strict=True))
    rates, swept = NetworkFormulas(network, network.rates, given), [name for name in params if name in varied]
    parts: list[Simplex | Box] = []
    for total in conserved_totals(rates, highest, is_infected, params, swept):
        if start[total.rows].sum() > 0 and not is_infected[total.rows].all():
            parts.append(_simplex(network, total, given))
            sizes = {name: size for name, size in sizes.items() if name not in parts[-1].states}
    return (*parts, _box(sizes)) if sizes else tuple(parts)


@lru_cache(4)
def _highest(network: Network, infected: tuple[str, ...]) -> np.ndarray:
    """It takes an integration, and is the same for every experiment on the file."""
    is_infected = np.isin(list(network.rates), infected)
    return typical_sizes(
        NetworkFormulas(network, network.rates), network.start(), is_infected, network.defaults
    )


def _simplex(network: Network, total: Total, given: frozenset[str]) -> Simplex:
    graph, states, weights = network.graph, list(network.rates), {}
    for row, count in zip(total.rows, total.counts, strict=True):
        volume = network.volumes[states[row]] if total.of_amounts else graph.number(1)
        weights[states[row]] = graph.apply("multiply", graph.number(count), volume)

    def function(formula: Expression) -> _OfParameters:
        return _OfParameters(network, {"": formula}, given)

    terms = [graph.apply("multiply", weight, network.initial[name]) for name, weight in weights.items()]
    size = graph.as_number(formula := graph.fold("add", terms, 0)) or function(formula)
    if not total.of_amounts:
        return Simplex(list(weights), size)
    return WeightedSimplex({name: function(weight) for name, weight in weights.items()}, size)


def _box(sizes: Mapping[str, float]) -> Box:
    return Box(**{name: (0, size) for name, size in sizes.items()})
