"""Sobol indices and partial rank correlations over a sampled space."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from threading import Event

import jax
import numpy as np

from ..._batch.job import Arrays, Compute, Constant, Variable
from ..._batch.progress import say
from ..._errors import InputError
from ..._model.limits import require_within
from ..._model.plan import Plan
from ..._model.sampling import unit_points
from ..._model.space import Range, Region, Sample, point_count
from ..._regimes.engine import Engine
from ..point_arrays import label_counts, output_results, point_results
from ..study_job import StudyJob
from ..variables import USUAL, output_variables

_CONFIDENCE = 0.95
# Undecided points are not a random few, so past this share the rest no longer stand for the space.
_MOST_LEFT_OUT = 0.1
_FEWEST_ROWS = 16
_ENDS = {"": "", "_low": ", lower 95% bound", "_high": ", upper 95% bound"}

# Per kind of index: the estimates, their lower bounds and their upper bounds.
Indices = dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]


class _GlobalJob(StudyJob):
    OUTPUTS = ("r0", "prevalence", "basin_dfe")
    METHOD: str
    KINDS: dict[str, str]

    def __init__(self, plan: Plan, outputs: list[str]) -> None:
        self.sample, self.outputs = _require_sample(plan, self.METHOD), outputs
        self._long_run = [name for name in outputs if name in self.OUTPUTS]
        super().__init__(plan, long_run=bool(self._long_run))
        if plan.outputs:
            self.study.warn_of_undeclared_jumps(plan.outputs.until)
        self.space = self._design()
        self.analysis = {"kind": "sensitivity", "method": self.METHOD, "of": outputs}
        # R0 alone needs no trajectories.
        self._surveyed = self._long_run not in ([], ["r0"])
        self.pairs_per_point = plan.starts.count if self._surveyed or plan.outputs else 1
        require_within("pairs", point_count(self.space) * self.pairs_per_point, "Lower the count.")
        variables = {name: USUAL[name] for name in (*(["regime"] if self._surveyed else []), *self._long_run)}
        constants = {"parameter": Constant(("parameter",), np.array(list(self.sample.ranges), object))}
        if plan.outputs:
            constants["start"] = Constant(("start",), np.arange(plan.starts.count))
        self.layout = self.lay_out(variables | output_variables(plan), constants, self._conclusions())

    def prepare(self, device: jax.Device, cancel: Event) -> Compute:
        return partial(self._compute, self.study.engine(device, cancel))

    def tally(self, arrays: Arrays) -> dict[str, int]:
        return label_counts(arrays)

    def conclude(self, read: Callable[[str], np.ndarray]) -> Arrays:
        results = {name: np.full(len(self.sample.ranges), np.nan) for name in self.layout.conclusions}
        for output in self.outputs:
            found = read(output) if output in self._long_run else read(output).mean(axis=-1)
            rows = found.reshape(self.sample.count, -1)
            kept = np.isfinite(rows).all(axis=1)
            results[f"left_out_{output}"] = np.array(1 - kept.mean())
            if _can_estimate(output, rows, kept):
                for kind, figures in self._estimate(rows, kept, read).items():
                    results |= {f"{kind}_{output}{end}": x for end, x in zip(_ENDS, figures, strict=True)}
        return results

    def _design(self) -> "Sample | _Saltelli":
        return self.sample

    @abstractmethod
    def _estimate(self, rows: np.ndarray, kept: np.ndarray, read: Callable[[str], np.ndarray]) -> Indices:
        """`rows` has the output at the points of each draw. `kept` marks the draws to use."""

    def _conclusions(self) -> dict[str, Variable]:
        conclusions = {}
        for output in self.outputs:
            if twins := {f"{output}_low", f"{output}_high"} & set(self.outputs):
                raise InputError(f"The indices of {min(twins)!r} would have the name of a bound. Rename it.")
            for kind, words in self.KINDS.items():
                for end, bound in _ENDS.items():
                    attributes = {"long_name": f"{words} of {output}{bound}"}
                    conclusions[f"{kind}_{output}{end}"] = Variable("float64", attributes, ("parameter",))
            attributes = {"long_name": f"share of the draws left out because {output} is unknown"}
            conclusions[f"left_out_{output}"] = Variable("float64", attributes)
        return conclusions

    def _compute(self, engine: Engine, points: Arrays) -> Arrays:
        values = self.study.values(engine, points)
        if self._surveyed:
            results = point_results(engine.classify(values, self.study.shares))
        else:
            results = {"r0": engine.r0(values)} if self._long_run else {}
        if self.plan.outputs:
            results |= output_results(engine, self.study, self.plan.outputs, values)
        return results | self.parameter_arrays(points, values)


class SobolJob(_GlobalJob):
    METHOD = "sobol"
    KINDS = {"sobol_first": "first-order Sobol index", "sobol_total": "total Sobol index"}

    def _design(self) -> "Sample | _Saltelli":
        return _Saltelli(self.sample)

    def _estimate(self, rows: np.ndarray, kept: np.ndarray, read: Callable[[str], np.ndarray]) -> Indices:
        from SALib.analyze import sobol

        rows = rows[kept]
        if _is_constant(rows[:, [0, -1]]):
            return {}
        found = sobol.analyze(
            {"num_vars": len(self.sample.ranges), "names": list(self.sample.ranges)},
            rows.ravel(),
            calc_second_order=False,
            # SALib holds every resample in memory at once.
            num_resamples=min(100, max(10, 2**23 // len(rows))),
            conf_level=_CONFIDENCE,
            # It takes 0 to mean unseeded.
            seed=self.sample.seed + 1,
        )
        return {
            kind: (found[key], found[key] - found[f"{key}_conf"], found[key] + found[f"{key}_conf"])
            for kind, key in zip(self.KINDS, ("S1", "ST"), strict=True)
        }


class PrccJob(_GlobalJob):
    METHOD = "prcc"
    KINDS = {"prcc": "partial rank correlation"}

    def _estimate(self, rows: np.ndarray, kept: np.ndarray, read: Callable[[str], np.ndarray]) -> Indices:
        from scipy import stats

        columns = np.array([*map(read, self.sample.ranges), rows[:, 0]])[:, kept]
        ranks = stats.zscore(stats.rankdata(columns, axis=1), axis=1)
        inputs = len(ranks) - 1
        prcc = np.full(inputs, np.nan)
        for at in range(inputs):
            pair, others = ranks[[at, -1]].T, np.delete(ranks[:-1], at, axis=0).T
            residuals = pair - others @ np.linalg.lstsq(others, pair)[0]
            # Where the others explain everything, only rounding is left to correlate.
            if residuals.std(axis=0).min() > 1e-9:
                prcc[at] = stats.pearsonr(*residuals.T).statistic
        # Fisher's transformation, less a degree of freedom for each parameter held.
        margin = np.tanh(stats.norm.ppf((1 + _CONFIDENCE) / 2) / np.sqrt(kept.sum() - 2 - inputs))
        return {"prcc": (prcc, (prcc - margin) / (1 - prcc * margin), (prcc + margin) / (1 + prcc * margin))}


@dataclass(frozen=True, eq=False)
class _Saltelli:
    """For each draw, in SALib's order: a point A, A with each parameter in turn from B, and B."""

    sample: Sample
    coordinates: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def ranges(self) -> dict[str, Range]:
        return self.sample.ranges

    @property
    def sizes(self) -> dict[str, int]:
        return {"point": self.sample.count * (len(self.ranges) + 2)}

    def points(self, region: Region) -> Arrays:
        sample, size = self.sample, len(self.ranges)
        draw, turn = np.divmod(np.arange(*region[0].indices(self.sizes["point"])), size + 2)
        first, stop = int(draw[0]), int(draw[-1]) + 1
        unit = unit_points(sample.method, sample.seed, sample.count, 2 * size, first, stop)[draw - first]
        from_b = np.vstack([np.zeros(size), np.eye(size), np.ones(size)])[turn] > 0
        return sample.scaled(np.where(from_b, unit[:, size:], unit[:, :size]))

    def describe(self) -> dict[str, object]:
        return self.sample.describe()


