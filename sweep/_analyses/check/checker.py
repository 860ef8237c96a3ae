"""`sweep.check`: a verdict on each of a model's claims."""

import dataclasses
import os
import shlex
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import InputError, as_names, as_table, require_known, suggestion, with_declared_keys
from ..._model.claim import Claim
from ..._model.model import Model, scalar_names, with_defaults
from ..._model.parameter import typical_range
from ..._model.plan import Plan
from ..._model.space import PointTable, Sample
from ..._readers.experiment import Experiment, load_plan
from ..._readers.loading import builtin_names, bundled_experiments, load_model, names_a_file
from ..study import Study
from .confirm import Counterexample, Referee
from .evaluation import Judge
from .evidence import Evidence, Instrument
from .falsification import hunt
from .region import POOL, ParameterRegion
from .report import Checked, Refutation, Verdict
from .trial import Trial

Subject = Model | Experiment | str | os.PathLike[str]

# How many points of the unbiased sample get a dear test, whether or not they meet the hypothesis.
_WITH_TRAJECTORIES, _WITH_STATES, _WITH_SLOW_STATES = 8192, 2048, 256
# And how many of those that meet it.
_QUOTA = 4096
# Where `at` leaves no more points than this, there is nowhere to hunt.
_FEW = 8


def check(
    model: Subject, *, claim: str | Sequence[str] | None = None, at: Mapping[str, ArrayLike] | None = None
) -> list[Checked]:
    """Look for counterexamples to a model's claims.

    Args:
        model: A model, searched over its parameters' typical ranges, or an experiment, over its space.
        claim: The name of one claim, or several. By default, all.
        at: Test this one point only. Parameters left out keep their fixed or default values.

    Returns:
        A dict per claim, as `sweep check --json` prints: `claim`, `verdict`, `tested`, `coverage` and
        `counterexample`. A verdict of `supported` is evidence, never a proof.

    Examples:
        >>> import sweep
        >>> (result,) = sweep.check("white_comiskey", claim="sec-2.3", at={"beta1": 0.4})
        >>> result["verdict"], result["counterexample"]["found"]
        ('refuted', {'n_endemic': 2})
    """
    return [verdict.as_dict() for verdict in Checker(model, claim, at)]


