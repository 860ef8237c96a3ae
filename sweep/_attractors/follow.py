"""The careful path: follow trajectories leg by leg until there is evidence of where each ends."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._equilibria.newton import without_traces
from .._equilibria.stability import is_captured
from .._numerics.columns import Points, join, pick, put
from .._numerics.sizes import TILES_PER_CALL
from .._spec.labels import Outcome
from .._spec.solver import IMPLICIT
from .._system.logarithms import from_logarithms, to_logarithms
from . import laps
from .findings import Reason
from .legs import Leg, Orders, run_leg
from .scan import LEAST_INFECTED
from .toolkit import Toolkit

# In units of one over the pace. A trajectory still unsettled after this is on a bifurcation.
_LONGEST = 1e14
_LEAST_DECAY = 1e-10
_LARGEST = 1e30
_FIRST_BUDGET, _MOST_BUDGET = 32, 16384
# An implicit step costs about this many explicit ones.
_IMPLICIT_COST = 6


class Fates(NamedTuple):
    # `pending` for a trajectory that rose above the ceiling.
    outcome: np.ndarray
    reason: np.ndarray
    # The equilibrium, or a state on the cycle.
    state: np.ndarray
    # The mean, lowest and highest prevalence on a cycle.
    cycle: np.ndarray
    # The lowest and highest of each state on a cycle.
    extremes: np.ndarray
    # False if some infected state stayed empty, so that the end may not be an attractor.
    telling: np.ndarray


class Progress(NamedTuple):
    job: np.ndarray
    steps: np.ndarray
    time: np.ndarray
    stiff: np.ndarray


def follow(kit: Toolkit, points: Points, states: np.ndarray, ceiling: float = _LARGEST) -> Fates:
    """`points` has a column for each start."""
    count = states.shape[1]
    fates = Fates(
        outcome=np.zeros(count, np.uint8),
        reason=np.zeros(count, np.uint8),
        state=np.full(states.shape, np.nan),
        cycle=np.full((3, count), np.nan),
        extremes=np.full((2, *states.shape), np.nan),
        telling=np.ones(count, bool),
    )
    orders, history = _first_orders(kit, points, states, ceiling)
    progress = Progress(np.arange(count), np.zeros(count), np.zeros(count), np.ones(count, bool))
    while len(progress.job):
        leg = _run(kit, points, orders, progress.stiff)
        progress = progress._replace(steps=progress.steps + leg.steps, time=progress.time + leg.time)
        next_orders, history = laps.after_leg(kit.system, kit.solver.rtol, orders, leg, history)
        ended, fate = _fate(kit, points, orders, leg, progress, history.closed_laps >= 2)
        put(fates, progress.job[ended], pick(fate, ended))
        orders, progress = _plan(kit, points, next_orders, leg, progress, orders.rtol)
        points, orders = pick(points, ~ended), pick(orders, ~ended)
        history, progress = pick(history, ~ended), pick(progress, ~ended)
    return fates


def _first_orders(
    kit: Toolkit, points: Points, states: np.ndarray, ceiling: float
) -> tuple[Orders, laps.History]:
    alive = _alive(kit, points.values, states)
    state = to_logarithms(kit.system, kit.structure, states, alive)
    weight, normal, reach, history = laps.without_plane(state)
    ones = np.ones_like(reach)
    budget = min(_FIRST_BUDGET, kit.solver.max_steps) * ones
    settings = (0.1 / points.pace, kit.solver.rtol * ones, budget, _LONGEST / points.pace)
    return Orders(
        state, alive, weight, normal, reach, *settings, _floor(kit, state), np.log(ceiling) * ones
    ), history


def _alive(kit: Toolkit, values: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The uninfected rows, and those that hold infected or will. A coupling of zero may cut a row off."""
    system, infected = kit.system, kit.system.infected[:, None]
    linked = kit.structure.upstream.astype(float) @ abs(states) > 0
    alive = ~infected | (linked & (states != 0))
    lanes = np.flatnonzero((linked & ~alive).any(axis=0))
    while len(lanes):
        trial = system.expand(np.where(alive[:, lanes], system.centre()[:, None], 0))
        fed = (linked & ~alive)[:, lanes] & (kit.rates(trial, values[:, lanes])[system.kept] != 0)
        alive[:, lanes] |= fed
        lanes = lanes[fed.any(axis=0)]
    return alive


