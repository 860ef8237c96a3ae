"""What `sweep.verify` returns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

from ..._batch.progress import counted

ReportedValue = str | float | None

# Points listed in the text under each heading.
_SHOWN = 10


@dataclass(frozen=True)
class Finding:
    """A stored value that the recomputed one does not confirm.

    Attributes:
        parameters: The point, by the parameters that vary.
        start: The trajectory's first state, or None for a variable of the whole point.
        variable: The store's name for it.
        stored, recomputed: The two answers, with codes as their names.
        doubt: Why the recomputed answer may be the wrong one. None in a disagreement.
    """

    parameters: dict[str, float]
    start: dict[str, float] | None
    variable: str
    stored: ReportedValue
    recomputed: ReportedValue
    doubt: str | None = None

    def as_dict(self) -> dict[str, object]:
        answers = {"stored": self.stored, "recomputed": self.recomputed}
        return {"parameters": self.parameters, "start": self.start, "variable": self.variable} | {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in answers.items()
        }

    def __str__(self) -> str:
        start = f" from {_listed(self.start)}" if self.start else ""
        other = f"but {self.doubt}" if self.doubt else f"recomputed {_text(self.recomputed)}"
        return f"{self.variable}{start}: stored {_text(self.stored)}, {other}"


@dataclass(frozen=True, repr=False)
class Verification:
    """The result of `sweep.verify`. It is true if nothing disagrees.

    Attributes:
        checked: The number of points recomputed.
        decided: The number of points that the store gives a regime or an output.
        disagreements: The stored values that were found to be wrong.
        unsettled: Those that could be neither confirmed nor refuted.
    """

    checked: int
    decided: int
    disagreements: list[Finding]
    unsettled: list[Finding]

    def __bool__(self) -> bool:
        return not self.disagreements

    def as_dict(self) -> dict[str, object]:
        return {"checked": self.checked, "disagreements": [found.as_dict() for found in self.disagreements]}

    def __repr__(self) -> str:
        wrong, doubtful = (len(_by_point(findings)) for findings in (self.disagreements, self.unsettled))
        verdict = f"{wrong:,} {'disagrees' if wrong == 1 else 'disagree'}" if wrong else "none disagrees"
        rest = f", and {doubtful:,} could not be settled" if doubtful else ""
        summary = f"Recomputed {self.checked:,} of {counted(self.decided, 'decided point')}: {verdict}{rest}."
        return "\n".join(
            [
                *_section("Disagreements", self.disagreements),
                *_section("Not settled", self.unsettled),
                summary,
            ]
        )


def _by_point(findings: Sequence[Finding]) -> list[list[Finding]]:
    return [list(group) for _, group in groupby(findings, lambda found: found.parameters)]


def _section(heading: str, findings: Sequence[Finding]) -> list[str]:
    points = _by_point(findings)
    lines = [f"{heading}:"] if points else []
    for group in points[:_SHOWN]:
        lines += [
            f"  at {_listed(group[0].parameters) or 'the only point'}",
            *(f"    {found}" for found in group),
        ]
    return lines + [f"  and at {len(points) - _SHOWN:,} more"] * (len(points) > _SHOWN)


def _listed(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name}={value:.6g}" for name, value in values.items())


def _text(value: ReportedValue) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
