"""Verdicts, as data and as text."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypedDict

from ..._model.claim import Claim

_MEANINGS = {
    "refuted": "a counterexample was found and confirmed",
    "supported": "no counterexample among the points tested, which is not a proof",
    "unmet": "no point was found that meets the hypothesis",
    "inconclusive": "no point was decided, or a candidate could be neither confirmed nor dismissed",
}


class Refutation(TypedDict):
    parameters: dict[str, object]
    found: dict[str, object]
    state: dict[str, float] | None
    converse: bool
    replay: str | None


class Checked(TypedDict):
    claim: str
    verdict: str
    tested: int
    coverage: float | None
    counterexample: Refutation | None


@dataclass(frozen=True)
class Verdict:
    claim: Claim
    verdict: str
    tested: int
    # Points left out, because the engine could not tell what the claim needed to know.
    undecided: int
    # Shares of the unbiased sample: of the points where the conclusion is true, those that meet the
    # hypothesis; and of those where the claim says something, those where it is wrong.
    coverage: float | None
    failing: float | None
    counterexample: Refutation | None

    def as_dict(self) -> Checked:
        return Checked(
            claim=self.claim.name,
            verdict=self.verdict,
            tested=self.tested,
            coverage=self.coverage,
            counterexample=self.counterexample,
        )


def as_text(verdicts: Sequence[Verdict]) -> str:
    refutations = [_refutation(v.claim, v.counterexample) for v in verdicts if v.counterexample]
    key = [
        f"{word}: {meaning}."
        for word, meaning in _MEANINGS.items()
        if any(v.verdict == word for v in verdicts)
    ]
    key.append(
        "coverage: of the sampled points where the conclusion is true, the share that meet the hypothesis."
    )
    return "\n\n".join([_table(verdicts), *refutations, "\n".join(key)])


def percent(share: float | None) -> str:
    if share is None:
        return "-"
    return "<0.1%" if 0 < share < 0.001 else ">99.9%" if 0.999 < share < 1 else f"{share:.1%}"


def listing(values: Mapping[str, object]) -> str:
    return ", ".join(f"{name}={_brief(value)}" for name, value in values.items())


def _brief(value: object) -> str:
    if isinstance(value, Mapping):
        return f"({listing(value)})"
    return f"{value:.7g}" if isinstance(value, float) else str(value)


def _table(verdicts: Sequence[Verdict]) -> str:
    rows = [("claim", "verdict", "tested", "undecided", "coverage", "statement")]
    rows += [
        (
            v.claim.name,
            v.verdict,
            f"{v.tested:,}",
            f"{v.undecided:,}",
            percent(v.coverage),
            v.claim.description,
        )
        for v in verdicts
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(row, "<<>>><", widths, strict=True)
        ).rstrip()
        for row in rows
    )


def _refutation(claim: Claim, example: Refutation) -> str:
    how = "the conclusion holds without the hypothesis" if example["converse"] else "the conclusion fails"
    details = {
        "at": listing(example["parameters"]),
        "state": listing(example["state"] or {}),
        "found": listing(example["found"]),
        "replay": example["replay"],
    }
    return "\n".join(
        [f"{claim.name}: {how}", *(f"  {key:<7}{text}" for key, text in details.items() if text)]
    )