def _floor(kit: Toolkit, state: np.ndarray) -> np.ndarray:
    """Steps grow tenfold in a decay, so look at the lane before its logarithms lose their digits."""
    return 10 * np.minimum(state[kit.system.infected].max(axis=0), -100)


def _run(kit: Toolkit, points: Points, orders: Orders, stiff: np.ndarray) -> Leg:
    solver, legs = kit.solver, []
    # A tile waits for its slowest lane, so like budgets go together.
    order = np.lexsort((orders.budget, stiff))
    for method, lanes in ((solver.method, order[~stiff[order]]), (solver.stiff_method, order[stiff[order]])):
        if len(lanes):
            share = solver.atol / solver.rtol
            function = partial(run_leg, kit.system, kit.structure, method, share)
            kernel = kit.kernel(
                f"leg/{method}/{share}/{kit.structure.describe()}", function, kit.sizes.narrow
            )
            for first in range(0, len(lanes), TILES_PER_CALL * kit.sizes.narrow):
                kit.stop_if_cancelled()
                some = lanes[first : first + TILES_PER_CALL * kit.sizes.narrow]
                legs.append(kernel(pick(orders, some), points.values[:, some]))
    return pick(join(legs), np.argsort(order))


def _plan(
    kit: Toolkit, points: Points, orders: Orders, leg: Leg, progress: Progress, last_rtol: np.ndarray
) -> tuple[Orders, Progress]:
    """Choose the next leg's method and budget. Explicit steps cannot much exceed one over the pace."""
    stride = leg.pace * np.where(leg.lapped, leg.time / leg.steps, np.maximum(leg.time / leg.steps, leg.size))
    held_back = (stride > 1.5) & ~(leg.lapped & (leg.steps < 1500))
    stiff = np.where(progress.stiff, ~(stride < 10), held_back) | (kit.solver.method in IMPLICIT)
    # Most lanes are captured within a few short implicit legs, and then need no explicit kernel.
    stiff |= progress.steps < 3 * _FIRST_BUDGET
    budget = np.where(leg.steps >= orders.budget, 2 * orders.budget, np.maximum(6 * leg.steps, _FIRST_BUDGET))
    budget *= np.where(stiff & ~progress.stiff, 1 / _IMPLICIT_COST, np.where(progress.stiff & ~stiff, 2, 1))
    # A fifth-order method needs this many more steps for the same lap at a tighter tolerance.
    budget *= np.maximum(last_rtol / orders.rtol, 1) ** 0.2
    budget = np.minimum(np.clip(budget, _FIRST_BUDGET, _MOST_BUDGET), kit.solver.max_steps - progress.steps)
    longest = _LONGEST / points.pace - progress.time
    orders = orders._replace(size=leg.size, budget=budget, longest=longest, floor=_floor(kit, leg.state))
    return orders, progress._replace(stiff=stiff)