class Checker:
    """Checks the input when made, and then one claim at each step of iteration."""

    def __init__(
        self,
        subject: Subject,
        claim: str | Sequence[str] | None = None,
        at: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self._subject = subject
        plan = _plan(subject) if at is None else _at_one_point(_plan(subject), at)
        claims = _chosen(plan.model, claim)
        self._study = Study(plan)
        engine = self._study.engine()
        self._judges = [Judge(engine, claim) for claim in claims]
        self._region = ParameterRegion(self._study, Instrument(engine, self._study.shares))
        self._referee = Referee(self._study, self._region)
        # A small [sample] count asks for fewer trajectories.
        self._most = plan.space.count if isinstance(plan.space, Sample) else POOL

    def __len__(self) -> int:
        return len(self._judges)

    def __iter__(self) -> Iterator[Verdict]:
        return map(self._try, self._judges)

    def _try(self, judge: Judge) -> Verdict:
        trial, pool = self._search(judge)
        at, weights = _weighted_sample(judge, pool, self._most)
        sample, example = judge.read(pool, at, whole=True), trial.counterexample
        return Verdict(
            judge.claim,
            trial.verdict,
            trial.tested,
            trial.undecided,
            coverage=_share(sample.when > 0, (sample.then > 0) & ~np.isnan(sample.when), weights),
            failing=_share(sample.violated, sample.decided, weights),
            counterexample=None if example is None else self._describe(judge.claim, example),
        )

    def _search(self, judge: Judge) -> tuple[Trial, Evidence]:
        # With no Jacobian even the equilibria need trajectories, so a small sample is tried first.
        for most in [None] if self._region.instrument.engine.smooth else [_WITH_TRAJECTORIES, None]:
            trial, pool = Trial(judge, self._referee), self._region.pool(judge, most)
            screen = trial.examine(pool, min(_QUOTA, self._most), _sample_size(judge, pool, self._most))
            if trial.counterexample is not None:
                return trial, pool
        if not self._region.is_table and len(pool) > _FEW:
            hunt(trial, self._region, pool, screen)
        return trial, pool

    def _describe(self, claim: Claim, example: Counterexample) -> Refutation:
        swept = dict(zip(self._study.equations.names, example.values.tolist(), strict=True))
        fixed = {name: np.asarray(value).tolist() for name, value in self._study.plan.fixed.items()}
        replay = None
        if isinstance(self._subject, str | os.PathLike):
            point = [
                "--at",
                ",".join(f"{name}={value!r}".removesuffix(".0") for name, value in swept.items()),
            ]
            words = ["sweep", "check", os.fspath(self._subject), "--claim", claim.name]
            replay = shlex.join(words + point if swept else words)
        return {
            "parameters": fixed | swept,
            "found": example.found,
            "state": example.state,
            "converse": example.converse,
            "replay": replay,
        }


def _sample_size(judge: Judge, pool: Evidence, most: int) -> int:
    if judge.then.is_slow:
        return _WITH_SLOW_STATES
    if judge.then.over_states:
        return _WITH_STATES
    return min(_WITH_TRAJECTORIES, most) if judge.needs_trajectories else len(pool)


def _weighted_sample(judge: Judge, pool: Evidence, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Points that stand for the pool. Those that meet the hypothesis, which may be rare, are over-sampled."""
    at = pool.everywhere[: _sample_size(judge, pool, most)]
    if judge.when.needs_trajectories or not judge.then.needs_trajectories:
        return at, np.ones(len(at))
    met = judge.when.margins(pool, pool.everywhere) > 0
    at = np.union1d(at, np.flatnonzero(met)[: min(_QUOTA, most)])
    stratum = met[at].astype(int)
    return at, np.bincount(met)[stratum] / np.bincount(stratum)[stratum]


def _share(part: np.ndarray, whole: np.ndarray, weights: np.ndarray) -> float | None:
    return float(np.average(part[whole], weights=weights[whole])) if whole.any() else None


def _plan(subject: Subject) -> Plan:
    if isinstance(subject, Model):
        return _typical(subject)
    if isinstance(subject, str | os.PathLike):
        name = os.fspath(subject)
        if name in builtin_names() or names_a_file(name):
            return _typical(load_model(name))
        known, path = [*builtin_names(), *bundled_experiments()], Path(name).expanduser()
        if name not in known and not path.suffix and not path.is_file():
            raise InputError(f"{name!r} is not a model, an experiment or a file. {suggestion(name, known)}")
    return load_plan(subject)


def _typical(model: Model) -> Plan:
    spans = {name: typical_range(model.parameters[name]) for name in scalar_names(model)}
    over = {
        name: {"from": low, "to": high, "scale": "log" if low > 0 else "linear"}
        for name, (low, high) in spans.items()
    }
    return load_plan(Experiment(model, sample={"count": POOL, "over": over} if over else None))


def _at_one_point(plan: Plan, at: Mapping[str, ArrayLike]) -> Plan:
    given = as_table("at", with_declared_keys(at, plan.model.parameters))
    fixed = with_defaults(plan.model, plan.fixed | given)
    columns = {name: np.array([fixed[name]]) for name in given if name in scalar_names(plan.model)}
    return dataclasses.replace(plan, fixed=fixed, space=PointTable(columns))


def _chosen(model: Model, names: str | Sequence[str] | None) -> list[Claim]:
    claims = {claim.name: claim for claim in model.claims}
    if not claims:
        raise InputError("The model has no claims to check. Give it `claims=[sweep.Claim(...)]`.")
    wanted = tuple(claims) if names is None else as_names("claim", names)
    require_known("claim", wanted, claims)
    return [claims[name] for name in wanted]
