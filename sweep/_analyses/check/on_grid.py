"""Where each claim applies and is violated, at the points of a run. Nothing is hunted or confirmed."""

import hashlib
import threading
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary, proxy

import jax.numpy as jnp
import numpy as np

from ..._attractors.engine import Engine
from ..._attractors.findings import Classification
from ..._spec.claim import Claim, Predicate, conclusion_of
from ..._spec.equations import Equations, one_value
from ..._spec.labels import is_decided
from .backward import Bifurcation
from .evidence import Fields, are_known, equilibrium_fields, trajectory_fields
from .found import FIELDS
from .programs import Condition, Program, pinned

# Too few states can only hide a conclusion's failure, but could make a false hypothesis seem true.
_CONCLUSION_STATES = 16

_PREPARED: WeakKeyDictionary[Engine, "_Flags"] = WeakKeyDictionary()
_LOCK = threading.Lock()


def prepare_claims(engine: Engine) -> "_Flags":
    """Trace the model's claims, so that a broken one raises `InputError` now."""
    with _LOCK:
        if engine not in _PREPARED:
            _PREPARED[engine] = _Flags(proxy(engine))
        return _PREPARED[engine]


def claim_flags(
    engine: Engine, values: np.ndarray, classification: Classification
) -> tuple[np.ndarray, np.ndarray]:
    """`applies` and `violated`, a row per claim: 1 or 0, and NaN where unknown or the point is undecided."""
    return prepare_claims(engine)(values, classification)


class _Flags:
    def __init__(self, engine: Engine) -> None:
        equations = engine.equations
        self._claims = equations.model.claims
        self._iff = np.array([claim.iff for claim in self._claims], bool)[:, None]
        self._whens = [Condition(equations, _hypothesis(equations, claim)) for claim in self._claims]
        self._thens = [
            Condition(equations, conclusion_of(claim), *([] if claim.iff else [_CONCLUSION_STATES]))
            for claim in self._claims
        ]
        # Conclusions over states are dear, so they wait until some point meets their hypothesis.
        self._deferred = {
            row: _Group(engine, [then]) for row, then in enumerate(self._thens) if then.over_states
        }
        self._together = [*self._whens, *(then for then in self._thens if not then.over_states)]
        self._group = _Group(engine, self._together)
        reads_backward = any("backward" in condition.reads for condition in self._whens + self._thens)
        self._bifurcation = Bifurcation(engine) if reads_backward else None
        # Changes when any claim is edited, so that a store does not keep stale flags.
        programs = [group.program.digest for group in (self._group, *self._deferred.values())]
        self.digest = hashlib.sha256(f"{programs}{self._iff.tolist()}".encode()).hexdigest()

    def __call__(self, values: np.ndarray, classification: Classification) -> tuple[np.ndarray, np.ndarray]:
        count, claims = values.shape[1], len(self._claims)
        if not claims or not count:
            return np.empty((claims, count), np.float32), np.empty((claims, count), np.float32)
        fields = self._fields(values, classification)
        truths = self._group.truths(values, fields)
        applies, holds = truths[:claims], np.full((claims, count), np.nan, np.float32)
        applies[:, ~is_decided(classification.regime)] = np.nan
        holds[[row not in self._deferred for row in range(claims)]] = truths[claims:]
        in_play = np.where(self._iff, ~np.isnan(applies), applies == 1)
        for row, group in self._deferred.items():
            if (at := np.flatnonzero(in_play[row])).size:
                holds[row, at] = group.truths(
                    values[:, at], {name: f[..., at] for name, f in fields.items()}
                )[0]
        return applies, np.where(in_play, abs(applies - holds), applies)

    def _fields(self, values: np.ndarray, classification: Classification) -> Fields:
        fields = (
            {"r0": classification.equilibria.r0}
            | equilibrium_fields(classification.equilibria)
            | trajectory_fields(classification)
        )
        if self._bifurcation is not None:
            fields["backward"] = self._bifurcation.is_backward(values, classification.equilibria)
        return {name: field.astype(float, copy=False) for name, field in fields.items()}


class _Group:
    """Conditions that share one kernel."""

    def __init__(self, engine: Engine, conditions: Sequence[Condition]) -> None:
        def all_of_them(values: Any, fields: Any) -> Any:
            return jnp.array([condition.holds(values, fields) for condition in conditions])

        reads = [name for name in FIELDS if any(name in condition.reads for condition in conditions)]
        self.program = Program(engine, all_of_them, reads, any(c.over_states for c in conditions))
        self._conditions = conditions

    def truths(self, values: np.ndarray, fields: Fields) -> np.ndarray:
        truths = self.program(values, fields).astype(np.float32)
        for row, condition in enumerate(self._conditions):
            if condition.reads:
                truths[row, ~are_known(fields, condition.reads, values.shape[1])] = np.nan
        return truths


def _hypothesis(equations: Equations, claim: Claim) -> Predicate:
    """A run cannot move its points, so a claim with `at` applies only to those already there."""
    when = claim.when or (lambda p, found: True)
    if claim.at is None:
        return when

    def there_and_true(p: Any, found: Any) -> Any:
        holds = one_value(when, p, found)
        for name, value in pinned(equations, claim, p).items():
            holds &= abs(p[name] - value) <= 1e-12 * abs(value)
        return holds

    return there_and_true
