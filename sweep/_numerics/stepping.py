"""One adaptive step."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._backend.kernel import as_input
from .._model.solver import IMPLICIT, ROSENBROCK
from .linalg import Flag, Number, Vector, unfused
from .rodas import Field, Step, rodas4


class Tolerance(NamedTuple):
    """Arguments of a program, so that a change of them compiles nothing."""

    rtol: Number
    atol: Number
    steps: Int[Array, ""]

    @classmethod
    def of(cls, rtol: float, atol: float, steps: int) -> "Tolerance":
        return cls(as_input(np.float64(rtol)), as_input(np.float64(atol)), as_input(np.int32(steps)))


class Attempt(NamedTuple):
    state: Vector
    accepted: Flag
    # By how much to multiply the step's size.
    factor: Number
    quarter: Callable[[Vector], Vector] | None
    slope: Vector | None


def attempt(
    method: str,
    field: Field,
    t: Number,
    size: Number,
    state: Vector,
    allowed: Callable[[Vector], Vector],
    slope: Vector | None = None,
) -> Attempt:
    """`allowed` gives each state's tolerance, from the larger of its sizes before and after.

    An explicit method that is given the rates at `state`, as `slope`, returns those at the step's end.
    """
    step, order = _step(method, field, t, size, state, slope)
    ratio = unfused(step.error / allowed(jnp.maximum(jnp.abs(state), jnp.abs(step.state))))
    squared = jnp.mean(ratio * ratio)
    squared = jnp.where((squared < 1e30) & jnp.all(jnp.isfinite(step.state)), squared + 1e-30, 1e30)
    # Single precision is plenty for choosing a step, and far cheaper, as are roots beside a power.
    root = squared.astype(jnp.float32)
    root = jnp.sqrt(jnp.sqrt(jnp.sqrt(root))) if order in (4, 5) else jnp.exp(jnp.log(root) * (0.5 / order))
    factor = jnp.clip(0.9 / root, 0.2, 10).astype(size.dtype)
    return Attempt(step.state, squared <= 1, factor, step.quarter, step.slope)


def first_size(relative_rates: Vector, rate_scale: Number, rtol: Number) -> Number:
    return 2 * jnp.sqrt(jnp.sqrt(rtol)) / jnp.maximum(jnp.max(jnp.abs(relative_rates)), 0.2 * rate_scale)


def _step(
    method: str, field: Field, t: Number, size: Number, state: Vector, slope: Vector | None
) -> tuple[Step, int]:
    if method == ROSENBROCK:
        return rodas4(field, t, size, state), 4
    # Imported only here, since it is slow to import and a cached run does without it.
    import diffrax

    from .solvers import Explicit, Implicit

    solver = Implicit(method) if method in IMPLICIT else Explicit(method)
    term = diffrax.ODETerm(lambda t, y, _: field(cast(Number, t), y))
    if isinstance(solver, Explicit) and slope is not None:
        new, error, slope = solver.advance_from(term, t, size, state, None, slope)
        return Step(new, error, slope=slope), solver.order(term)
    return Step(*solver.advance(term, t, size, state, None)), solver.order(term)
