"""A forced model at one point, period by period with LSODA: where orbits end, and the growth of infection."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from time import process_time

import numpy as np
from jaxtyping import Bool, Float
from scipy.integrate import odeint
from scipy.optimize import approx_fprime, root
from scipy.special import logsumexp

from ..._model.labels import Outcome
from .compiled import Compiled, Params
from .field import SciPyField, State
from .flow import Flow, Logs

Vector = Float[np.ndarray, " _"]
ReturnPath = Float[np.ndarray, "returns present"]

_TOLERANCE, _SAMPLES = 1e-10, 128
# The most periods to follow, those after which chaos is looked for, and the most in a cycle.
_MOST, _ENOUGH, _LONGEST = 1500, 300, 96
# In logarithms: returns that repeat, returns that are one, and a state that is gone if it still falls.
_CLOSED, _SAME, _GONE = 1e-5, 2e-3, 25.0


@dataclass(frozen=True, eq=False)
class Ending:
    outcome: Outcome
    # The mean over time.
    prevalence: float
    # 0 at rest, and infinite for chaos.
    period: float
    # NaN where it could not be measured.
    lyapunov: float
    # Every return since the start.
    path: ReturnPath


class _Forced(Flow):
    def __init__(self, field: SciPyField, start: State, rates: Callable[[float, State], State]) -> None:
        super().__init__(field, start)
        self._rates = rates

    def rates(self, time: float, state: State) -> State:
        return self._rates(time, state)


class Stroboscope:
    def __init__(self, compiled: Compiled, field: SciPyField, params: Params, deadline: float) -> None:
        self.field, self._deadline = field, deadline
        self._rates, self._matrices = compiled.in_time(params)
        self.period, jumps = compiled.forcing(params)
        edges = np.unique(np.round([0, *(jumps[np.isfinite(jumps)] / self.period % 1), 1], 12))
        self._pieces = list(pairwise(edges * self.period))

    def follow(self, start: State) -> Ending | None:
        flow = _Forced(self.field, start, self._rates)
        path, means = [flow.start], []
        while len(path) < _MOST and process_time() < self._deadline and np.isfinite(path[-1]).all():
            logs, mean, _ = self._advance(flow, path[-1])
            path.append(logs)
            means.append(mean)
            if len(path) % 4 == 0 and (ending := self._cycle(flow, np.array(path), means)):
                return ending
            if len(path) % _ENOUGH == 0 and self._parts(flow, np.array(path[-80:]), 1e-6):
                gone = _gone(np.array(path), _ENOUGH // 3)
                free = gone[self.field.infected[flow.rows]].all()
                level = 0.0 if free else float(np.mean(means[_ENOUGH // 3 :]))
                return Ending(
                    Outcome.dfe if free else Outcome.oscillating, level, np.inf, np.nan, np.array(path)
                )
        return None

    def is_sensitive(self, start: State, ending: Ending, error: float) -> bool:
        """Whether so small an error at the start would have led elsewhere."""
        return self._parts(_Forced(self.field, start, self._rates), ending.path, error)

    def disease_free(self, guess: State) -> State | None:
        """The periodic solution at time 0, if one is found that the uninfected settle on."""
        field, rows = self.field, np.flatnonzero(self.field.kept & ~self.field.infected)

        def whole(shares: Vector) -> State:
            state = np.zeros(len(guess))
            state[rows] = shares * field.scale[rows]
            return field.on_face(state, field.kept & ~field.infected)

        def image(shares: Vector) -> Vector:
            path = self._solve(lambda t, x: (self._rates(t, whole(x)) / field.scale)[rows], shares, 1e-12)[1]
            return (whole(path[-1]) / field.scale)[rows]

        found = root(lambda x: image(x) - x, image((guess / field.scale)[rows]), options={"eps": 1e-10}).x
        if not (abs(image(found) - found).max() < 1e-9 and found.min() > -1e-9):
            return None
        jacobian = approx_fprime(found, image, 1e-6).reshape(len(rows), -1)
        return whole(found) if abs(np.linalg.eigvals(jacobian)).max() < 1 - 1e-5 else None

    def growth(self, dfe: State, r0: float) -> float:
        """The logarithm of the spectral radius of the monodromy matrix of F / r0 - V."""
        field, size = self.field, len(dfe)
        block, count = (
            np.ix_(field.infected & field.kept, field.infected & field.kept),
            (field.infected & field.kept).sum(),
        )
        units = (field.scale / field.scale[:, None])[block]

        def rates(t: float, y: Vector) -> Vector:
            state, matrix = (
                np.where(field.infected, dfe, y[:size] * field.scale),
                y[size:-1].reshape(count, count),
            )
            own, jacobian, gains = self._matrices(t, state)
            change = ((jacobian + (1 / r0 - 1) * gains)[block] * units) @ matrix
            # The matrix keeps its size, and its growth is counted apart.
            growth = np.vdot(matrix, change) / np.vdot(matrix, matrix)
            return np.concatenate([own / field.scale, (change - growth * matrix).ravel(), [growth]])

        end = self._solve(rates, np.concatenate([dfe / field.scale, np.eye(count).ravel(), [0]]), 1e-11)[1][
            -1
        ]
        matrix = np.nan_to_num(end[size:-1].reshape(count, count))
        return float(np.log(abs(np.linalg.eigvals(matrix)).max()) + end[-1])

    def _solve(
        self, rates: Callable[[float, Vector], Vector], y: Vector, tolerance: float
    ) -> tuple[Vector, Float[np.ndarray, "times _"]]:
        """Over one period, starting anew at each jump. NaN if LSODA fails."""
        times, path, margin = [], [], 1e-11 * self.period
        for begin, end in self._pieces:
            times.append(np.linspace(begin, end, 2 + int(_SAMPLES * (end - begin) / self.period)))
            solved, report = odeint(
                lambda y, t, low=begin + margin, high=end - margin: rates(min(max(t, low), high), y),
                *(y, times[-1]),
                **{"rtol": tolerance / 10, "atol": tolerance, "mxstep": 20_000, "full_output": True},
            )
            path.append(solved if "successful" in report["message"] else np.nan * solved)
            y = path[-1][-1]
        return np.concatenate(times), np.concatenate(path)

    def _advance(self, flow: Flow, logs: Logs) -> tuple[Logs, float, Logs]:
        """A period later, with the mean prevalence and how far each coordinate ranged."""
        times, path = self._solve(flow.velocity, logs, _TOLERANCE)
        mean, logs = (
            np.trapezoid(self.field.prevalence(flow.states(path)), times) / self.period,
            path[-1].copy(),
        )
        for rows in self.field.simplices:
            if (inside := np.isin(flow.rows, rows) & np.isinf(self.field.ceiling[flow.rows])).any():
                logs[inside] -= logsumexp(logs[inside])
        return logs, float(mean), np.ptp(path, axis=0)

    def _cycle(self, flow: Flow, path: ReturnPath, means: list[float]) -> Ending | None:
        for lag in range(1, min((len(path) - 1) // 3, _LONGEST) + 1):
            gone = _gone(path, lag)
            moves = np.diff(path[::-lag][:4], axis=0)
            if abs(moves[:2, ~gone]).max(initial=0) < _CLOSED:
                break
        else:
            return None
        lag = next(k for k in range(1, lag + 1) if abs(path[-1] - path[-1 - k])[~gone].max(initial=0) < _SAME)

        def image(live: Vector) -> Vector:
            logs = path[-1].copy()
            logs[~gone] = live
            for _ in range(lag):
                logs = self._advance(flow, logs)[0]
            return logs[~gone]

        live = path[-1, ~gone]
        jacobian = [(image(live + nudge) - image(live - nudge)) / 2e-4 for nudge in 1e-4 * np.eye(len(live))]
        along = np.log(abs(np.linalg.eigvals(np.nan_to_num(jacobian))).max()) if len(live) else -np.inf
        if along > 0:
            return None
        leading = max(along, (abs(path[-1 - lag]) - abs(path[-1]))[gone].max(initial=-np.inf))
        # Differences cannot measure a multiplier that is very small.
        exponent = leading / (lag * self.period) if leading > -6 else np.nan
        period = lag * self.period * (self._advance(flow, path[-1])[2][~gone].max(initial=0) > 1e-6)
        if (gone & (path[-1] < 0))[self.field.infected[flow.rows]].all():
            return Ending(Outcome.dfe, 0.0, period, exponent, path)
        outcome = Outcome.endemic if lag == 1 else Outcome.oscillating
        return Ending(outcome, float(np.mean(means[-lag:])), period, exponent, path)

    def _parts(self, flow: Flow, path: ReturnPath, error: float) -> bool:
        """Whether an orbit that begins beside the path leaves it."""
        twin = path[0] + error * np.cos(np.arange(path.shape[1]))
        for logs in path[1:]:
            twin = self._advance(flow, twin)[0]
            if not (abs(twin - logs) < 0.1 + 0.01 * abs(logs)).all():
                return True
        return False


def _gone(path: ReturnPath, lag: int) -> Bool[np.ndarray, " present"]:
    """The states that keep leaving, and are too far out to matter or leave at a steady rate."""
    depth = abs(path[::-lag][:3])
    late, early = -np.diff(depth, axis=0)
    steady = (depth[0] > 9) & (abs(late - early) < 1e-4 * late)
    return (late > 1e-3) & (early > 1e-3) & (steady | (depth[0] > _GONE))
