"""The main job: the regime at every point of an experiment's space."""

import os
from dataclasses import replace
from functools import partial
from threading import Event
from typing import TYPE_CHECKING, Any

import numpy as np

from .._attractors.engine import Engine
from .._attractors.findings import Classification
from .._batch.devices import host_device
from .._batch.job import Arrays, Compute, Constant, Fingerprint, Variable
from .._batch.runner import run_job
from .._spec.experiment import ExperimentLike, Plan, load_plan
from .._spec.labels import is_decided
from .check.on_grid import claim_flags, prepare_claims
from .point_arrays import label_counts, point_results
from .study_job import StudyJob
from .variables import EQUILIBRIUM_SLOTS, chosen_variables

if TYPE_CHECKING:
    import xarray


def run(
    experiment: ExperimentLike,
    store: str | os.PathLike[str] | None = None,
    *,
    device: str = "auto",
    shard: str | tuple[int, int] | None = None,
    client: Any = None,
    overwrite: bool = False,
) -> "xarray.Dataset":
    """Find the regime at each of an experiment's points.

    Args:
        experiment: A `sweep.Experiment`, a TOML file or a bundled experiment's name.
        store: A zarr store to fill, or to resume. Without one the result is held in memory.
        device: `"auto"` (a GPU if there is one), `"cpu"` or `"gpu"`.
        shard: `(i, n)` or `"i/n"`, to do only part `i` of `n`, counting from 0.
        client: A `distributed.Client`, or a Dask scheduler's address, to run the chunks on.
        overwrite: Replace the store, if sweep wrote it.

    Returns:
        The results. From a store they load lazily.
    """
    job = RegimeJob(load_plan(experiment))
    return run_job(job, store, device=device, shard=shard, client=client, overwrite=overwrite).dataset()


class RegimeJob(StudyJob):
    def __init__(self, plan: Plan) -> None:
        variables = chosen_variables(plan)
        super().__init__(plan)
        self.pairs_per_point = plan.starts.count
        self.layout = self.lay_out(variables, self._constants(variables))
        claims = [claim.name for claim in plan.model.claims] if "claim" in self.layout.constants else []
        self.analysis = {"kind": "regimes", "claims": claims}
        self._claims_digest = ""

    def prepare(self, device: Any, cancel: Event) -> Compute:
        engine = self.study.engine(device, cancel)
        if self.analysis["claims"]:
            self._claims_digest = prepare_claims(engine).digest
        return partial(self._compute, engine)

    def fingerprint(self) -> Fingerprint:
        equations = super().fingerprint()
        if not self.analysis["claims"]:
            return equations
        # Tracing claims is slow enough to be worth sharing with the run's own engine.
        if not self._claims_digest:
            self.prepare(host_device(), Event())
        return replace(equations, digests=equations.digests | {"claims": self._claims_digest})

    def tally(self, arrays: Arrays) -> dict[str, int]:
        counts = label_counts(arrays)
        crowded = int((arrays["n_endemic"] >= EQUILIBRIUM_SLOTS).sum())
        if crowded and self.layout.variables.keys() & {"equilibrium_state", "equilibrium_growth"}:
            counts["equilibria_left_out"] = crowded
        return counts

    def _compute(self, engine: Engine, points: Arrays) -> Arrays:
        wanted, values = self.layout.variables, self.study.values(engine, points)
        classification = engine.classify(values, self.study.shares, final_state="final_state" in wanted)
        arrays = _findings(classification)
        if "equilibrium_state" in wanted:
            arrays["equilibrium_state"] = _in_slots(classification.equilibria.state)
        if "equilibrium_growth" in wanted:
            arrays["equilibrium_growth"] = _in_slots(engine.growth(values, classification.equilibria))
        if self.analysis["claims"]:
            flags = zip(
                ("claim_applies", "claim_violated"), claim_flags(engine, values, classification), strict=True
            )
            decided = is_decided(classification.regime)
            arrays |= {name: np.where(decided, flag, np.nan) for name, flag in flags if name in wanted}
        return arrays | self.parameter_arrays(points, values)

    def _constants(self, variables: dict[str, Variable]) -> dict[str, Constant]:
        labels = {
            "start": np.arange(self.plan.starts.count),
            "state": np.array(self.study.equations.labels, object),
            "claim": np.array([claim.name for claim in self.plan.model.claims], object),
            "equilibrium": np.arange(EQUILIBRIUM_SLOTS),
            "bound": np.array(["lowest", "highest"], object),
        }
        constants = {}
        if "start_state" not in self.plan.drop:
            constants["start_state"] = Constant(
                ("start", "state"), self.study.start_state, {"long_name": "start"}
            )
        used = {name for variable in variables.values() for name in (*variable.before, *variable.after)}
        used |= {"start", "state"} if constants else set()
        return {
            name: Constant((name,), values) for name, values in labels.items() if name in used
        } | constants


def _findings(classification: Classification) -> Arrays:
    arrays = point_results(classification) | {
        "outcome": classification.outcome,
        "outcome_reason": classification.outcome_reason,
        "final_prevalence": classification.final_prevalence,
        "n_endemic": np.where(is_decided(classification.regime), classification.equilibria.n_endemic, np.nan),
        "n_attractors": classification.n_attractors,
        "cycle_range": classification.cycle_range,
    }
    return (
        arrays if classification.final_state is None else arrays | {"final_state": classification.final_state}
    )


def _in_slots(values: np.ndarray) -> np.ndarray:
    slots = np.full((len(values), EQUILIBRIUM_SLOTS, *values.shape[2:]), np.nan)
    slots[:, : values.shape[1]] = values[:, :EQUILIBRIUM_SLOTS]
    return slots
