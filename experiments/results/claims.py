"""Rebuild results/claims.md: `python experiments/results/claims.py`."""

import sys
import textwrap
import time
from pathlib import Path

from sweep._analyses.check.checker import Checker
from sweep._analyses.check.report import Verdict, listing, percent
from sweep._readers.loading import load_model

PAGE = Path(__file__).parents[2] / "results" / "claims.md"
MODELS = (
    "white_comiskey",
    "light_heavy",
    "heroin_education",
    "education_light_hard",
    "prison_counselling",
    "information",
    "information_treatment",
)
# Claims that a limit cycle would break, in the models whose cycles need rates more than four decades apart.
ON_CYCLES = {"education_light_hard": ("thm-3.3b",), "prison_counselling": ("thm-4.1b", "thm-5.4")}

Verdicts = dict[str, dict[str, Verdict]]

INTRODUCTION = """\
# The papers' claims, checked

Built by `python experiments/results/claims.py`. Each parameter is log-uniform on [0.001, 10], and shares
describe that distribution only. These are numerical findings that nobody has peer reviewed. `refuted` comes
with a point that you can replay. `supported` is not a proof. See [the checker's manual](../docs/claims.md).
"""

NOTES = """\
## How the claims were read

- Ids follow the papers' numbering. `ours-` marks this project's conditions. `K` is the total rate at which
  users (light users, where there are two kinds) leave their compartment.
- "Globally stable" and "every orbit" leave out starts with no users, who stay drug-free for ever.
- "Just above R0 = 1" is R0 = 1.000001. The contact rate is solved for, so it may leave its range.
- The two lemmas on 6 x 6 matrices count as refuted only where Q has an eigenvalue with positive real part, so
  that no norm would do. Lemma 3.1 of Memarbashi and Sorouri counts as refuted only where both the printed
  norm and the variant in its proof grow.
- The models are the papers' systems with misprints mended. Battista's reduced system (16)-(19) is not used.
- Not listed: steps of proofs that say nothing about the dynamics (reductions, Jacobian entries, eigenvectors,
  minimising surfaces), and Fig. 4b of Memarbashi and Sorouri, whose caption omits two values.
- A verdict marked "wide" comes from the model's `_wide` experiment, where parameters span [1e-5, 100]. The
  typical ranges gave no counterexample.
"""


def check_model(name: str) -> dict[str, Verdict]:
    began = time.monotonic()
    verdicts = {verdict.claim.name: verdict for verdict in Checker(name)}
    print(f"{name}: {time.monotonic() - began:.0f} s", file=sys.stderr)
    return verdicts


def check_wide(name: str, verdicts: dict[str, Verdict]) -> dict[str, Verdict]:
    """The claims that fall only on wider ranges."""
    standing = [claim for claim in ON_CYCLES.get(name, ()) if verdicts[claim].verdict != "refuted"]
    if not standing:
        return {}
    return {v.claim.name: v for v in Checker(f"{name}_wide", standing) if v.verdict == "refuted"}