def _require_sample(plan: Plan, method: str) -> Sample:
    sample = plan.space
    if not isinstance(sample, Sample):
        raise InputError(
            f"The method {method!r} needs a [sample] space, with a range for each parameter to compare. "
            "For a grid or a table, use the method 'local'."
        )
    if sample.count < (fewest := _FEWEST_ROWS + 2 * len(sample.ranges)):
        raise InputError(f"[sample] count must be at least {fewest} for {method!r}. A few thousand is usual.")
    for name, span in sample.ranges.items():
        if span.low == span.high:
            raise InputError(f"[sample.over] {name} does not vary. Move it to [parameters].")
    return sample


def _can_estimate(output: str, rows: np.ndarray, kept: np.ndarray) -> bool:
    share = 1 - kept.mean()
    unknown = f"{output} is unknown in {share:.2%} of the draws"
    if share > _MOST_LEFT_OUT:
        say(f"{unknown}, too many to leave out, so its indices are NaN. `sweep status` says why.")
        return False
    if share:
        say(f"{unknown}. Its indices leave those out.")
    if constant := _is_constant(rows[kept]):
        say(f"{output} is the same all over the sample, so its indices are NaN.")
    return not constant


def _is_constant(values: np.ndarray) -> bool:
    return bool(np.ptp(values) <= 1e-10 * abs(values).max())
