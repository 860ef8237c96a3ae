"""Default settings against the closed forms and SciPy, with the rarer regimes over-sampled.

For more points: SWEEP_ACCURACY_POINTS=3000 pytest -s tests/attractors/test_accuracy.py
"""

import os
from collections import Counter
from functools import cache

import numpy as np
import pytest
from classifying import names, study_of, values_of
from closed_forms import FORMS
from examples import EXAMPLES

from sweep._model.labels import Outcome

POINTS = int(os.environ.get("SWEEP_ACCURACY_POINTS", 150))


def enriched(name):
    """A third log-uniform on [1e-3, 10], a third backward and near R0 = 1, a third near rare examples."""
    form, share = FORMS[name], POINTS // 3
    pool = form.sample(400 * share, seed=1)
    r0, table = form.r0(pool), np.array(list(pool.values()))
    promising = (r0 > 0.3) & (r0 < 1.5) & (form.is_backward(pool) | (name == "information"))
    rare = [x.values for x in EXAMPLES if x.model == name and x.regime not in ("dfe", "endemic")]
    random = np.random.default_rng(2)
    centres = random.choice(rare or table.T[-share:], share).T
    near = np.clip(centres * np.exp(random.normal(0, 0.2, centres.shape)), 1e-3, 10)
    return form.named(np.hstack([table[:, :share], table[:, promising][:, -share:], near]))


def is_clear(form, p):
    """No equilibrium's leading eigenvalue has a real part under 1e-4 of the largest rate."""
    states = list(form.endemic(p)) + ([] if form.states[1] == "l" else [form.dfe(p)])
    return all(abs(form.growth(y, p)) >= 1e-4 * max(p.values()) for y in states)


@cache
def results(name):
    study, columns = study_of(name), enriched(name)
    found = study.engine().classify(values_of(study, **columns), study.shares, final_state=True)
    points = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return study, found, points, [at for at, p in enumerate(points) if is_clear(FORMS[name], p)]


def ending(form, p, start):
    """The outcome and prevalence by SciPy, with the horizon doubled until the answer holds still."""
    resting = [y for y in form.endemic(p) if form.growth(y, p) < 0]
    horizon, state = 30 / min(p.values()), start
    for _ in range(6):
        path = form.integrate(state, p, np.linspace(0, horizon, 4001))
        level = form.prevalence(path.T)[2000:]
        for y in resting:
            if np.allclose(path[-1], y, rtol=1e-4, atol=1e-9):
                return "endemic", form.prevalence(y)
        if level.max() < 1e-14 and form.dfe_kind(p) != "repelling":
            return "dfe", 0.0
        if level.max() > 1e-14 and np.ptp(level[1000:]) > 0.98 * np.ptp(level[:1000]) > 1e-3 * level.max():
            return "oscillating", None
        horizon *= 3
    return "unsettled", None


def has_cycle(form, p, starts):
    unstable = [y for y in form.endemic(p) if form.growth(y, p) > 0]
    nudged = [
        y + side * y[1] * (np.eye(len(y))[1] - np.eye(len(y))[0]) for y in unstable for side in (0.01, -0.01)
    ]
    return any(ending(form, p, y)[0] == "oscillating" for y in [*nudged, *starts] if y.min() > 0)


@pytest.mark.parametrize("name", FORMS)
def test_regimes_match_the_closed_forms(name):
    study, found, points, clear = results(name)
    form, regimes = FORMS[name], names(found.regime)
    undecided = [at for at in clear if regimes[at] in ("undecided", "failed")]
    wrong = []
    for at in set(clear) - set(undecided):
        p, expected = points[at], form.regime(points[at])
        # The closed forms cannot see a cycle beside a stable equilibrium, so SciPy must find it.
        if regimes[at] != expected and found.n_cycles[at] and has_cycle(form, p, study.start_state):
            expected = "multi_endemic" if form.dfe_kind(p) == "repelling" else "bistable"
        if regimes[at] != expected or found.equilibria.n_endemic[at] != len(form.endemic(p)):
            wrong.append(p)
    print(f"\n{name}: {len(clear)} points, {len(wrong)} wrong, {len(undecided)} undecided", end="; ")
    print(dict(Counter(regimes[at] for at in clear)), wrong[:3], [points[at] for at in undecided[:3]])
    assert len(clear) > POINTS / 2
    assert not wrong
    assert len(undecided) <= 0.005 * len(clear)


@pytest.mark.parametrize("name", FORMS)
def test_outcomes_match_scipy(name):
    study, found, points, clear = results(name)
    random, decided = np.random.default_rng(3), [at for at in clear if found.n_attractors[at] > 0]
    # Where the start matters most, and a few others.
    chosen = sorted(
        random.permutation(decided), key=lambda at: -len(set(found.final_prevalence[at].round(4)))
    )
    for at in chosen[: POINTS // 50] + chosen[-(POINTS // 100) :]:
        for start in np.unique(found.outcome[at], return_index=True)[1]:
            outcome, prevalence = ending(FORMS[name], points[at], study.start_state[start])
            assert Outcome(found.outcome[at, start]).name == outcome, (points[at], start)
            if prevalence is not None:
                assert found.final_prevalence[at, start] == pytest.approx(prevalence, abs=1e-8)
