"""One adaptive step of a diffrax solver, with the elementary step-size controller."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._model.solver import ROSENBROCK, Method
from .linalg import Flag, Number, Vector

RightHandSide = Callable[[Number, Vector], Vector]

# The next step aims at this share of the size that the error allows, and changes by a factor in this range.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 10


class Tolerance(NamedTuple):
    """Arguments of a kernel, so that a change of them compiles nothing."""

    rtol: Number
    atol: Number
    steps: Int[Array, ""]

    @classmethod
    def of(cls, rtol: float, atol: float, steps: int) -> "Tolerance":
        return cls._make((np.float64(rtol), np.float64(atol), np.int32(steps)))


class Attempt(NamedTuple):
    state: Vector
    accepted: Flag
    # By how much to multiply the step's size.
    factor: Number
    # The rates at the new state, if they were given at the old.
    slope: Vector | None
    # After a quarter of the step, if one was given and the method is Rodas4.
    perturbation: Vector | None


def attempt(
    method: Method,
    field: RightHandSide,
    t: Number,
    step_size: Number,
    state: Vector,
    allowed: Callable[[Vector], Vector],
    slope: Vector | None = None,
    perturbation: Vector | None = None,
) -> Attempt:
    """A step is accepted if the root mean square of error / `allowed` is at most 1.

    `allowed` gives each state's tolerance, from the larger of its magnitudes before and after. `slope`, the
    rates at `state`, saves most explicit methods a stage.
    """
    # Imported only here, since diffrax is slow to import and a run from the cache does without it.
    import diffrax

    from .solvers import reuses_last_slope, solver_for, with_tolerance

    solver = with_tolerance(solver_for(method), allowed(jnp.abs(state)))
    # Time counts from the start of the step, or in single precision a short step would lose its digits.
    term = diffrax.ODETerm(lambda since, y, _: field(t + cast(Number, since), y))
    span = term, jnp.zeros_like(step_size), step_size, state, None
    reuses = slope is not None and reuses_last_slope(solver)
    memory = (
        perturbation if method == ROSENBROCK else (jnp.bool_(False), slope) if reuses else solver.init(*span)
    )
    end, error, _, memory, result = solver.step(*span, memory, False)
    ratio = cast(Vector, error) / allowed(jnp.maximum(jnp.abs(state), jnp.abs(end)))
    squared = jnp.mean(ratio * ratio)
    sound = (squared < 1e30) & jnp.all(jnp.isfinite(end)) & (result == diffrax.RESULTS.successful)
    squared = jnp.where(sound, squared + 1e-30, 1e30)
    return Attempt(
        state=end,
        accepted=squared <= 1,
        factor=_factor(squared, float(cast(float, solver.error_order(term)))).astype(step_size.dtype),
        slope=memory[1] if reuses else None if slope is None else field(t + step_size, end),
        perturbation=memory if method == ROSENBROCK else None,
    )


def _factor(squared_error: Number, order: float) -> Number:
    """0.9 error^(-1 / order) (Hairer, Norsett and Wanner, 1993, section II.4)."""
    # Single precision is plenty for choosing a step, and far cheaper, as are roots beside a power.
    x = squared_error.astype(jnp.float32)
    root = jnp.sqrt(jnp.sqrt(jnp.sqrt(x))) if order in (4, 5) else jnp.exp(jnp.log(x) * (0.5 / order))
    return jnp.clip(_SAFETY / root, _LEAST_FACTOR, _MOST_FACTOR)


def first_step_size(relative_rates: Vector, rate_scale: Number, rtol: Number) -> Number:
    """One over which a method of order 4 would err by about `rtol`, if the fastest rate set the pace."""
    return 2 * jnp.sqrt(jnp.sqrt(rtol)) / jnp.maximum(jnp.max(jnp.abs(relative_rates)), 0.2 * rate_scale)
