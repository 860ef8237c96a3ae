"""The fields of `found` over many points, as floats with NaN where unknown and points on the last axis."""

from collections.abc import Collection, Iterable, Mapping
from functools import cached_property

import numpy as np
from jaxtyping import Array

from ..._model.equations import Equations
from ..._model.found import FIELDS, FROM_EQUILIBRIA, FROM_TRAJECTORIES, STATES
from ..._model.labels import Regime, is_decided
from ..._orbits.findings import Classification, Equilibria, count_in_rows
from ..._regimes.engine import Engine
from .backward import BackwardTest

Fields = dict[str, np.ndarray]
# A search of the domain starts at the DFE and the lowest endemic equilibria. They lie end to end in a
# field that no claim sees.
EQUILIBRIA, _SLOTS = "equilibria", 4
ALL_FIELDS = (*FIELDS, EQUILIBRIA)


def field_shape(equations: Equations, name: str) -> tuple[int, ...]:
    """At one point."""
    size = len(equations.labels)
    return (size,) if name in STATES else (_SLOTS * size,) if name == EQUILIBRIA else ()


def equilibrium_fields(found: Equilibria, names: Collection[str] = ALL_FIELDS) -> Fields:
    count, fields = found.n_endemic, {}
    if EQUILIBRIA in names:
        points, slots, states = found.state.shape
        fields[EQUILIBRIA] = np.full((_SLOTS * states, points), np.nan)
        fields[EQUILIBRIA][: slots * states] = found.state.reshape(points, slots * states).T[
            : _SLOTS * states
        ]
    if "dfe" in names:
        fields["dfe"] = found.state[:, 0].T
    if "endemic" in names:
        points, slots, states = found.state.shape
        highest = found.state.reshape(-1, states).take(slots * np.arange(points) + count, axis=0)
        fields["endemic"] = np.multiply(highest.T, np.where(count > 0, 1, np.nan), order="C")
    if "dfe_stable" in names:
        fields["dfe_stable"] = np.where(found.stability[:, 0] == 0, np.nan, found.dfe_stable)
    if "n_stable_endemic" in names:
        unclear = count_in_rows(((found.stability == 0) & np.isfinite(found.prevalence))[:, 1:])
        fields["n_stable_endemic"] = np.where(found.complete & (unclear == 0), found.n_stable_endemic, np.nan)
    return fields | {"n_endemic": np.where(found.complete, count, np.nan)}


def trajectory_fields(classification: Classification, names: Collection[str] = FROM_TRAJECTORIES) -> Fields:
    decided, wanted = is_decided(classification.regime), [name for name in FROM_TRAJECTORIES if name in names]
    return {name: np.where(decided, getattr(classification, name), np.nan) for name in wanted}


def guessed_fields(found: Equilibria) -> Fields:
    """What trajectories would show, if there were a cycle only where no equilibrium is stable."""
    dfe, stable = found.dfe_stable, found.n_stable_endemic
    regime = np.select(
        [dfe & (stable == 0), dfe, stable == 0, stable == 1],
        [Regime.dfe, Regime.bistable, Regime.oscillatory, Regime.endemic],
        Regime.multi_endemic,
    )
    guesses = {
        "regime": regime,
        "prevalence": np.where(found.stability > 0, found.prevalence, 0).max(axis=1),
        "n_attractors": np.maximum(dfe + stable, 1),
        "n_cycles": regime == Regime.oscillatory,
    }
    clear = found.complete & ~((found.stability == 0) & np.isfinite(found.prevalence)).any(axis=1)
    return {name: np.where(clear, guess, np.nan) for name, guess in guesses.items()}


def are_known(fields: Mapping[str, Array | np.ndarray], names: Iterable[str]) -> Array | np.ndarray:
    """For NumPy's arrays, or for JAX's inside a kernel."""
    known: Array | np.ndarray = np.array(True)
    for name in (name for name in names if name != EQUILIBRIA):
        # `endemic` is rightly NaN where there is none, and so is an accumulator in either state.
        field = fields["n_endemic" if name == "endemic" else name]
        known = known & ((field == field).any(axis=0) if name == "dfe" else field == field)
    return known


class Instrument:
    """An engine with its starts. A `thorough` one backs even its equilibria with trajectories."""

    def __init__(self, engine: Engine, shares: np.ndarray, thorough: bool = False) -> None:
        self.engine, self._shares, self._thorough = engine, shares, thorough

    @cached_property
    def _bifurcation(self) -> BackwardTest:
        return BackwardTest(self.engine)

    def measure(self, name: str, values: np.ndarray) -> Fields:
        """The named field, and whichever others come with it."""
        if name == "r0":
            return {"r0": self.engine.r0(values)}
        if name == "backward":
            return {"backward": self._bifurcation.is_backward(values)}
        if name == "damping":
            return {"damping": self._damping(values)}
        if name in FROM_TRAJECTORIES:
            return trajectory_fields(self.engine.classify(values, self._shares))
        if self._thorough:
            return equilibrium_fields(self.engine.classify(values, self._shares).equilibria)
        found = self.engine.equilibria(values)
        return equilibrium_fields(found) | {
            f"guessed {key}": field for key, field in guessed_fields(found).items()
        }

    def _damping(self, values: np.ndarray) -> np.ndarray:
        """The least damping ratio among the endemic equilibria: 1 at a node, 0 at a Hopf bifurcation."""
        roots = self.engine.eigenvalues(values, self.engine.equilibria(values))[:, 1:]
        turning = np.isfinite(roots) & (roots.imag != 0)
        ratios = np.where(turning, -roots.real / np.where(turning, abs(roots), 1), 1)
        return ratios.min(axis=(1, 2), initial=1)


class Evidence:
    """Some points, and what is known of them. Each field is measured only where it is asked for, and once."""

    def __init__(self, instrument: Instrument, values: np.ndarray, unit: np.ndarray | None = None) -> None:
        self._instrument, self.values = instrument, values
        self.everywhere = np.arange(values.shape[1])
        # Where each point lies in the search region, a column each.
        self.unit = np.empty((0, len(self))) if unit is None else unit
        self._fields: Fields = {}
        self._measured: Fields = {}

    def __len__(self) -> int:
        return len(self.everywhere)

    def field(self, name: str, at: np.ndarray) -> np.ndarray:
        self._prepare(name)
        if (missing := at[~self._measured[name][at]]).size:
            for key, field in self._instrument.measure(name, self.values[:, missing]).items():
                self._prepare(key)
                self._fields[key][..., missing], self._measured[key][missing] = field, True
        return self._fields[name][..., at]

    def fields(self, names: Iterable[str], at: np.ndarray, guess: bool = False) -> Fields:
        """With `guess`, no trajectory is run: the equilibria stand in."""
        wanted = [*names, "n_endemic"] if "endemic" in names else names
        return {
            name: self.field(f"guessed {name}" if guess and name in FROM_TRAJECTORIES else name, at)
            for name in wanted
        }

    def _prepare(self, name: str) -> None:
        if name not in self._fields:
            rows = field_shape(self._instrument.engine.equations, name)
            self._fields[name], self._measured[name] = np.empty((*rows, len(self))), np.zeros(len(self), bool)


def reads_dynamics(names: Iterable[str]) -> bool:
    return any(name in FROM_EQUILIBRIA + FROM_TRAJECTORIES for name in names)
