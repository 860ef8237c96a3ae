"""Fresh verdicts against results/claims.md and the expected ones, and counterexamples against SciPy.

With SWEEP_ALL_CLAIMS=1 every claim is checked afresh, which takes as long as rebuilding that page.
"""

import os
import re
from itertools import combinations
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from closed_forms import FORMS

import sweep
from sweep._model.claim import conclusion_of
from sweep._model.record import Record

PAGE = (Path(__file__).parents[3] / "results" / "claims.md").read_text()

# Every other claim holds.
FALSE = {
    "white_comiskey": "sec-2.3",
    "light_heavy": "sec-3.2.1 eq-20 sec-3.3",
    "heroin_education": "ccs-a thm-3.2a lemma-4.1 thm-4.1",
    "education_light_hard": "eq-3.4 r0c thm-3.1b thm-3.3a thm-3.3b fig-1",
    "prison_counselling": "eq-3.2 case-I3 case-II thm-4.1a thm-4.1b lemma-5.2 thm-5.4 case-3",
    "information": "eq-2.5 sec-4",
    "information_treatment": "eq-3.6 case-I3 case-II-printed case-II6 eq-3.9 lemma-3.1",
}
VACUOUS = {"heroin_education": "thm-4.2.2 thm-4.2.3", "education_light_hard": "lemma-4.3 thm-4.5"}
# Between them: each verdict, an `iff`, a claim over all states and one about cycles.
AFRESH = {
    "white_comiskey": "sec-2.3 ours-backward ours-dfe",
    "heroin_education": "thm-3.1b thm-3.2a lemma-4.1 thm-4.1 thm-4.2.2",
}
# Per contraction lemma, the reduced system's variables, and which rows of P hold 1 / users.
LEMMAS = {
    ("heroin_education", "lemma-4.1"): (("s_ne", "s_e", "m", "i"), [1, 1, 1, 1, 1, 1]),
    ("prison_counselling", "lemma-5.2"): (("s", "u", "tau", "q1"), [1, 0, 0, 1, 1, 0]),
    ("information_treatment", "lemma-3.1"): (("s1", "u", "tau"), [1, 1, 1]),
}


def expected(model):
    verdicts = {claim.name: "supported" for claim in sweep.load_model(model).claims}
    verdicts |= dict.fromkeys(FALSE[model].split(), "refuted")
    return verdicts | dict.fromkeys(VACUOUS.get(model, "").split(), "unmet")


def section(model):
    return PAGE.split(f"## {model}\n")[1].split("\n## ")[0]


def numbers(text):
    return {name: float(value) for name, value in re.findall(r"(\w+)=([-+.\de]+)", text)}


def published(model, claim):
    """The counterexample's parameters and state."""
    note, replay = re.search(rf"^# {re.escape(claim)}: (.*)\n(.*)$", section(model), re.M).groups()
    return numbers(replay), numbers(note.partition("at the state")[2])


class Independent:
    """`found`, from the closed forms."""

    def __init__(self, form, p):
        self._form, self._p, self._endemic = form, p, form.endemic(p)
        self.r0, self.backward, self.regime = form.r0(p), form.is_backward(p), form.regime(p)
        self.dfe_stable = np.bool_(form.dfe_kind(p) == "stable")
        self.n_endemic = len(self._endemic)
        self.n_stable_endemic = sum(form.growth(y, p) < 0 for y in self._endemic)

    @property
    def endemic(self):
        return SimpleNamespace(**dict(zip(self._form.states, self._endemic[-1], strict=True)))

    @property
    def n_cycles(self):
        """Whether an orbit from beside the upper equilibrium keeps swinging through it."""
        centre = self._endemic[-1]
        leading = self._form.eigenvalues(centre, self._p)[0]
        end = 30 / abs(leading.real) + 600 / abs(leading.imag)
        start = 0.99 * centre + 0.01 * self._form.dfe(self._p)
        path = self._form.integrate(start, self._p, np.linspace(end / 2, end, 20_000), rtol=1e-8)
        ratio = self._form.prevalence(path.T)[10_000:] / self._form.prevalence(centre)
        return int(ratio.max() > 1.1 and ratio.min() < 0.9 and np.diff(ratio > 1).sum() > 3)


