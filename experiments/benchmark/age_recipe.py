"""The plain recipe on the age model's own arrays. It prints its pairs a second, at its best batch size."""

import time
from types import SimpleNamespace

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from age_groups import GROUPS, rhs
from problem import ATOL, MAX_STEPS, RTOL, STEADY_ATOL, STEADY_RTOL
from processes import REPEATS

PAIRS, STARTS = 1024, 16


def solve(beta: jax.Array, gamma: jax.Array, start: jax.Array) -> jax.Array:
    p = SimpleNamespace(beta=beta, gamma=gamma, omega=0.02, mu=0.01)

    def rates(t: object, y: jax.Array, _: None) -> jax.Array:
        return jnp.stack(list(rhs(0.0, SimpleNamespace(S=y[0], I=y[1], R=y[2]), p).values()))

    return diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        diffrax.Tsit5(),
        t0=0.0,
        t1=jnp.inf,
        dt0=None,
        y0=start,
        stepsize_controller=diffrax.PIDController(rtol=RTOL, atol=ATOL),
        event=diffrax.Event(diffrax.steady_state_event(rtol=STEADY_RTOL, atol=STEADY_ATOL)),
        max_steps=MAX_STEPS,
        throw=False,
    ).ys


def pairs_per_second(batch: int) -> float:
    random, solved, times = np.random.default_rng(0), jax.jit(jax.vmap(solve)), []
    beta, gamma = np.repeat(random.uniform([0.01, 0.1], [0.2, 0.5], (PAIRS // STARTS, 2)), STARTS, axis=0).T
    starts = random.random((PAIRS, 3, GROUPS)) * np.array([1, 0.1, 1])[:, None]
    for _ in range(REPEATS):
        began = time.perf_counter()
        for at in range(0, PAIRS, batch):
            solved(*(x[at : at + batch] for x in (beta, gamma, starts))).block_until_ready()
        times.append(time.perf_counter() - began)
    return PAIRS / min(times)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(max(map(pairs_per_second, (16, 64))))
