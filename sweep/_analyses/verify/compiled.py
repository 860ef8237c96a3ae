"""A model's equations as NumPy functions. JAX only evaluates and differentiates them."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._backend.tracing import own_settings
from ..._batch.header import changed_functions
from ..._batch.job import Fingerprint
from ..._model.equations import Equations, Parts
from .field import Jacobians, SciPyField, State, States

Params = Float[np.ndarray, " parameter"]
Vector = Float[Array, " _"]

# Batches are padded to one of these sizes, so that each function compiles twice at most.
_FEW, _MANY = 12, 96


@contextmanager
def on_cpu_in_float64() -> Iterator[None]:
    with own_settings(), jax.default_device(jax.devices("cpu")[0]):
        yield


class Compiled:
    """To be used within `on_cpu_in_float64`."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        rates = self._flattened(partial(equations.rates, 0.0))
        self._rates = jax.jit(rates)
        self._at, self._matrices = jax.jit(self._rates_at), jax.jit(self._matrices_at)
        self._linearise = jax.jit(self._linearise_at_phases)
        prevalence = self._flattened(lambda parts, params: [equations.prevalence(parts, params)])
        self._prevalence = jax.jit(jax.vmap(lambda y, p: (prevalence(y, p)[0],), (0, None)))
        self._gains = jax.jit(jax.jacfwd(self._flattened(equations.new_infections)))
        self._scale = jax.jit(lambda params: self._per_row(equations.scales(tuple(params))))

    def field(self, params: Params) -> SciPyField:
        fixed = jnp.asarray(params)

        def linearise(states: States) -> tuple[States, Jacobians]:
            rates, jacobians = _in_batches(self._linearise, states, fixed)
            return rates, jacobians

        return SciPyField(
            lambda state: np.asarray(self._rates(state, fixed)),
            linearise,
            lambda states: _in_batches(self._prevalence, states, fixed)[0],
            self.equations.infected,
            np.array(self._scale(fixed)),
            self.equations.simplices,
        )

    def in_time(
        self, params: Params
    ) -> tuple[Callable[[float, State], State], Callable[[float, State], list[np.ndarray]]]:
        """The rates, and those with the Jacobians of themselves and of the new infections."""
        fixed = jnp.asarray(params)
        return (
            lambda t, state: np.asarray(self._at(float(t), state, fixed)),
            lambda t, state: [np.asarray(x) for x in self._matrices(float(t), state, fixed)],
        )

    def forcing(self, params: Params) -> tuple[float, Float[np.ndarray, " jump"]]:
        """The period and the jumps."""
        values = tuple(jnp.asarray(params))
        return float(self.equations.period(values)), np.asarray(self.equations.jumps(values))

    def gains(self, state: State, params: Params) -> Float[np.ndarray, "state state"]:
        """The Jacobian of the new infections."""
        return np.asarray(self._gains(state, params))

    def given_dfe(self, params: Params) -> State:
        return np.array(self._per_row(self.equations.given_dfe(tuple(jnp.asarray(params)))))

    def given_r0(self, params: Params) -> float:
        return float(self.equations.given_r0(tuple(jnp.asarray(params))))

    def _rates_at(self, t: Float[Array, ""], state: Vector, params: Vector) -> Vector:
        return self._flattened(partial(self.equations.rates, t))(state, params)

    def _matrices_at(self, t: Float[Array, ""], state: Vector, params: Vector) -> tuple[Array, ...]:
        rates, gains = (
            partial(self._rates_at, t),
            self._flattened(partial(self.equations.new_infections, t=t)),
        )
        return rates(state, params), jax.jacfwd(rates)(state, params), jax.jacfwd(gains)(state, params)

    def _linearise_at_phases(self, states: Float[Array, "sample state"], params: Vector) -> tuple[Array, ...]:
        """With forcing, each state at a phase of its own, since a term may be off at one."""
        period = self.equations.period(tuple(params)) if self.equations.model.period else 0.0

        def one(t: Float[Array, ""], state: Vector) -> tuple[Array, ...]:
            return self._rates_at(t, state, params), jax.jacfwd(self._rates_at, 1)(t, state, params)

        return jax.vmap(one)((jnp.arange(len(states)) * 0.618034 + 0.04) % 1 * period, states)

    def _flattened(
        self, function: Callable[[Parts, Parts], Sequence[Array]]
    ) -> Callable[[Vector, Vector], Vector]:
        return lambda state, params: _joined(function(self.equations.split(state), tuple(params)))

    def _per_row(self, parts: Parts) -> Vector:
        return _joined(list(map(jnp.broadcast_to, map(jnp.asarray, parts), self.equations.shapes.values())))


def changed_since(attributes: Mapping[str, str], equations: Equations) -> list[str]:
    """The functions that do not give the samples in a store's fingerprint."""
    if "fingerprint" not in attributes:
        return []
    then, model, split = (
        json.loads(attributes["fingerprint"])["samples"],
        equations.model,
        len(equations.names),
    )

    def evaluate(shares: Vector) -> dict[str, Vector]:
        params = tuple(shares[:split])
        scales = equations.scales(params)
        parts = tuple(map(jnp.multiply, equations.split(shares[split:]), scales))
        rates = dict(zip(equations.shapes, equations.rates(0.0, parts, params), strict=True))
        pieces: dict[str, Sequence[Array | np.ndarray] | None] = {
            **{f"the rate of {name}": [rate] for name, rate in rates.items()},
            "domain": [*scales, equations.lowest],
            "prevalence": [equations.prevalence(parts, params)],
            "new_infections": model.new_infections and equations.new_infections(parts, params),
            "dfe": model.dfe and equations.given_dfe(params),
            "r0": model.r0 and [equations.given_r0(params)],
        }
        if model.period or "the forcing" in then:
            pieces["the forcing"] = equations.forcing(parts, params) if model.period else None
        return {name: _joined(values or [np.zeros(0)]) for name, values in pieces.items()}

    # The eight points that the store's format fixes.
    squares = np.arange(1, 8 * (split + len(equations.labels)) + 1).reshape(-1, 8) ** 2
    results = jax.jit(jax.vmap(evaluate, -1, -1))(0.05 + 0.9 * (squares * ((5**0.5 - 1) / 2) % 1))
    now = {name: np.ravel(values).tolist() for name, values in results.items()}
    then = {name: then.get(name, []) for name in now}
    return changed_functions(Fingerprint({}, "", then), Fingerprint({}, "", now))


def _joined(parts: Sequence[Array | np.ndarray]) -> Vector:
    return jnp.concatenate([jnp.ravel(jnp.asarray(part, float)) for part in parts])


def _in_batches(
    function: Callable[[States, Vector], tuple[Array, ...]], states: States, params: Vector
) -> list[np.ndarray]:
    size = _FEW if len(states) <= _FEW else _MANY
    padded = np.resize(states, (-(-len(states) // size), size, states.shape[1]))
    results = [[np.asarray(result) for result in function(batch, params)] for batch in padded]
    return [np.concatenate(pieces)[: len(states)] for pieces in zip(*results, strict=True)]
