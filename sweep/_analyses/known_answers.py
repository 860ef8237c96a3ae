"""Three small experiments whose results have closed forms."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._batch.job import Arrays
from .._model.labels import Regime
from .._model.model import Model
from .._model.record import Record
from .._readers.experiment import Experiment

# With the recovery rate as 1, R0 is beta. None of these is at a threshold.
_BETAS = [0.3, 0.6, 0.8, 0.9, 1.2, 1.5, 2.0, 3.0]
_SEED = 1e-3


class Known(NamedTuple):
    experiment: Experiment
    # From the points to some variables' values, with one number a point.
    answer: Callable[[Arrays], Arrays]

    def errors(self, points: Arrays, found: Mapping[str, np.ndarray]) -> list[str]:
        """A line for each variable that is wrong anywhere."""
        lines = []
        for name, right in self.answer(points).items():
            values = np.ravel(found[name])
            if (wrong := ~np.isclose(values, right, rtol=1e-4, atol=1e-7)).any():
                at = wrong.argmax()
                where = ", ".join(f"{axis} = {along[at]:g}" for axis, along in points.items())
                lines.append(f"{name} is {values[at]:.7g} and not {right[at]:.7g} at {where}")
        return lines


def known_answers() -> dict[str, Known]:
    return {"map": _map(), "outbreak": _outbreak(), "seasons": _seasons()}


def _sis(new: Callable[..., Array], recovery: Callable[..., Array | float], period: float | None) -> Model:
    def rhs(t: Array, y: Record, p: Record) -> dict[str, Array]:
        net = new(y, p) - recovery(t, p) * y.I
        return {"S": -net, "I": net}

    parameters = {"beta": 1.0, "a": 0.0}
    return Model(
        rhs, ("S", "I"), ("I",), parameters, new_infections=lambda t, y, p: {"I": new(y, p)}, period=period
    )


def _map() -> Known:
    """SIS with peer pressure, whose endemic states solve beta (1 + a I) (1 - I) = 1."""

    def answer(points: Arrays) -> Arrays:
        beta, a = points["beta"], points["a"]
        discriminant = (a - 1) ** 2 + 4 * a * (1 - 1 / beta)
        highest = np.where(discriminant > 0, np.maximum(a - 1 + np.sqrt(abs(discriminant)), 0) / (2 * a), 0)
        regime = np.select([beta > 1, highest > 0], [Regime.endemic, Regime.bistable], Regime.dfe)
        return {"regime": regime, "r0": beta, "prevalence": highest}

    model = _sis(lambda y, p: p.beta * (1 + p.a * y.I) * y.S * y.I, lambda t, p: 1.0, None)
    return Known(Experiment(model, {"beta": _BETAS, "a": [0.5, 2, 4, 8]}), answer)


def _outbreak() -> Known:
    """SIR, along whose trajectories I + S - ln(S) / beta is constant. The peak is at S = 1 / beta."""

    def rhs(t: Array, y: Record, p: Record) -> dict[str, Array]:
        return {"S": -p.beta * y.S * y.I, "I": (p.beta * y.S - 1) * y.I, "R": y.I}

    def answer(points: Arrays) -> Arrays:
        beta = points["beta"]
        return {"peak": np.where(beta > 1, 1 - (1 + np.log(beta * (1 - _SEED))) / beta, _SEED)}

    experiment = Experiment(
        Model(rhs, ("S", "I", "R"), ("I",), {"beta": 1.0}),
        {"beta": _BETAS},
        starts=[{"S": 1 - _SEED, "I": _SEED, "R": 0}],
        outputs={"until": 100, "peak": {"max": "I"}},
        store={"drop": ["regime"]},
    )
    return Known(experiment, answer)


def _seasons() -> Known:
    """SIS with seasonal recovery. Over a cycle d ln I / dt averages 0, so I averages 1 - 1 / beta."""

    def answer(points: Arrays) -> Arrays:
        beta = points["beta"]
        regime = np.where(beta > 1, Regime.endemic, Regime.dfe)
        return {"regime": regime, "r0": beta, "prevalence": np.maximum(1 - 1 / beta, 0)}

    model = _sis(lambda y, p: p.beta * y.S * y.I, lambda t, p: 1 + p.a * jnp.cos(2 * jnp.pi * t), 1)
    return Known(Experiment(model, {"beta": _BETAS, "a": [0.2, 0.8]}, starts=2), answer)
