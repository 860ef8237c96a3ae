"""The plain recipe: `jit(vmap(diffeqsolve))` with a steady-state event, at its best batch size."""

from collections.abc import Iterator

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from problem import ATOL, MAX_STEPS, RTOL, SAVED_TIMES, STEADY_ATOL, STEADY_RTOL, Problem, Solve, highest

jax.config.update("jax_enable_x64", True)
GPUS = jax.local_device_count() if jax.default_backend() == "gpu" else 0
BATCHES = (4096, 65_536, 524_288) if GPUS else (16, 64, 256, 1024)


def variants(problem: Problem) -> Iterator[tuple[str, Solve]]:
    solver = diffrax.Kvaerno5() if problem.stiff else diffrax.Tsit5()
    # An implicit solver is slow to compile, so it is tried at fewer sizes.
    for batch in BATCHES[1:3] if problem.stiff else BATCHES:
        yield f"{type(solver).__name__}, batches of {batch}", Recipe(problem, solver, batch)


class Recipe:
    def __init__(self, problem: Problem, solver: diffrax.AbstractSolver, batch: int) -> None:
        rhs = problem.function("rhs")
        steady = diffrax.Event(diffrax.steady_state_event(rtol=STEADY_RTOL, atol=STEADY_ATOL))
        times = jnp.linspace(0, problem.horizon, SAVED_TIMES)
        saved = diffrax.SaveAt(t1=True) if problem.peaked is None else diffrax.SaveAt(ts=times)

        def one(p: jax.Array, y: jax.Array) -> jax.Array:
            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(lambda t, y, p: jnp.stack(rhs(y, p))),
                solver,
                t0=0.0,
                t1=problem.horizon or jnp.inf,
                dt0=None,
                y0=y,
                args=p,
                saveat=saved,
                stepsize_controller=diffrax.PIDController(rtol=RTOL, atol=ATOL),
                event=None if problem.horizon else steady,
                max_steps=MAX_STEPS,
                throw=False,
            )
            found = solution.ys[-1]
            if problem.peaked is not None:
                found = jnp.stack([*highest(solution.ys[:, problem.peaked], problem.horizon, jnp), found[-1]])
            return jnp.where(diffrax.is_okay(solution.result), found, jnp.nan)

        self.batch, self._solve = batch, jax.jit(jax.vmap(one))

    def __call__(self, p: np.ndarray, y: np.ndarray) -> np.ndarray:
        padding = ((0, -len(y) % self.batch), (0, 0))
        batches = (np.pad(array, padding, "edge").reshape(-1, self.batch, array.shape[1]) for array in (p, y))
        return np.concatenate(list(map(self._solve, *batches)))[: len(y)]
