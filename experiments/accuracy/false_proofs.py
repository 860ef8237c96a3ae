"""Ask for a proof where there can be none: `python experiments/accuracy/false_proofs.py [POINTS]`.

Each point has two attractors. `sweep.prove` would refuse most of them for having two stable equilibria, so
the prover is asked directly, about each stable equilibrium in turn. Half of the points lie close to a fold,
or to another edge of the region with two stable equilibria. The exit status is 1 if any is proved.
"""

import sys
from collections import Counter
from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path

import numpy as np

import sweep
from sweep._analyses.proofs.certificate import NotProved
from sweep._analyses.proofs.exact.check import check
from sweep._analyses.proofs.prover import Prover
from sweep._analyses.study import Study
from sweep._readers.experiment import load_plan
from sweep._regimes.engine import Engine

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
generate = import_module("random_models").generate

BUILT_IN = (
    "white_comiskey",
    "heroin_education",
    "education_light_hard",
    "prison_counselling",
    "information_treatment",
)
# Generated models with rational rates and a region of two attractors.
SEEDS = (1, 3, 4, 6, 17, 21, 23)
Draw = Callable[[int], np.ndarray]


def cases(random: np.random.Generator) -> Iterator[tuple[sweep.Model, Draw, float]]:
    """Each model, a way to draw its parameters, and its share of the points."""

    def around(centre: np.ndarray, below: float, above: float) -> Draw:
        return lambda count: centre[:, None] * 10 ** random.uniform(below, above, (len(centre), count))

    for model in map(sweep.load_model, BUILT_IN):
        yield model, around(np.ones(len(model.parameters)), -3, 1), 0.15
    for model in (generate(seed).model for seed in SEEDS):
        yield model, around(np.array([each.default for each in model.parameters.values()]), -1.2, 0.8), 0.04


def is_multistable(engine: Engine, values: np.ndarray) -> np.ndarray:
    return (engine.equilibria(values).stability > 0).sum(axis=1) > 1


def near_the_edge(engine: Engine, inside: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Bisect toward a lower contact rate, which ends at a fold, or toward a higher one, 4 to 30 times."""
    model, outside = engine.equations.model, inside.copy()
    contact = engine.equations.names.index(model.contact_rate or "beta")
    outside[contact] *= random.choice([1e-3, 1e-3, 1e-3, 1e3], inside.shape[1])
    steps = random.integers(4, 31, inside.shape[1])
    for step in range(steps.max(initial=0)):
        middle = np.sqrt(inside * outside)
        is_in = is_multistable(engine, middle)
        inside, outside = np.where(is_in & (step < steps), middle, inside), np.where(is_in, outside, middle)
    return inside


def points(study: Study, draw: Draw, count: int, random: np.random.Generator) -> np.ndarray:
    engine, pool = study.engine(), draw(min(400 * count, 400_000) if study.plan.model.claims else 20 * count)
    inside = pool[:, is_multistable(engine, pool)][:, :count]
    half = inside.shape[1] // 2
    chosen = (
        np.hstack([inside[:, :half], near_the_edge(engine, inside[:, half:], random)]) if half else inside
    )
    if not study.plan.model.claims:
        return chosen
    # And one stable equilibrium beside a cycle, which only trajectories show. The bundled planes have some.
    plane = load_plan(f"{study.plan.model.name}_plane")
    rest = plane.rows({name: span.at(random.random(count)) for name, span in plane.space.ranges.items()})
    found = engine.classify(rest, study.shares)
    return np.hstack(
        [chosen, rest[:, (found.n_attractors > 1) & ((found.equilibria.stability > 0).sum(axis=1) == 1)]]
    )


def main(total: int) -> int:
    random, totals = np.random.default_rng(0), Counter[str]()
    for model, draw, share in cases(random):
        study, counts = Study(load_plan(sweep.Experiment(model, starts=4))), Counter[str]()
        try:
            prover = Prover(study.equations)
        except NotProved:
            continue
        values = points(study, draw, round(share * total), random)
        if not values.size:
            continue
        found, scales = study.engine().equilibria(values), study.engine().scales(values)
        counts["points"] = values.shape[1]
        for point, slot in np.argwhere(found.stability > 0):
            system = prover.model.at(values[:, point].tolist())
            counts["equilibria"] += 1
            for certificate, reduced in prover.certificates(
                system, found.state[point, slot], scales[:, point]
            ):
                counts["proposed"] += 1
                try:
                    check(system, certificate, reduced)
                except NotProved:
                    continue
                counts["proved"] += 1
                print(f"FALSE PROOF: {model.name} at {values[:, point].tolist()}")
        print(model.name, dict(counts), flush=True)
        totals += counts
    print({name: totals[name] for name in ("points", "equilibria", "proposed", "proved")})
    return int(totals["proved"] > 0)


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 10_000))
