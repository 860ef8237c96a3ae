"""How trajectories depend on the parameters, by forward-mode differentiation through diffrax."""

import hashlib
from functools import partial
from threading import Event

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ..._backend.columns import Columns
from ..._batch.job import Arrays, Compute, Constant, Variable
from ..._errors import Cancelled, InputError
from ..._model.equations import Equations
from ..._model.limits import require_within
from ..._model.parameter import as_array
from ..._model.plan import Plan
from ..._model.solver import Method, Solver
from ..._numerics.linalg import Number, Vector
from ..._numerics.solvers import solver_for
from ..._regimes.engine import Engine
from ..._system.field import VectorField
from ..._system.transient import has_jumps, held_between, jumps_around
from ..study_job import StudyJob

# Trajectories in one call, and the numbers that it returns.
_MOST_AT_ONCE, _BLOCK_SIZE = 4096, 2**24
# The infected keep their relative accuracy through troughs down to this share.
_INFECTED_ATOL = 1e-100

# The state and its pilot; the state at each time.
Both = Float[Array, " 2*n"]
Trajectory = Float[Array, "times n"]


class TimeJob(StudyJob):
    def __init__(self, plan: Plan, times: ArrayLike | None) -> None:
        self.times = _as_times(times)
        super().__init__(plan, long_run=False)
        self.study.warn_of_undeclared_jumps(self.times[-1])
        self.pairs_per_point = plan.starts.count
        self.analysis = {"kind": "sensitivity", "method": "time", "times": self.times.tolist()}
        equations, after = self.study.equations, ("start", "time", "state")
        labels = {
            "parameter": np.array(equations.names, object),
            "start": np.arange(plan.starts.count),
            "time": self.times,
            "state": np.array(equations.labels, object),
        }
        variables = {
            "trajectory": Variable("float64", {"long_name": "state"}, after=after),
            "sensitivity": Variable("float64", {"long_name": "d state / d parameter"}, ("parameter",), after),
        }
        self.layout = self.lay_out(variables, {name: Constant((name,), x) for name, x in labels.items()})

    def prepare(self, device: jax.Device, cancel: Event) -> Compute:
        methods = dict.fromkeys([self.plan.solver.method, self.plan.solver.stiff_method])
        kernels = [self._kernel(method, device) for method in methods]
        return partial(self._compute, self.study.engine(device, cancel), kernels, cancel)

    def tally(self, arrays: Arrays) -> dict[str, int]:
        lost = np.asarray(np.isnan(arrays["trajectory"]).any(axis=(2, 3)))
        unreachable = int(lost[arrays["no_such_r0"]].sum())
        return {
            "outcome.undecided": int(lost.sum()),
            "outcome_reason.no_such_r0": unreachable,
            "outcome_reason.out_of_steps": int(lost.sum()) - unreachable,
        }

    def _kernel(self, method: Method, device: jax.Device) -> Columns:
        equations, solver = Equations(self.plan.model.with_time(), self.plan.fixed), self.plan.solver
        one = partial(_differentiate, VectorField(equations), solver, method, self.times)
        key = f"{equations.digest}{equations.model.revision()}{solver}{self.times.tolist()}"
        digest = hashlib.sha256(key.encode()).hexdigest()
        room = _BLOCK_SIZE // (len(self.times) * len(equations.labels) * (len(equations.names) + 1))
        capacity = max(1, min(room, _MOST_AT_ONCE))
        return Columns(f"sensitivity/{method!r}", digest, one, device, capacity)

    def _compute(self, engine: Engine, kernels: list[Columns], cancel: Event, points: Arrays) -> Arrays:
        values, shares = self.study.values(engine, points), self.study.shares
        (parameters, count), (states, starts) = values.shape, shares.shape
        lanes, start = np.repeat(values, starts, axis=1), np.tile(shares, count)
        is_own = np.tile((np.arange(starts) == 0) & (self.plan.starts.values is None), (1, count)).astype(
            float
        )
        # The trajectory, then its derivative by each parameter.
        found = np.full((1 + parameters, count * starts, len(self.times), states), np.nan)
        for kernel in kernels:
            waiting = np.flatnonzero(np.isnan(found[0]).any(axis=(1, 2)) & np.isfinite(lanes).all(axis=0))
            for first in range(0, len(waiting), kernel.capacity):
                if cancel.is_set():
                    raise Cancelled
                at = waiting[first : first + kernel.capacity]
                found[:, at] = np.moveaxis(kernel(start[:, at], is_own[:, at], lanes[:, at]), -1, 1)
        found = found.reshape(-1, count, starts, len(self.times), states)
        arrays = {
            "trajectory": found[0],
            "sensitivity": found[1:],
            "no_such_r0": np.isnan(values).any(axis=0),
        }
        return arrays | self.parameter_arrays(points, values)


