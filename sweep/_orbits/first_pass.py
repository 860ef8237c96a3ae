"""Every trajectory, at a loose tolerance, until a stable equilibrium captures it. Most need nothing more."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._backend.lanewise import lanewise
from .._model.solver import EXPLICIT, ROSENBROCK, Solver
from .._numerics.linalg import SMALL, Flag, Number
from .._numerics.loops import Count, Jobs, as_table, repeated, rows, solve_loop
from .._numerics.sizes import Sizes
from .._numerics.stepping import Tolerance, attempt, first_size
from .._system.coordinates import Coordinates, Point
from .._system.structure import Structure
from .block import NOWHERE, Block, Ends, Setting, captured_by, first_points, settings_of

# Above the first tolerance the pass may go astray: past so many steps, or with errors grown by the last ** 4.
_TRUSTED, _MANY_STEPS, _MUCH_GROWTH = 1e-5, 72, 2.5
# With one attractor, an early error is only another start. So the first steps are looser still.
_ROUGH_STEPS, _ROUGH_SLACK, _ROUGHEST = 18, 10, 1e-2
_STEPS_SAVED = 12
# Past so many steps, an explicit method's tolerance tightens.
_PATIENCE = 48
# A step this long, in the model's own time, means rest at an equilibrium that captures nothing.
_AT_REST = 1e8
# In shares. The last state of a Simplex is what the others leave, and so has fewer digits.
_LEAST_SINGLE, _LEAST_DROPPED, _STIFFEST_SINGLE = 1e-6, 1e-3, 14


class _Lane(NamedTuple):
    point: Point
    size: Number
    # A small change of the start, carried a quarter of each step, and whether it ever grew much.
    change: Point
    sensitive: Flag
    steps: Count


# A lane but for its count of steps, and for an explicit method the rates there.
_Course = tuple[tuple[Point, Number, Point, Flag], Point | None]


def suits_single_precision(structure: Structure, block: Block) -> Bool[Array, " points"]:
    """Where rounding stays below the loose tolerance, and every state well within the range of a float."""
    found, around = block.equilibria, block.around
    least = np.where(structure.logged, _LEAST_SINGLE, 0)
    least[structure.dropped] = _LEAST_DROPPED
    stiff = jnp.any((around.sign > 0) & (around.stiffness > _STIFFEST_SINGLE), axis=1)
    return ~stiff & jnp.all(found.smallest > least, axis=1)


def first_pass(
    coordinates: Coordinates,
    sizes: Sizes,
    method: str,
    precision: str,
    tolerance: Tolerance,
    block: Block,
    wanted: Bool[Array, "points columns"],
) -> Ends:
    settings = settings_of(coordinates, block)
    table, unpacked = as_table(settings)
    table, starts = table.astype(precision), jax.vmap(coordinates.of)(block.starts.state)
    # Where nothing captures, there is nothing to gain.
    wanted = wanted & (settings.slots[:, :1] >= 0)
    columns, is_loose = wanted.shape[1], tolerance.rtol > _TRUSTED

    def start(jobs: Jobs) -> _Lane:
        points = first_points(starts, block, jobs).astype(precision)
        return _Lane(points, jnp.zeros_like(points[:, 0]), jnp.zeros_like(points), jobs < 0, 0 * jobs)

    def one_round(row: Float[Array, " columns"], lane: _Lane) -> tuple[_Lane, Flag, Count]:
        setting = unpacked(row)
        rough = (setting.plain > 0) & is_loose & (method == ROSENBROCK)
        rtol = _tolerance_after(lane.steps, method, rough, tolerance.rtol.astype(precision))
        rates = coordinates.rates(0.0, lane.point, setting.params)
        first = first_size(
            rates / coordinates.unit(jnp.abs(lane.point), setting.least), setting.rate_scale, rtol
        )
        lane = lane._replace(size=jnp.where(lane.steps > 0, lane.size, first))
        step = partial(_step, coordinates, method, rtol, setting)
        course = lane[:-1], rates if method in EXPLICIT else None
        lane = _Lane(*repeated(sizes.steps, step, course, sizes.unroll)[0], lane.steps + sizes.steps)
        slot = captured_by(coordinates, setting, lane.point)
        done = (slot >= 0) | (lane.steps >= tolerance.steps) | (lane.size * setting.rate_scale > _AT_REST)
        slow = lane.steps + jnp.where(rough, _STEPS_SAVED, 0) > _MANY_STEPS
        doubt = jnp.where(lane.sensitive | rough, 1, 0) + jnp.where(slow, lane.steps, 0)
        # An explicit method has no measure of how errors grow, but neither does it damp an oscillation.
        doubt = doubt if method == ROSENBROCK else jnp.ones_like(doubt)
        # In one number, which takes one write.
        return lane, done, (256 * doubt + slot + 1).astype(jnp.int32)

    def advance(jobs: Jobs, lanes: _Lane) -> tuple[_Lane, Bool[Array, " lanes"], Int[Array, " lanes"]]:
        return lanewise(one_round, coordinates.field.size <= SMALL)(
            rows(table, lax.div(jobs, np.int32(columns))), lanes
        )

    # Double precision is mostly for the few that are left, and the last of them holds up every lane.
    width = sizes.lanes if precision == "float32" else min(2 * sizes.careful_lanes, sizes.lanes)
    codes = solve_loop(wanted.ravel(), width, start, advance, jnp.zeros(wanted.size, jnp.int32))
    doubt, slot = jnp.divmod(codes.reshape(wanted.shape), 256)
    doubt = jnp.where((slot > 0) & is_loose, doubt, 0)
    return Ends((slot + NOWHERE).astype(jnp.int8), jnp.zeros(wanted.shape, jnp.uint8), doubt)


def _tolerance_after(steps: Count, method: str, rough: Flag, rtol: Number) -> Number:
    if method == ROSENBROCK:
        looser = jnp.maximum(jnp.minimum(_ROUGH_SLACK * rtol, _ROUGHEST), rtol)
        return jnp.where(rough & (steps < _ROUGH_STEPS), looser, rtol)
    # At the limit of its stability it wobbles by its tolerance, and could miss a small region.
    tighter = rtol * (_PATIENCE / jnp.maximum(steps, _PATIENCE).astype(rtol.dtype)) ** 3
    return jnp.maximum(tighter, jnp.minimum(rtol, Solver.rtol))


def _step(
    coordinates: Coordinates,
    method: str,
    rtol: Number,
    setting: Setting,
    course: _Course,
) -> _Course:
    (point, size, change, sensitive), slope = course
    field, zero = partial(coordinates.rates, params=setting.params), jnp.zeros_like(size)
    unit = coordinates.unit(jnp.abs(point), setting.least)
    new = attempt(
        method, field, zero, size, point, lambda x: rtol * coordinates.unit(x, setting.least), slope
    )
    if new.quarter is not None:
        # Each step adds an error of its own, so the change never falls below its first size.
        fresh = unit * np.cos(np.arange(len(point)), dtype=point.dtype)
        growth = jnp.max(jnp.abs(change) / unit)
        sensitive |= growth > _MUCH_GROWTH
        change = jnp.where(new.accepted, new.quarter(jnp.where(growth > 0.5, change, fresh)), change)
    if new.slope is not None and slope is not None:
        slope = jnp.where(new.accepted, new.slope, slope)
    return (jnp.where(new.accepted, new.state, point), size * new.factor, change, sensitive), slope
