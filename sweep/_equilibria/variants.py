"""A model's structure at each point. A parameter at exactly 0 or 1 can cut a link, and so open new faces."""

import threading
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from .._system.compiled import CompiledModel, Values
from .._system.structure import Structure, find_structure
from .._system.trials import Trials
from .newton import EquilibriumEquations


class Variant(NamedTuple):
    equations: EquilibriumEquations
    trials: Trials
    # Which of the structure's invasions can happen.
    invasions: Bool[np.ndarray, " invasions"]


class Variants:
    """Each is found once, and serves every device."""

    def __init__(self, model: CompiledModel) -> None:
        self._model, self._lock = model, threading.RLock()
        self._known: dict[bytes, Variant] = {}

    @cached_property
    def trials(self) -> Trials:
        """With no parameter pinned. They need no structure, which only some analyses do."""
        return Trials(self._model.equations, self._model.rates, {})

    @property
    def generic(self) -> Variant:
        return self._variant(np.zeros(len(self._model.equations.names), np.int8))

    def among(self, values: Values) -> Iterator[tuple[Variant, Int[np.ndarray, " some"] | slice]]:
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
            if (key := pattern.tobytes()) not in self._known:
                self._known[key] = self._new_variant(pattern)
            return self._known[key]

    def _new_variant(self, pattern: Int[np.ndarray, " params"]) -> Variant:
        pinned = {int(row): pattern[row] - 1.0 for row in np.flatnonzero(pattern)}
        trials = Trials(self._model.equations, self._model.rates, pinned) if pinned else self.trials
        structure = self._structure(trials)
        if pinned:
            generic = self.generic
            if structure.key == generic.equations.structure.key:
                return generic
            # The generic programs serve where they can, since others would have to be compiled.
            if (invasions := generic.equations.structure.covering(structure)) is not None:
                return generic if invasions.all() else generic._replace(invasions=invasions)
        return Variant(
            EquilibriumEquations(self._model.field, structure),
            trials,
            np.ones(len(structure.invasions.face), bool),
        )

    def _structure(self, trials: Trials) -> Structure:
        with np.errstate(all="ignore"):
            return find_structure(trials, self._model.scales(trials.params[:, :1])[:, 0])
