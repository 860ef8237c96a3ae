"""The compiled programs of one model on one device."""

import threading
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Literal, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._backend.kernel import Kernel, Program
from .._equilibria.newton import Deflated
from .._model.equations import Equations
from .._model.solver import Solver
from .._numerics.sizes import sizes_for
from .._system.field import VectorField
from .._system.structure import Structure, find_structure
from .._system.system import System
from .._system.transient import Transient
from .._system.trials import Trials
from .findings import Cancelled

Result = TypeVar("Result")
Values = Float[np.ndarray, "params points"]
# Instead of running a program, make it ready: in any case, or only if it is on disk.
Ahead = Literal["compile", "load", None]
_TRIAL_COLUMNS = 128
_PHASES = np.arange(1, _TRIAL_COLUMNS + 1) * (5**0.5 - 1) / 2 % 1


class Variant(NamedTuple):
    """The model where certain parameters are 0 or 1, which can cut a link and so open new faces."""

    equations: Deflated
    trials: Trials
    # Which of the structure's invasions can happen.
    invasions: Bool[np.ndarray, " invasions"]


class CompiledModel:
    def __init__(
        self,
        equations: Equations,
        solver: Solver,
        device: jax.Device,
        cancel: threading.Event | None,
        halvings: int = 0,
        like: "CompiledModel | None" = None,
    ) -> None:
        """`like` is of the same equations, and shares what it has found of their structure."""
        self.equations, self.solver, self.device, self.halvings = equations, solver, device, halvings
        self.field, self._cancel = VectorField(equations), cancel
        self.sizes = sizes_for(device, self.field.size, halvings)
        self._programs: dict[str, Program] = {}
        self._variants: dict[bytes, Variant] = like._variants if like else {}
        self._constants: dict[str, jax.Array] = {}
        self._seen: set[str] = set()
        self._lock: threading.RLock = like._lock if like else threading.RLock()
        whole = System(equations, reduced=False)

        def rates(state: jax.Array, params: jax.Array, t: jax.Array) -> tuple[jax.Array, jax.Array]:
            return whole.rates(t, state, params), whole.scales(params)

        period = jax.vmap(lambda params: equations.period(tuple(params)), -1, -1)
        self.periods = Kernel("periods", equations.digest, period, device)

        self._rates = Kernel("rates", equations.digest, rates, device, _TRIAL_COLUMNS)

    def rates(
        self, state: Float[np.ndarray, "n points"], values: Values, t: np.ndarray | None = None
    ) -> np.ndarray:
        """In shares of each state's scale. Forcing is tried at many phases, as a term may be off at one."""
        if t is None:
            t = np.zeros(state.shape[1])
            if self.equations.model.period is not None:
                t = np.resize(_PHASES, len(t)) * self.periods(values)
        return self._rates(state, values, t)[0]

    def few_scales(self, values: Values) -> Float[np.ndarray, "n points"]:
        return self._rates(np.ones((self.field.size, values.shape[1])), values, np.zeros(values.shape[1]))[1]

    def launch(
        self,
        name: str,
        function: Callable[..., Result],
        fixed: tuple,
        *arguments: object,
        ahead: Ahead = None,
    ) -> Result:
        """Run `function(*fixed, *arguments)`. `name` must tell apart all of `fixed` but the equations."""
        if self._cancel is not None and self._cancel.is_set():
            raise Cancelled
        if name not in self._programs:
            key = f"{name}/{self.sizes}"
            self._programs[name] = Program(key, self.equations.digest, partial(function, *fixed), self.device)
        if ahead:
            return self._programs[name].prepare(*arguments, may_compile=ahead == "compile")
        return self._programs[name].launch(*arguments)

    def constant(self, name: str, make: Callable[[], np.ndarray]) -> jax.Array:
        """An argument that stays on the device."""
        if name not in self._constants:
            self._constants[name] = jax.device_put(make(), self.device)
        return self._constants[name]

    def is_first_time(self, name: str) -> bool:
        first = name not in self._seen
        self._seen.add(name)
        return first

    @property
    def generic(self) -> Variant:
        return self._variant(np.zeros(len(self.equations.names), np.int8))

    @cached_property
    def transient(self) -> Transient:
        return Transient(self.field, Trials(self.equations, self.rates, {}))

    def variants(self, values: Values) -> Iterator[tuple[Variant, Int[np.ndarray, " some"] | slice]]:
        """Each variant among these points, with its columns."""
        zero, one = values == 0, values == 1
        if not (zero.any() or one.any()):
            yield self.generic, slice(None)
            return
        pattern = zero.view(np.int8) + 2 * one.view(np.int8)
        varying = np.flatnonzero((pattern != pattern[:, :1]).any(axis=1))
        if not len(varying):
            yield self._variant(pattern[:, 0]), slice(None)
            return
        _, first, kind = np.unique(pattern[varying], axis=1, return_index=True, return_inverse=True)
        variants = [self._variant(pattern[:, column]) for column in first]
        for variant in {id(variant): variant for variant in variants}.values():
            yield variant, np.flatnonzero(np.array([x is variant for x in variants])[kind.ravel()])

    def _variant(self, pattern: Int[np.ndarray, " params"]) -> Variant:
        with self._lock:
            if (key := pattern.tobytes()) not in self._variants:
                self._variants[key] = self._new_variant(pattern)
            return self._variants[key]

    def _new_variant(self, pattern: Int[np.ndarray, " params"]) -> Variant:
        pinned = {int(row): pattern[row] - 1.0 for row in np.flatnonzero(pattern)}
        trials = Trials(self.equations, self.rates, pinned)
        structure = self._structure(trials)
        if pinned:
            generic = self.generic
            if structure.key == generic.equations.structure.key:
                return generic
            # The generic programs serve where they can, since others would have to be compiled.
            if (invasions := generic.equations.structure.covering(structure)) is not None:
                return generic if invasions.all() else generic._replace(invasions=invasions)
        return Variant(Deflated(self.field, structure), trials, np.ones(len(structure.invasions.face), bool))

    def _structure(self, trials: Trials) -> Structure:
        with np.errstate(all="ignore"):
            return find_structure(trials, self.few_scales(trials.params[:, :1])[:, 0])