def q_matrix(form, p, state, kept, weighted):
    y = np.array([state[name] for name in form.states])
    rows = [form.states.index(name) for name in kept]
    (dropped,) = set(range(len(y))) - set(rows)
    full = form.jacobian(y, p)
    jacobian, eye = full[np.ix_(rows, rows)] - full[rows, dropped, None], np.eye(len(rows))
    wedges = np.array([np.kron(a, b) - np.kron(b, a) for a, b in combinations(eye, 2)])
    compound = wedges @ (np.kron(jacobian, eye) + np.kron(eye, jacobian)) @ wedges.T / 2
    # Up to a change of basis, which is the identity where P is a multiple of it.
    return compound - np.diag(weighted) * form.prevalence(form.rhs(y, p)) / form.prevalence(y)


def grows_in_both_norms(q):
    def norm(z, partner):
        z1, z2, z3 = size = abs(z)
        return np.where(z[1] * z[2] >= 0, np.maximum(z1 + size[partner], z2 + z3), np.maximum(z1 + z3, z2))

    z = np.random.default_rng(0).normal(size=(3, 20_000))
    later = z + 1e-9 * q @ z / abs(q).max()
    return all((norm(later, partner) > norm(z, partner)).any() for partner in (1, 2))


def assert_is_counterexample(model, name, p, state):
    form, claim = FORMS[model], next(claim for claim in sweep.load_model(model).claims if claim.name == name)
    record, found = Record("parameter", p, np.array(list(p.values()))), Independent(form, p)
    with jax.enable_x64(True):
        applies = claim.when is None or bool(claim.when(record, found))
        for key, value in (claim.at(record) if claim.at else {}).items():
            assert p[key] == pytest.approx(float(value), rel=1e-9)
        if (model, name) in LEMMAS:
            q = q_matrix(form, p, state, *LEMMAS[model, name])
            holds = not (grows_in_both_norms(q) if len(q) == 3 else np.linalg.eigvals(q).real.max() > 0)
        else:
            holds = bool(conclusion_of(claim)(record, found))
    assert applies != holds and (applies or claim.iff)


def rows(model):
    """Each claim on the page, with its verdict and whether that came from the wide ranges."""
    return re.findall(r"^\| `(.+?)` \| .+? \| (\w+)( \(wide\))?", section(model), re.M)


@pytest.mark.parametrize("model", FORMS if os.environ.get("SWEEP_ALL_CLAIMS") else AFRESH)
def test_the_published_verdicts(model):
    page = {claim: verdict for claim, verdict, _ in rows(model)}
    claims = list(page) if os.environ.get("SWEEP_ALL_CLAIMS") else AFRESH[model].split()
    wide = [claim for claim, _, is_wide in rows(model) if is_wide and claim in claims]
    results = sweep.check(model, claim=[claim for claim in claims if claim not in wide])
    results += sweep.check(f"{model}_wide", claim=wide) if wide else []
    assert {result["claim"]: result["verdict"] for result in results} == {
        claim: page[claim] for claim in claims
    }
    for result in results:
        if example := result["counterexample"]:
            assert_is_counterexample(model, result["claim"], example["parameters"], example["state"])


@pytest.mark.parametrize("model", FORMS)
def test_the_page_has_the_expected_verdict_on_every_claim(model):
    assert {claim: verdict for claim, verdict, _ in rows(model)} == expected(model)


@pytest.mark.parametrize(
    ("model", "claim"), [(model, claim) for model in FALSE for claim in FALSE[model].split()]
)
def test_the_published_counterexamples(model, claim):
    assert_is_counterexample(model, claim, *published(model, claim))
