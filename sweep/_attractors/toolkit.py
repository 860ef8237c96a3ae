"""The compiled kernels of one model on one device."""

import threading
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._equilibria.newton import Root, newton
from .._equilibria.reproduction import r0_at
from .._equilibria.stability import Verdict, judge
from .._numerics import linalg
from .._numerics.columns import Points
from .._numerics.kernel import Kernel, Program
from .._numerics.sizes import TILES_PER_CALL, sizes_for
from .._spec.equations import Equations
from .._spec.solver import Solver
from .._system.structure import Structure, find_structure
from .._system.system import System
from .findings import Cancelled


class Toolkit:
    def __init__(
        self,
        equations: Equations,
        solver: Solver,
        device: Any,
        cancel: threading.Event | None,
        halvings: int = 0,
    ) -> None:
        self.solver, self.device, self.halvings, self._cancel = solver, device, halvings, cancel
        self.system, self.whole = System(equations), System(equations, reduced=False)
        self.sizes = sizes_for(device, self.whole.size, halvings)
        # Larger models need library calls for their matrices, and have work enough to hide the dispatch.
        self._merge = self.system.size <= linalg.SHORT
        self._kernels: dict[str, Any] = {}

    @cached_property
    def structure(self) -> Structure:
        kept = self.system.kept
        return find_structure(
            self.system, lambda state, values: self.rates(self.system.expand(state), values)[kept]
        )

    def kernel(self, name: str, function: Callable[..., Any], tile: int | None = None) -> Callable[..., Any]:
        """`name` must tell apart everything that `function` closes over, other than the equations."""
        self.stop_if_cancelled()
        if name not in self._kernels:
            tile = tile or self.sizes.tile
            capacity = min(self.sizes.points, TILES_PER_CALL * tile)
            digest = self.system.equations.digest
            self._kernels[name] = Kernel(name, digest, function, self.device, capacity, tile, self._merge)
        return self._kernels[name]

    def program(self, name: str, function: Callable[..., Any]) -> Program:
        self.stop_if_cancelled()
        if name not in self._kernels:
            self._kernels[name] = Program(name, self.system.equations.digest, function, self.device)
        return self._kernels[name]

    def stop_if_cancelled(self) -> None:
        if self._cancel is not None and self._cancel.is_set():
            raise Cancelled

    def rates(self, state: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Of every row, dropped ones included."""
        return self.kernel("rates", partial(self.whole.rates, 0.0), min(self.sizes.tile, 32))(state, values)

    def basics(self, values: np.ndarray) -> tuple[Points, np.ndarray, np.ndarray]:
        """The points, each row's scale, and a first guess at the DFE."""
        pace, scale, guess = self.kernel("basics", partial(_basics, self.system))(values)
        return Points(values, pace), scale, guess

    def outputs(self, state: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The prevalence, and what R0 is if `state` is the DFE."""
        return self.kernel("outputs", partial(_outputs, self.system))(state, values)

    def jacobian(self, state: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self.kernel("jacobian", partial(_jacobian, self.system))(state, values)

    def newton(
        self,
        state: np.ndarray,
        points: Points,
        *,
        entry: np.ndarray | None = None,
        target: Any = 0.0,
        tolerance: float = 1e-8,
        most: int = 40,
    ) -> Root:
        settings = np.stack(np.broadcast_arrays(points.pace, target, tolerance, most))
        entry = np.broadcast_to(False if entry is None else entry[:, None], state.shape)
        return self.kernel("newton", partial(newton, self.system))(state, points.values, entry, settings)

    def judge(self, state: np.ndarray, points: Points, ignored: Any = False) -> Verdict:
        ignored = np.broadcast_to(ignored, state.shape)
        return self.kernel("judge", partial(judge, self.system))(state, points.values, ignored, points.pace)


def _basics(system: System, values: Any) -> tuple[Any, ...]:
    shape = (system.size, values.shape[-1])
    pace = linalg.pace(_jacobian(system, jnp.broadcast_to(system.centre()[:, None], shape), values))
    given = (
        system.given_dfe(values) if system.equations.model.dfe else system.boxed[:, None] * jnp.ones(shape)
    )
    pace = jnp.where(jnp.isfinite(pace) & (pace > 0), pace, 1)
    return pace, system.scales(values), jnp.where(system.infected[:, None], 0, given)


def _outputs(system: System, state: Any, values: Any) -> tuple[Any, Any]:
    return system.prevalence(state, values), r0_at(system, state, values)


def _jacobian(system: System, state: Any, values: Any) -> Any:
    return linalg.jacobian(lambda x: system.rates(0.0, x, values), state)[1]
