"""Peaks, final values and integrals, reduced while integrating, so that no trajectory is kept."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt8

from .._backend.lanewise import lanewise
from .._model.outputs import Output, Outputs, quantity
from .._numerics.linalg import SMALL, Flag, Number, Vector
from .._numerics.loops import Count, Jobs, chosen, repeated, rows, solve_loop
from .._numerics.stepping import Tolerance
from .._system.field import Params, VectorField
from .._system.transient import Course, Transient
from .compiled import CompiledModel, Values
from .findings import Reason
from .peaks import Peak, highest_in_step
from .trajectories import padded_blocks, passes

# Jobs in one call, at most. A GPU has so many lanes that 64 jobs for each would fill its memory.
_MOST_JOBS = 2**21


class Measured(NamedTuple):
    # In the model's units. NaN where the trajectory did not reach the horizon, and then `reason` says why.
    values: Float[np.ndarray, "pairs outputs"]
    reason: UInt8[np.ndarray, " pairs"]


class _Lane(NamedTuple):
    # Its state ends with the integrals.
    course: Course
    peaks: list[Peak]
    steps: Count


def measure(
    model: CompiledModel, outputs: Outputs, digest: str, values: Values, shares: Float[np.ndarray, "n pairs"]
) -> Measured:
    """`digest` names whatever the outputs read that the equations' own digest leaves out."""
    # In one order, so that neither their names nor their order compiles anything.
    wanted = sorted(set(outputs.named.values()))
    found = np.full((values.shape[1], len(wanted) + 1), np.nan)
    found[:, -1] = Reason.no_such_r0
    left, sizes = np.flatnonzero(~np.isnan(values).any(axis=0)), model.sizes
    for method, tolerance in passes(model.solver):
        # Few trajectories are stiff, and those take many steps.
        is_stiff = method == model.solver.stiff_method
        width, steps = (sizes.careful_lanes, 8 * sizes.steps) if is_stiff else (sizes.lanes, 2 * sizes.steps)
        name, fixed = f"outputs/{method}/{wanted}/{digest}", (model.transient, wanted, method, width, steps)
        jobs = min(64 * width, _MOST_JOBS)
        for at, tables in padded_blocks(left, jobs, (values.T, shares.T), model.solver.precision):
            arguments = np.int32(len(at)), tolerance, np.float64(outputs.until), *tables
            found[at] = np.asarray(model.launch(name, _integrate, fixed, *arguments))[: len(at)]
        left = left[found[left, -1] != Reason.none]
    found[left, :-1] = np.nan
    return Measured(
        found[:, [wanted.index(x) for x in outputs.named.values()]], found[:, -1].astype(np.uint8)
    )


def _integrate(
    transient: Transient,
    wanted: list[Output],
    method: str,
    width: int,
    steps: int,
    count: Count,
    tolerance: Tolerance,
    until: Number,
    params: Float[Array, "jobs params"],
    states: Float[Array, "jobs n"],
) -> Float[Array, "jobs outputs+1"]:
    reduction = _Reduction(transient, wanted, method, tolerance, until)
    small = transient.field.size + len(reduction.integrated) <= SMALL

    def start(jobs: Jobs) -> _Lane:
        return jax.vmap(reduction.start)(rows(states, jobs))

    def one_round(params: Params, lane: _Lane) -> tuple[_Lane, Flag, Float[Array, " outputs+1"]]:
        course = transient.sized(tolerance, params, until, lane.course)
        course, peaks = repeated(steps, partial(reduction.step, params), (course, lane.peaks))
        return reduction.end_round(params, _Lane(course, peaks, lane.steps + steps))

    def advance(jobs: Jobs, lanes: _Lane) -> tuple[_Lane, Bool[Array, " lanes"], Float[Array, "lanes _"]]:
        return lanewise(one_round, small)(rows(params, jobs), lanes)

    empty = jnp.zeros((len(states), len(wanted) + 1))
    return solve_loop(jnp.arange(len(states)) < count, width, start, advance, empty)


