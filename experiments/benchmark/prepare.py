"""Turn a workload into the peers' problem: `prepare.py FOLDER HORIZON STIFF JUDGED PEAKED`."""

import math
import sys
from collections.abc import Callable
from pathlib import Path

import diffrax
import jax
import numpy as np
from jax.extend.core import Literal, Var
from problem import Problem
from reference import reference

from sweep._model.equations import Equations, Parts
from sweep._readers.experiment import load_plan
from sweep._system.field import VectorField

RUN_OF_POINTS, RUNS = 16, 4096
OPERATIONS = {
    "add": "{} + {}",
    "add_any": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "neg": "-{}",
    "integer_pow": "{} ** {y}",
    "convert_element_type": "{}",
    "reshape": "{}",
}


def as_python(name: str, function: Callable[[Parts, Parts], object], states: int, parameters: int) -> str:
    """A function of scalars, as straight-line Python that Numba, heyoka, JAX and SciPy can all run."""
    program = jax.make_jaxpr(function)((0.0,) * states, (0.0,) * parameters).jaxpr
    given = [f"y[{at}]" for at in range(states)] + [f"p[{at}]" for at in range(parameters)]
    names = dict(zip(program.invars, given, strict=True))

    def text(value: Literal | Var) -> str:
        return f"({float(value.val)!r})" if isinstance(value, Literal) else names[value]

    lines = [f"def {name}(y, p):"]
    for at, step in enumerate(program.eqns):
        lines.append(
            f"v{at} = " + OPERATIONS[step.primitive.name].format(*map(text, step.invars), **step.params)
        )
        names[step.outvars[0]] = f"v{at}"
    return "\n    ".join([*lines, f"return ({', '.join(map(text, program.outvars))})\n"])


def source_of(equations: Equations) -> str:
    def rhs(y: Parts, p: Parts) -> Parts:
        """In shares of each state's scale, which is what the peers' absolute tolerances suit."""
        scales = [float(scale) for scale in equations.scales(p)]
        rates = equations.rates(0.0, tuple(x if k == 1 else k * x for x, k in zip(y, scales, strict=True)), p)
        return tuple(x if k == 1 else 1 / k * x for x, k in zip(rates, scales, strict=True))

    def jacobian(y: Parts, p: Parts) -> list[Parts]:
        def column(at: int) -> Parts:
            return jax.jvp(lambda x: rhs((*y[:at], x, *y[at + 1 :]), p), (y[at],), (1.0,))[1]

        return list(zip(*map(column, range(len(y))), strict=True))

    sizes = len(equations.labels), len(equations.names)
    return as_python("rhs", rhs, *sizes) + as_python("jacobian", jacobian, *sizes)


def tsit5_tableau() -> tuple[np.ndarray, np.ndarray]:
    tableau, weights = diffrax.Tsit5.tableau, np.zeros((7, 7))
    for stage, row in enumerate(tableau.a_lower, start=1):
        weights[stage, :stage] = row
    return weights, np.asarray(tableau.b_error)


def prepare(folder: Path, horizon: float, stiff: bool, judged: int, peaked: int | None) -> Problem:
    plan = load_plan(folder / "experiment.toml")
    equations = Equations(plan.model, plan.fixed)
    values = plan.rows(plan.space.points((slice(None),) * len(plan.space.sizes))).T
    starts = plan.starts.shares(equations, np.ones(len(equations.labels))).T
    pairs, run, random = len(values) * len(starts), RUN_OF_POINTS * len(starts), np.random.default_rng(0)
    timed = (random.permutation(math.ceil(pairs / run))[:RUNS, None] * run + np.arange(run)).ravel() % pairs
    places = random.choice(pairs, min(judged, pairs), replace=False)

    def pairs_at(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values[indices // len(starts)], starts[indices % len(starts)]

    problem = Problem(
        source_of(equations),
        equations.infected,
        horizon,
        stiff,
        pairs,
        tsit5_tableau(),
        pairs_at(timed),
        pairs_at(places),
        places,
        reference=np.empty(0),
        peaked=peaked,
    )
    p, y = (tuple(array.T) for array in problem.judged)
    original = jax.vmap(VectorField(equations).rates, (None, 0, 0), 1)(0.0, *problem.judged[::-1])
    np.testing.assert_allclose(problem.function("rhs")(y, p), original, rtol=1e-9, atol=1e-12)
    problem.reference = reference(problem)
    return problem


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    folder, horizon, stiff, judged, peaked = sys.argv[1:]
    row = None if peaked == "None" else int(peaked)
    prepare(Path(folder), float(horizon), stiff == "True", int(judged), row).save(Path(folder))