def _as_times(times: ArrayLike | None) -> np.ndarray:
    if times is None:
        raise InputError("The method 'time' needs times, such as --times 0:100:201 or times=range(101).")
    array = np.atleast_1d(as_array("times", times))
    require_within("points on one axis", array.size, "Give fewer times.")
    if array.ndim != 1 or not array.size or array[0] < 0 or array[-1] <= 0 or (np.diff(array) <= 0).any():
        raise InputError("times must be a flat list that rises, from 0 or later to after 0.")
    return array


def _differentiate(
    field: VectorField,
    solver: Solver,
    method: Method,
    times: np.ndarray,
    start: Vector,
    is_own: Float[Array, "1"],
    values: Vector,
) -> Float[Array, "1+params times n"]:
    """Where `is_own`, a model with a start of its own takes that, which follows the parameters."""
    equations = field.equations

    def twice(values: Vector) -> tuple[Trajectory, Trajectory]:
        scale, shares = field.scales(values), start
        if own := equations.model.initial_state(dict(zip(equations.names, values, strict=True)), jnp):
            shares = jnp.where(is_own > 0, jnp.array(list(own.values()), start.dtype) / scale, start)
        states = _solve(field, solver, method, times, shares, values) * scale
        return states, states

    slopes, states = jax.jacfwd(twice, has_aux=True)(values)
    found = jnp.concatenate([states[None], jnp.moveaxis(slopes, -1, 0)])
    return jnp.where(jnp.isfinite(states).all(), found, jnp.nan)


def _solve(
    field: VectorField, solver: Solver, method: Method, times: np.ndarray, start: Vector, values: Vector
) -> Trajectory:
    """Shares at each time; not finite if the solver gave up. Each piece between two jumps is solved alone.

    Step control does not see derivatives, and from a start at rest it would take steps far too long for them.
    So a pilot is solved beside the state: its response to nudging all the parameters by unequal shares.
    """
    nudge = values * np.random.default_rng(0).uniform(0.5, 1.5, len(values))
    infected = np.pad(field.infected, (0, len(start)))
    jumps = has_jumps(field.equations)

    def piece(carry: tuple[Number, Both, Trajectory]) -> tuple[Number, Both, Trajectory]:
        t, both, path = carry
        ends = jnp.stack(jumps_around(field.equations, t, values))
        fixed = lax.stop_gradient(ends)
        inside, (first, last) = held_between(*fixed), jnp.clip(fixed, 0, times[-1])

        def rates(since: Number, both: Both) -> Both:
            def plain(state: Vector, values: Vector) -> Vector:
                return field.rates(inside(first + since), state, values)

            state, pilot = jnp.split(both, 2)
            return jnp.concatenate(jax.jvp(plain, (state, values), (pilot, nudge)))

        # Zero, but for their derivatives: a later jump lengthens one piece and shortens the next.
        late = jnp.where((fixed >= 0) & (fixed < times[-1]), ends - fixed, 0)
        if jumps:
            both -= late[0] * rates(jnp.zeros(()), both)
        # With no one infected, an import must be able to start.
        fewest = jnp.where(jnp.any(infected & (both != 0)), _INFECTED_ATOL, 1e-6 * solver.atol)
        atol = jnp.where(infected, fewest, solver.atol)
        found = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda since, both, _: rates(jnp.asarray(since), both)),
            solver_for(method),
            t0=0.0,
            t1=last - first,
            dt0=None,
            y0=both,
            saveat=diffrax.SaveAt(ts=jnp.clip(times - first, 0, last - first), t1=True),
            stepsize_controller=diffrax.PIDController(rtol=solver.rtol, atol=atol),
            adjoint=diffrax.ForwardMode(),
            max_steps=solver.max_steps,
            throw=False,
        )
        solved = jnp.where(diffrax.is_okay(found.result), found.ys, jnp.nan)
        both = solved[-1] + late[1] * rates(last - first, solved[-1]) if jumps else solved[-1]
        return fixed[1], both, jnp.where((times > first)[:, None], solved[:-1, : len(start)], path)

    unmoved = jnp.pad(start, (0, len(start))), jnp.broadcast_to(start, (len(times), len(start)))
    # From just before 0, so that a jump at 0 has a piece on each side.
    return lax.while_loop(lambda carry: carry[0] < times[-1], piece, (-1e-6 * times[-1], *unmoved))[2]