def findings(verdicts: Verdicts) -> list[str]:
    """The prose rests on the verdicts, so a changed verdict stops the build."""

    def having(verdict: str, model: str, *names: str) -> Verdict:
        for name in names:
            if verdicts[model][name].verdict != verdict:
                sys.exit(f"{model} {name} is now {verdicts[model][name].verdict}. Rewrite the findings.")
        return verdicts[model][names[0]]

    def fails(model: str, *names: str) -> str:
        return percent(having("refuted", model, *names).failing)

    def covers(model: str, *names: str) -> str:
        return percent(having("supported", model, *names).coverage)

    white, light, heroin, education, prison, information, treatment = MODELS
    for model in MODELS:
        having("supported", model, "ours-backward")
    for model, *names in (
        (heroin, "thm-4.1", "lemma-4.1"),
        (prison, "thm-5.4", "lemma-5.2", "eq-3.2", "case-3"),
        (education, "eq-3.4", "fig-1"),
        (information, "eq-2.5"),
        (treatment, "lemma-3.1", "eq-3.6"),
    ):
        having("refuted", model, *names)
    having("unmet", heroin, "thm-4.2.2", "thm-4.2.3")
    having("unmet", education, "lemma-4.3", "thm-4.5")
    return [
        f"""**None of the four printed criteria for a backward bifurcation is right.** Among points that meet
        the hypothesis, the bifurcation is forward at {fails(heroin, "thm-3.2a")} in `{heroin}` (Theorem 3.2,
        whose inequality is reversed), {fails(education, "thm-3.3a")} in `{education}` (Theorem 3.3) and
        {fails(prison, "thm-4.1a")} in `{prison}` (Theorem 4.1). Inequality (3.9) of `{treatment}` misjudges
        {fails(treatment, "eq-3.9")} of all points. Use each model's `ours-backward`, which is tested both
        ways.""",
        f"""**The Lyapunov conditions for a globally stable DFE stand.** They certify
        {covers(heroin, "prop-4.1")} of the drug-free points in `{heroin}`,
        {covers(education, "lemma-4.1")} in `{education}`, {covers(prison, "lemma-5.1")} in `{prison}` and
        {covers(information, "lemma-2.1")} in `{information}`. For the first three, `ours-dfe` certifies
        {covers(heroin, "ours-dfe")}, {covers(education, "ours-dfe")} and {covers(prison, "ours-dfe")}.""",
        f"""**The compound-matrix theorems say little about endemic states.** No point with R0 > 1 was found
        to meet condition (4) of `{heroin}`, and no point at all to meet Lemma 4.3 of `{education}`. The other
        three contraction lemmas are refuted. The theorems built on two of them survive sampling, and certify
        {covers(prison, "thm-5.5.2")} (`{prison}`) and {covers(treatment, "thm-3.3.2")} (`{treatment}`) of the
        points with a globally stable endemic state.""",
        f"""**Not every orbit converges.** Theorem 4.1 of `{heroin}` and Theorem 5.4 of `{prison}` are printed
        with no hypothesis, and both models have stable limit cycles. The authors probably meant the
        preceding lemma's inequalities to apply.""",
        f"""**Four printed equations for the endemic state have wrong coefficients:** (3.4) of `{education}`,
        (3.2) of `{prison}`, (2.5) of `{information}` and (3.6) of `{treatment}`. Case I3 promises three
        endemic states, and is wrong at {fails(prison, "case-I3")} of its points in `{prison}` and
        {fails(treatment, "case-I3")} in `{treatment}`.""",
        f"""**Battista's models are richer than the paper says.** `{white}` has three steady states at
        {fails(white, "sec-2.3")} of points. In `{light}`, `mu + delta3 > eta` does not decide the DFE's
        stability: the DFE is unstable at {fails(light, "sec-3.2.1", "eq-20")} of the points that meet it.""",
    ]


def section(name: str, verdicts: dict[str, Verdict], wide: dict[str, Verdict]) -> str:
    lines = [f"## {name}", "", f"{load_model(name).source}.", ""]
    lines += ["| claim | statement | verdict | tested | undecided | coverage |", "|---|---|---|--:|--:|--:|"]
    for claim, v in verdicts.items():
        verdict = v.verdict + (" (wide)" if claim in wide else "")
        cells = (
            f"`{claim}`",
            v.claim.description,
            verdict,
            f"{v.tested:,}",
            f"{v.undecided:,}",
            percent(v.coverage),
        )
        lines.append(f"| {' | '.join(cells)} |")
    lines += ["", "Counterexamples:", "", "```sh"]
    for claim, v in verdicts.items():
        if example := v.counterexample:
            notes = {"found": listing(example["found"]), "at the state": listing(example["state"] or {})}
            said = [f"{key} {text}" for key, text in notes.items() if text]
            said += ["the converse fails"] * example["converse"]
            lines += [f"# {claim}: {'; '.join(said) or 'the inequalities fail'}", str(example["replay"])]
    return "\n".join([*lines, "```", ""])


def main() -> None:
    typical = {name: check_model(name) for name in MODELS}
    wide = {name: check_wide(name, typical[name]) for name in MODELS}
    verdicts = {name: typical[name] | wide[name] for name in MODELS}
    items = [
        textwrap.fill(" ".join(text.split()), 110, initial_indent=f"{at}. ", subsequent_indent="   ")
        for at, text in enumerate(findings(verdicts), start=1)
    ]
    sections = [section(name, verdicts[name], wide[name]) for name in MODELS]
    PAGE.parent.mkdir(exist_ok=True)
    PAGE.write_text("\n".join([INTRODUCTION, "## Main findings\n", *items, "", *sections, NOTES]))


if __name__ == "__main__":
    main()
