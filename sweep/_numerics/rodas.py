"""Rodas4, the L-stable Rosenbrock method of order 4 (Hairer and Wanner, 1996, section VI.4)."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from . import linalg
from .linalg import Number, Vector

Field = Callable[[Number, Vector], Vector]

# A product with the inverse is a shorter chain of operations than a substitution, and here no more of them.
_MOST_INVERTED = 5
_GAMMA = 0.25
_A = (
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950),
)
_C = (
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)
# Each stage's time, and the weight in it of the field's derivative in time.
_TIMES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_DRIFTS = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)


class Step(NamedTuple):
    state: Vector
    error: Vector
    # A quarter of the step, for a small change of the state. Only Rosenbrock methods have it to hand.
    quarter: Callable[[Vector], Vector] | None = None
    # The rates at the new state, from an explicit method.
    slope: Vector | None = None


def rodas4(field: Field, t: Number, size: Number, state: Vector) -> Step:
    field, t = jax.jit(field), jnp.asarray(t, state.dtype)
    slope, jacobian = linalg.jacobian(lambda y: field(t, y), state)
    drift = jax.jvp(lambda t: field(t, state), (t,), (size.astype(t.dtype),))[1]
    shift = 1 / (_GAMMA * size)
    # A poor pivot shows as error, and the smaller step that follows has a leading diagonal.
    solve = linalg.factorise(shift * np.eye(len(state), dtype=state.dtype) - jacobian, pivoting=False).solve
    if len(state) <= _MOST_INVERTED:
        solve = partial(lax.dot, solve(jnp.eye(len(state), dtype=state.dtype)))
    stages, staged = [solve(slope + _DRIFTS[0] * drift)], state
    for at, weights in enumerate(_C, start=1):
        # Each stage waits for the last, so what is newest is added last.
        earlier = zip(_A[at - 1], stages, strict=True) if at <= len(_A) else ()
        staged = sum((a * stage for a, stage in earlier), state) if earlier else staged + stages[-1]
        memory = np.array(weights, state.dtype) @ jnp.stack(stages) * (_GAMMA * shift) + _DRIFTS[at] * drift
        stages.append(solve(field(t + _TIMES[at] * size, staged) + memory))
    return Step(staged + stages[-1], stages[-1], lambda change: solve(shift * change))
