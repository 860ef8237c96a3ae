"""Peaks, final values and integrals again, from LSODA's dense output, a piece between each two jumps."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.integrate import LSODA, OdeSolution
from scipy.optimize import minimize_scalar

from ..._model.model import as_rows
from ..._model.outputs import KINDS, Output, Outputs, quantity
from ..origin import Origin
from .compiled import Params, Vector
from .field import State
from .point import StoredPoint
from .report import Finding

_MOST_STEPS = 200_000
# The infected keep their digits down to this share of their scale.
_DEEPEST = 1e-100
# No step is longer than this share of the horizon, so that an undeclared pulse is likely to be met.
_LONGEST_STEP = 1e-3
# Quantities are evaluated in batches of one size, so that they compile once.
_BATCH = 256
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)

Times = Float[np.ndarray, " time"]


class _Piece(NamedTuple):
    start: float
    # The times since `start` at which steps end, and each quantity as a function of such times.
    steps: Times
    values: Callable[[Times], Float[np.ndarray, "time quantity"]]
    infected: Times


class OutputCheck:
    """To be used within `on_cpu_in_float64`."""

    def __init__(self, origin: Origin, outputs: Outputs) -> None:
        self.origin, self.outputs, self._quantities = origin, outputs, outputs.quantities(*KINDS)
        equations = self.equations = origin.equations

        def rates(t: Float[Array, ""], state: Vector, params: Vector) -> Vector:
            parts = equations.rates(t, equations.split(state), tuple(params))
            return jnp.concatenate([jnp.ravel(part).astype(float) for part in parts])

        def values(t: Float[Array, ""], state: Vector, params: Vector) -> Vector:
            return jnp.stack([quantity(equations, of, t, state, tuple(params)) for of in self._quantities])

        self._rates, self._values = jax.jit(rates), jax.jit(jax.vmap(values, (0, 1, None)))
        self._jumps = jax.jit(lambda params: equations.jumps(tuple(params)))

    def __call__(self, point: StoredPoint) -> Iterator[Finding]:
        stored = {
            name: point.per_start(name) for name in self.outputs.named if name in point.stored.data_vars
        }
        starts, solver = self._starts(point), point.solver
        relative = max(300 * solver.rtol, 2e-3 if solver.precision == "float32" else 3e-4)
        sizes = np.nan_to_num(
            abs(np.asarray(self._values(np.zeros(1), point.field.scale[:, None], point.params))[0])
        )
        for start in point.chosen:
            claimed = {
                name: float(values[start]) for name, values in stored.items() if np.isfinite(values[start])
            }
            pieces = self._solve(point, starts[start], 1e-10) if claimed else None
            for name, value in claimed.items():
                output = self.outputs.named[name]
                if pieces is None:
                    yield point.finding(name, value, None, "SciPy could not follow it", start, starts[start])
                    continue
                floor = 100 * solver.atol * sizes[self._quantities.index(output.of)]
                if not self._agrees(pieces, output, value, relative, floor):
                    doubt = self._doubt(point, starts[start], pieces, output, relative, floor)
                    yield point.finding(
                        name, value, self._result(pieces, output), doubt, start, starts[start]
                    )

    def _starts(self, point: StoredPoint) -> Float[np.ndarray, "start state"]:
        origin = self.origin
        scale = point.compiled.field(as_rows(origin.model, origin.fixed, {})[:, 0]).scale
        starts = origin.shares(scale).T * point.field.scale
        own = origin.model.initial_state(dict(zip(self.equations.names, point.params, strict=True)))
        if own is not None and not origin.has_listed_starts:
            starts[np.ravel(point.stored["start"]) == 0] = np.array(list(own.values()), float)
        return starts

    def _agrees(
        self, pieces: list[_Piece], output: Output, value: float, relative: float, floor: float
    ) -> bool:
        expected = self._result(pieces, output)
        if output.kind != "time_of_max":
            span = self.outputs.until if output.kind == "integral" else 1
            return abs(value - expected) <= relative * abs(expected) + floor * span
        # On a plateau, or among peaks of one height, any time of that height will do.
        row = self._quantities.index(output.of)
        there = [
            x.values(np.array([value - x.start]))[0, row]
            for x in pieces
            if 0 <= value - x.start <= x.steps[-1]
        ]
        top = _peak(pieces, row)[0]
        level = top - 0.03 * relative * abs(top) - min(0.1 * floor, relative * abs(top))
        return abs(value - expected) <= relative * expected or max(there, default=-np.inf) >= level

    def _doubt(
        self,
        point: StoredPoint,
        start: State,
        pieces: list[_Piece],
        output: Output,
        relative: float,
        floor: float,
    ) -> str | None:
        infected = np.concatenate([piece.infected for piece in pieces])
        if infected[0] > 0 and (np.minimum.accumulate(infected)[infected > 1e-30] < 1e6 * _DEEPEST).any():
            return "the infected pass through a trough too deep for SciPy"
        # As in chaos, where no two solvers agree for long.
        rough = self._solve(point, start, point.solver.rtol / 30)
        if rough is None or not self._agrees(
            pieces, output, self._result(rough, output), relative / 3, floor
        ):
            return "it changes with the solver's tolerance"
        return None

    def _result(self, pieces: list[_Piece], output: Output) -> float:
        row = self._quantities.index(output.of)
        if output.kind == "final":
            return float(pieces[-1].values(pieces[-1].steps[-1:])[0, row])
        if output.kind == "integral":
            return sum(_integral(piece, row) for piece in pieces)
        return _peak(pieces, row)[output.kind == "time_of_max"]

    def _solve(self, point: StoredPoint, state: State, rtol: float) -> list[_Piece] | None:
        until, jumps = self.outputs.until, np.asarray(self._jumps(point.params))
        if self.equations.model.period is not None:
            period = float(self.equations.period(tuple(jnp.asarray(point.params))))
            jumps = np.add.outer(np.arange(0, until, period), np.append(jumps % period, 0)).ravel()
            # One that is given at both ends of the period must not leave a sliver.
            jumps = np.unique((jumps / until).round(14)) * until
        edges, pieces = np.unique([0, until, *jumps[(jumps > 0) & (jumps < until)]]), []
        for first, last in zip(edges[:-1], edges[1:], strict=True):
            if (solved := self._piece(point, state, first, last, max(rtol, 1e-13))) is None:
                return None
            pieces.append(solved[0])
            state = solved[1]
        return pieces

    def _piece(
        self, point: StoredPoint, state: State, first: float, last: float, rtol: float
    ) -> tuple[_Piece, State] | None:
        infected, scale, params = self.equations.infected, point.field.scale, jnp.asarray(point.params)

        def inside(since: Times | float) -> Times:
            return np.clip(first + since, first + 1e-13 * last, last - 1e-13 * last)

        atol = scale * np.where(infected & state[infected].any(), _DEEPEST, 1e-8 * rtol)
        longest = self.outputs.until * _LONGEST_STEP if self.equations.uses_time else np.inf
        solver = LSODA(
            lambda since, y: np.asarray(self._rates(inside(since), y, params)),
            *(0, state, last - first),
            first_step=1e-12 * (last - first),
            max_step=longest,
            rtol=rtol,
            atol=atol,
        )
        steps, parts, shares = [0.0], [], [(state / scale)[infected].sum()]
        while solver.status == "running":
            if (
                solver.step()
                or solver.t <= steps[-1]
                or len(steps) > _MOST_STEPS
                or not np.isfinite(solver.y).all()
            ):
                return None
            steps.append(solver.t)
            parts.append(solver.dense_output())
            shares.append((solver.y / scale)[infected].sum())
        path = OdeSolution(steps, parts)

        def values(since: Times) -> Float[np.ndarray, "time quantity"]:
            return _in_batches(self._values, inside(since), path(since), point.params)

        return _Piece(first, np.array(steps), values, np.array(shares)), solver.y


def _in_batches(
    function: Callable[..., Array], times: Times, states: Float[np.ndarray, "state time"], params: Params
) -> Float[np.ndarray, "time quantity"]:
    batches = np.resize(np.arange(len(times)), (-(-len(times) // _BATCH), _BATCH))
    return np.concatenate([function(times[at], states[:, at], params) for at in batches])[: len(times)]


def _integral(piece: _Piece, row: int) -> float:
    halves = np.diff(piece.steps)[:, None] / 2
    nodes = piece.steps[:-1, None] + halves * (1 + _NODES)
    return float((halves * _WEIGHTS * piece.values(nodes.ravel())[:, row].reshape(nodes.shape)).sum())


def _peak(pieces: list[_Piece], row: int) -> tuple[float, float]:
    """Its height and time."""
    found = []
    for piece in pieces:
        heights = piece.values(piece.steps)[:, row]
        padded = np.pad(heights, 1, constant_values=-np.inf)
        tops = np.flatnonzero((heights > padded[:-2]) & (heights >= padded[2:]))
        for at in tops[np.argsort(-heights[tops])[:3]]:
            low, high = piece.steps[[max(at - 1, 0), min(at + 1, len(heights) - 1)]]
            best = minimize_scalar(
                lambda since, piece=piece: -piece.values(np.array([since]))[0, row],
                bounds=(low, high),
                options={"xatol": 1e-5 * (high - low)},
            )
            found += [(heights[at], piece.start + piece.steps[at]), (-best.fun, piece.start + best.x)]
    height, time = max(found, key=lambda peak: peak[0], default=(np.nan, np.nan))
    return float(height), float(time)