class _Reduction:
    """What one lane does."""

    def __init__(
        self, transient: Transient, wanted: list[Output], method: str, tolerance: Tolerance, until: Number
    ) -> None:
        self.transient, self.field, self.wanted = transient, transient.field, wanted
        self.method, self.tolerance, self.until = method, tolerance, until
        self.integrated = [of for kind, of in wanted if kind == "integral"]
        self.peaked = sorted({of for kind, of in wanted if kind in ("max", "time_of_max")})

    def start(self, state: Vector) -> _Lane:
        course = self.transient.start(jnp.pad(state, (0, len(self.integrated))))
        none = Peak(jnp.full((), -jnp.inf, state.dtype), course.t)
        return _Lane(course, [none] * len(self.peaked), jnp.int32(0))

    def end_round(self, params: Params, lane: _Lane) -> tuple[_Lane, Flag, Float[Array, " outputs+1"]]:
        course = lane.course
        at_rest, last = self._extrapolated(params, course)
        arrived, stalled = at_rest | (course.t >= self.until), self.transient.stalled(course)
        reason = jnp.where(arrived, Reason.none, jnp.where(stalled, Reason.not_finite, Reason.out_of_steps))
        row = jnp.stack([x.astype(float) for x in (*self._results(params, last, lane.peaks), reason)])
        done = arrived | stalled | (lane.steps >= self.tolerance.steps)
        return lane._replace(course=self.transient.rescaled(course)), done, row

    def _extrapolated(self, params: Params, course: Course) -> tuple[Flag, Vector]:
        """Whether nothing is left to happen, as once an outbreak is over, and if so the state at the horizon.

        No state may rise by a share of itself that matters, so that a seed, however small, is followed.
        """
        state, size = self.transient.state(course), self.field.size
        if self.field.equations.uses_time:
            return jnp.bool_(False), state
        rtol, atol = (x.astype(state.dtype) for x in self.tolerance[:2])
        change = self._rates(params, course.t.astype(state.dtype), course.state) * (
            self.until - course.t
        ).astype(state.dtype)
        own, slack = change[:size], 0.1 * rtol * jnp.abs(course.state[:size])
        decays = (np.arange(len(state)) < size) & (change * jnp.sign(course.state) < 0)
        at_rest = jnp.all((jnp.abs(own) <= slack) | (decays[:size] & (jnp.abs(own) <= atol)))
        return at_rest, jnp.where(
            decays, state * jnp.exp(change / course.state), state + change * (course.debt == 0)
        )

    def _rates(self, params: Params, t: Number, state: Vector) -> Vector:
        gains = [_quantity(self.field, of, params, t, state)[None] for of in self.integrated]
        return jnp.concatenate([self.field.rates(t, state[: self.field.size], params), *gains])

    def step(self, params: Params, carry: tuple[Course, list[Peak]]) -> tuple[Course, list[Peak]]:
        course, peaks = carry
        inside, jump = self.transient.between_jumps(course.t, params)

        def rates(t: Number, state: Vector) -> Vector:
            return self._rates(params, inside(t), state)

        def along(of: str, t: Number, state: Vector) -> tuple[Number, Number]:
            """The quantity, and its rate of change."""
            function = partial(_quantity, self.field, of, params)
            return jax.jvp(function, (inside(t), state), (jnp.ones_like(t), rates(t, state)))

        step = self.transient.attempt(
            self.method, self.tolerance, rates, jnp.minimum(self.until, jump), course
        )
        t, size = (x.astype(course.state.dtype) for x in (course.t, step.size))
        share, higher = jnp.ones_like(size), []
        for of, peak in zip(self.peaked, peaks, strict=True):
            top = highest_in_step(along(of, t, course.state), along(of, t + size, step.end), size)
            rises = top.value > peak.value
            # The cubic is as accurate as the step only near its ends. So step again, to end at the peak.
            doubtful = rises & (top.bulge > self.tolerance.rtol.astype(size.dtype) * jnp.abs(top.value))
            share = jnp.where(doubtful, jnp.minimum(share, top.share), share)
            when = jnp.where(top.share == 1, step.course.t, course.t + top.share * step.size)
            higher.append(chosen(rises, Peak(top.value, when), peak))
        again = step.moved & (share < 1)
        after = chosen(again, course._replace(size=share * step.size), step.course)
        return after, chosen(step.moved & ~again, higher, peaks)

    def _results(self, params: Params, state: Vector, peaks: list[Peak]) -> list[Number]:
        results = []
        for kind, of in self.wanted:
            if kind == "final":
                inside = self.transient.between_jumps(self.until * (1 - 1e-15), params)[0]
                results.append(
                    _quantity(self.field, of, params, inside(self.until.astype(state.dtype)), state)
                )
            elif kind == "integral":
                results.append(state[self.field.size + self.integrated.index(of)])
            else:
                peak = peaks[self.peaked.index(of)]
                results.append(peak.value if kind == "max" else peak.time)
        return results


def _quantity(field: VectorField, of: str, params: Params, t: Number, state: Vector) -> Number:
    return quantity(field.equations, of, t, state[: field.size] * field.scales(params), tuple(params))