def _fate(
    kit: Toolkit, points: Points, orders: Orders, leg: Leg, progress: Progress, cycling: np.ndarray
) -> tuple[np.ndarray, Fates]:
    system, state = kit.system, from_logarithms(kit.system, leg.state)
    rest, at_rest = state.copy(), np.zeros(len(cycling), bool)
    # A lane on wide laps is near no equilibrium.
    calm = ~(leg.lapped & (leg.high[-1] > 5 * leg.low[-1]) & (leg.high[-1] > LEAST_INFECTED))
    if calm.any():
        rest[:, calm], at_rest[calm] = _equilibrium_reached(
            kit, pick(points, calm), orders.alive[:, calm], pick(leg, calm)
        )
    free = at_rest & ~(rest[system.infected] > 0).any(axis=0)
    still = ~((leg.high - leg.low)[:-1] > 1e-6).any(axis=0)
    stuck = still & leg.broke & (leg.size * points.pace < 1e-12)
    stalled = (leg.time >= orders.longest) | (still & (leg.steps > 200) & (progress.time * points.pace > 1e8))
    verdicts = [
        (free, Outcome.dfe, Reason.none),
        (at_rest, Outcome.endemic, Reason.none),
        (cycling, Outcome.oscillating, Reason.none),
        (abs(state).max(axis=0) > _LARGEST, Outcome.failed, Reason.unbounded),
        (leg.state[system.infected].max(axis=0) > orders.ceiling, Outcome.pending, Reason.none),
        (stuck, Outcome.failed, Reason.not_finite),
        (stalled, Outcome.undecided, Reason.marginal),
        (progress.steps >= kit.solver.max_steps, Outcome.undecided, Reason.out_of_steps),
    ]
    conditions, outcomes, reasons = zip(*verdicts, strict=True)
    cycle = np.where(
        cycling & ~at_rest, [leg.prevalence_integral / leg.time, leg.low[-1], leg.high[-1]], np.nan
    )
    end = np.where(at_rest, rest, np.where(cycling, state, np.nan))
    extremes = from_logarithms(system, np.stack([leg.low[:-1], leg.high[:-1]]))
    codes = np.select(conditions, outcomes), np.select(conditions, reasons)
    return np.any(conditions, axis=0), Fates(*codes, end, cycle, extremes, orders.alive.all(axis=0))


def _equilibrium_reached(
    kit: Toolkit, points: Points, alive: np.ndarray, leg: Leg
) -> tuple[np.ndarray, np.ndarray]:
    """The equilibrium nearest each lane, and whether the lane is sure to end there."""
    system, infected = kit.system, kit.system.infected[:, None]
    state = from_logarithms(system, leg.state)
    gone = infected & (kit.structure.upstream.astype(float) @ (state * infected) < LEAST_INFECTED)
    root = kit.newton(np.where(gone, 0, state), points, most=10)
    rest, free = without_traces(system, root.state), (gone == infected).all(axis=0)
    near = np.flatnonzero(root.converged & (system.expand(rest).min(axis=0) > -1e-4))
    # With no Jacobian at the DFE, it can only be judged among the uninfected.
    partly = free & (not kit.structure.smooth)
    verdict = kit.judge(rest[:, near], pick(points, near), (~alive | (infected & partly))[:, near])
    captured = is_captured(verdict.region, (state - rest)[:, near]) & ~partly[near]
    settled = (
        free & (abs(state - rest) <= 1e-8 * (1 + abs(rest))).all(axis=0) & _is_dying(kit, points, alive, leg)
    )
    reached = np.zeros(len(free), bool)
    reached[near] = captured | (settled[near] & (verdict.stability >= 0))
    return rest, reached


def _is_dying(kit: Toolkit, points: Points, alive: np.ndarray, leg: Leg) -> np.ndarray:
    """Every infected state shrinks. For a linear system with no negative links, they then do so for ever."""
    rows = kit.system.infected
    level, growth, dead = leg.state[rows], leg.slope[rows], ~alive[rows]
    dying = growth < -_LEAST_DECAY * points.pace
    if not kit.structure.smooth:
        # Otherwise the mix must have stopped changing too, or be changing only among the vanished.
        leading = np.take_along_axis(growth, level.argmax(axis=0)[None], axis=0)
        left_behind = (level < level.max(axis=0) - 90) & (growth <= leading)
        dying &= left_behind | (abs(growth - leading) <= 1e-5 * abs(leading))
    return (dying | dead).all(axis=0)
