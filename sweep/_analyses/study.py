"""An experiment made ready to compute, and checked against its model's numbers."""

import threading
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._attractors.engine import Engine
from .._attractors.validity import require_mappable
from .._spec.equations import Equations
from .._spec.errors import InputError
from .._spec.experiment import Plan

_TRIAL_POINTS = 16


class Study:
    def __init__(self, plan: Plan, device: Any = None) -> None:
        self.plan, self.equations = plan, Equations(plan.model, plan.fixed)
        if plan.solver.precision == "float64":
            self.equations.warn_of_float32()
        engine, varied = self.engine(device), _trial_points(plan)
        values = plan.rows(varied)
        require_mappable(engine.kit, values)
        if plan.via is not None and np.isnan(self.values(engine, varied)).any(axis=0).all():
            raise InputError(
                f"No value of {plan.via!r} gives the r0 on the axis. Name a parameter that R0 depends on."
            )
        # Where a total is swept, listed starts are read at its fixed value and keep their shares.
        scale = engine.scales(plan.rows({}))[:, 0]
        self.shares = plan.starts.shares(self.equations, scale)
        self.start_state = self.shares.T * scale

    def engine(self, device: Any = None, cancel: threading.Event | None = None) -> Engine:
        return Engine(self.equations, self.plan.solver, device, cancel)

    def values(self, engine: Engine, varied: Mapping[str, np.ndarray]) -> np.ndarray:
        values = self.plan.rows(varied)
        return values if self.plan.via is None else engine.solve_for_r0(values, self.plan.via, varied["r0"])


def _trial_points(plan: Plan) -> dict[str, np.ndarray]:
    """Within each range, and at both its ends."""
    random, spread = np.random.default_rng(0), np.linspace(0, 1, _TRIAL_POINTS)
    return {name: span.at(random.permutation(spread)) for name, span in plan.space.ranges.items()}
