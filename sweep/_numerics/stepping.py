"""One adaptive step of every lane, each with its own step size."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from .._spec.solver import IMPLICIT
from . import linalg
from .fusion import keep


class Attempt(NamedTuple):
    state: Any
    slope: Any
    accepted: Any
    next_size: Any


def stepper(method: str, field: Callable[..., Any]) -> Callable[..., Attempt]:
    """`field(t, state, args)` gives the slope. A step's `allowed(before, after)` gives the tolerances."""
    # Imported only to compile: a cached run does without diffrax, which is slow to import.
    import diffrax

    from .solvers import Explicit, Implicit

    solver = Implicit(method) if method in IMPLICIT else Explicit(method)
    term: Any = diffrax.ODETerm(field)
    exponent = -1 / solver.order(term)

    def attempt(t: Any, size: Any, state: Any, slope: Any, args: Any, allowed: Callable[..., Any]) -> Attempt:
        after, error, _, last, _ = solver.step(term, t, t + size, state, args, slope, False)
        # Single precision is plenty for choosing a step, and its log and exp are far cheaper.
        ratio = keep(jnp.abs(error) / allowed(state, after))
        worst = linalg.total(ratio * ratio).astype(jnp.float32) / len(ratio)
        worst = keep(jnp.where(jnp.isnan(worst), jnp.inf, worst))
        factor = jnp.clip(0.9 * jnp.exp(0.5 * exponent * jnp.log(worst)), 0.2, 10)
        return Attempt(after, last, worst <= 1, size * factor.astype(size.dtype))

    return attempt
