"""The one program behind a return map: orbits with a tangent vector, recorded at each return.

With forcing, an orbit returns at the end of each period. Without, it returns when it rises through a section.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._backend.tables import Table
from ..._backend.tracing import repeated
from ..._backend.work import Round, Rounds, Work
from ..._model.labels import Reason
from ..._model.solver import Method
from ..._numerics.linalg import Flag, Number, Vector
from ..._numerics.stepping import Tolerance, attempt
from ..._numerics.trees import Count, tree_where
from ..._system.coordinates import Coordinates, Point
from ..._system.field import Params, VectorField
from ..._system.transient import Clock, held_between, jumps_around

# The records that a job can leave, and the numbers in each beside its point and its tangent.
RECORDS, NUMBERS = 32, 7
# The logarithm at which the largest of the vanished states is held.
PINNED = -45.0
_STEPS_IN_A_ROUND, _FEWEST_STEPS = 8, 12
# How near the section a step must land, as a share of how far below it the orbit has been.
_LANDING = 1e-4
# A tangent that has shrunk by so many e-folds is not worth shorter steps.
_SHRUNK = 1000.0
_HUGE = 1e15


class OrbitJob(NamedTuple):
    """As in `Orbits`."""

    params: Params
    point: Point
    side: Point
    least: Number
    span: Number
    weight: Number
    normal: Point
    level: Number
    tangent: Point
    # The returns from one record to the next, and the records wanted.
    stride: Number
    records: Number


class _Course(NamedTuple):
    point: Point
    tangent: Point
    # Since the last record: the prevalence's integral and extremes, and the way travelled.
    area: Number
    low: Number
    high: Number
    travel: Number
    # Since the last return.
    t: Number
    depth: Number
    landed: Flag
    size: Number


class _Lane(NamedTuple):
    course: _Course
    time: Number
    growth: Number
    steps: Number
    returns: Number
    slot: Count


class _Weighted(VectorField):
    """A last parameter multiplies the new infections."""

    def _rates(self, t: Number, state: Vector, params: Params) -> Vector:
        own, equations = params[:-1], self.equations
        rates = super()._rates(t, state, own)
        if equations.model.period is None or equations.model.new_infections is None:
            return rates
        gains = equations.new_infections(self._in_units(state, own), tuple(own), t)
        return rates + (params[-1] - 1) * self._as_shares(gains, own)


def orbit_work(coordinates: Coordinates, method: Method, lanes: int) -> Work:
    """Its arguments are the jobs, a `Tolerance` whose steps are the most for one return, and each job's rows.

    Rows are NaN from where an orbit failed, but for the reason.
    """
    weighted = Coordinates(_Weighted(coordinates.field.equations), coordinates.structure)

    def begin(number: Count, jobs: Table[OrbitJob], *_: object) -> tuple[tuple[Count, OrbitJob], _Lane]:
        job, zero = jobs[number], jnp.zeros(())
        course = _Course(
            job.point,
            job.tangent,
            zero,
            zero + jnp.inf,
            zero - jnp.inf,
            zero,
            zero,
            zero,
            zero > 0,
            job.span / 50,
        )
        return (number, job), _Lane(course, zero, zero, zero, zero, jnp.int32(0))

    def advance(
        task: tuple[Count, OrbitJob], lane: _Lane, _: object, tolerance: Tolerance, rows: Count
    ) -> Round:
        after, done, row = _round(weighted, method, tolerance, task[1], lane)
        return Round(
            after, done, row, jnp.where(done | (after.slot > lane.slot), task[0] * rows + lane.slot, -1)
        )

    return Work(Rounds(begin, advance), blank=(np.nan,), lanes=lanes)


def _round(
    coordinates: Coordinates, method: Method, tolerance: Tolerance, job: OrbitJob, lane: _Lane
) -> tuple[_Lane, Flag, Float[Array, " columns"]]:
    step = partial(_step, coordinates, method, tolerance.rtol, job, lane.growth > -_SHRUNK)
    course = repeated(_STEPS_IN_A_ROUND, step, lane.course)
    landed = course.landed
    if coordinates.field.equations.model.period is None:
        course = tree_where(landed, _on_section(coordinates, job, course), course)
    length = jnp.max(jnp.abs(course.tangent)) + 1e-300
    course = course._replace(tangent=course.tangent / length)
    time, growth = lane.time + jnp.where(landed, course.t, 0), lane.growth + jnp.log(length)
    steps, returns = jnp.where(landed, 0, lane.steps + _STEPS_IN_A_ROUND), lane.returns + landed
    reason = jnp.where(steps > tolerance.steps, float(Reason.out_of_steps), 0)
    reason = jnp.where(course.size > 1e-200 * job.span, reason, float(Reason.not_finite))
    state = _state(coordinates, job, course.point)
    reason = jnp.where(jnp.max(state) > _HUGE, float(Reason.unbounded), reason)
    reason = jnp.where(jnp.min(state) < -1e-4, float(Reason.negative), reason)
    recorded = (returns >= job.stride) & (reason == 0)
    numbers = jnp.stack([time, growth, course.area, course.low, course.high, course.travel])
    row = jnp.where(recorded, jnp.concatenate([course.point, course.tangent, numbers]), jnp.nan)
    zero = jnp.zeros(())
    course = tree_where(landed, course._replace(t=zero, depth=zero, landed=zero > 0), course)
    fresh = course._replace(area=zero, low=zero + jnp.inf, high=zero - jnp.inf, travel=zero)
    lane = tree_where(
        recorded,
        _Lane(fresh, zero, zero, zero, zero, lane.slot + 1),
        _Lane(course, time, growth, steps, returns, lane.slot),
    )
    return lane, (lane.slot >= job.records) | (reason > 0), jnp.concatenate([row, reason[None]])


def _step(
    coordinates: Coordinates, method: Method, rtol: Number, job: OrbitJob, strict: Flag, course: _Course
) -> _Course:
    n, t, forced = coordinates.size, course.t, coordinates.field.equations.model.period is not None
    inside, until = _between_jumps(coordinates.field, job, t)

    def prevalence(point: Point) -> Number:
        return coordinates.field.prevalence(_state(coordinates, job, point), job.params)

    def field(t: Number, y: Vector) -> Vector:
        rates = jax.jvp(partial(_rates, coordinates, job, inside(t)), (y[:n],), (y[n:-1],))
        return jnp.concatenate([*rates, prevalence(y[:n])[None]])

    def allowed(y: Vector) -> Vector:
        unit = coordinates.unit(y[:n], job.least)
        change = jnp.where(strict, 30 * jnp.max(y[n:-1] / unit) + 1e-200, 1e100)
        return rtol * jnp.concatenate([unit, change * unit, np.full(1, 1e200)])

    size = jnp.minimum(course.size, job.span / _FEWEST_STEPS) if forced else course.size
    lands = (size >= until - t) & forced
    used = jnp.where(lands, until - t, size)
    new = attempt(
        method, field, t, used, jnp.concatenate([course.point, course.tangent, course.area[None]]), allowed
    )
    point, moves = new.state[:n], new.accepted & ~course.landed
    size = jnp.where(course.landed | (lands & new.accepted), size, used * new.factor)
    landed, depth = lands & (until >= job.span), course.depth
    if not forced:
        before, after = (jnp.sum(job.normal * x) - job.level for x in (course.point, point))
        near, rising = _LANDING * jnp.minimum(-depth, 1), (depth < 0) & (before < 0) & (after > before)
        overshot = moves & rising & (after > near)
        size, moves = jnp.where(overshot, used * before / (before - after), size), moves & ~overshot
        landed, depth = rising & (after > -near), jnp.minimum(depth, after)
    way = jnp.abs(point - course.point) / coordinates.unit(jnp.abs(point), job.least)
    moved = _Course(
        *(point, new.state[n:-1], new.state[-1]),
        *(jnp.minimum(course.low, prevalence(point)), jnp.maximum(course.high, prevalence(point))),
        course.travel + jnp.max(jnp.where(job.side == 0, way, 0)),
        *(jnp.where(lands, until, t + used), depth, landed, size),
    )
    return tree_where(moves, moved, course._replace(size=size))


def _between_jumps(field: VectorField, job: OrbitJob, t: Number) -> tuple[Clock, Number]:
    """What holds a time between the jumps on either side of `t`, and the time of the next."""
    if field.equations.model.period is None:
        return lambda t: t, jnp.full((), jnp.inf)
    since, until = jumps_around(field.equations, t, job.params)
    # A jump that is declared at a multiple of the period may be rounded to just before its end.
    until = jnp.where(until > (1 - 1e-9) * job.span, job.span, until)
    return held_between(since, until), until


def _pinned(coordinates: Coordinates, job: OrbitJob, point: Point) -> Point:
    """The vanished states keep their proportions and stay negligible, so their equations are linear."""
    vanished, largest = coordinates.logged & (job.side < 0), jnp.full((), -1e30)
    for row in np.flatnonzero(coordinates.logged):
        largest = jnp.where(vanished[row] & (point[row] > largest), point[row], largest)
    point = jnp.where(vanished, point - largest + PINNED, point)
    return jnp.where(coordinates.capped & (job.side > 0), -PINNED, point)


def _state(coordinates: Coordinates, job: OrbitJob, point: Point) -> Vector:
    return coordinates.state(_pinned(coordinates, job, point))


def _rates(coordinates: Coordinates, job: OrbitJob, t: Number, point: Point) -> Point:
    return coordinates.rates(t, _pinned(coordinates, job, point), jnp.append(job.params, job.weight))


def _on_section(coordinates: Coordinates, job: OrbitJob, course: _Course) -> _Course:
    """The last of the way there, along the flow. The tangent goes to the section likewise."""
    rates = _rates(coordinates, job, course.t, course.point)
    speed = jnp.sum(job.normal * rates)
    short = (job.level - jnp.sum(job.normal * course.point)) / speed
    tangent = course.tangent - rates * jnp.sum(job.normal * course.tangent) / speed
    return course._replace(point=course.point + short * rates, tangent=tangent, t=course.t + short)
