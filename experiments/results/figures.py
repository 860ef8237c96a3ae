"""Rebuild results/README.md and every figure it lists: `python experiments/results/figures.py`."""

import matplotlib
import papers
import planes
import policy
from pages import RESULTS

OPENING = """\
# Results

`make results` rebuilds this folder. `python experiments/results/figures.py` rebuilds this page, with its
numbers and figures. [claims.md](claims.md) has the verdict on each of the papers' theorems."""


def main() -> None:
    matplotlib.use("agg")
    sections = [OPENING, planes.section(), papers.section(), policy.section()]
    (RESULTS / "README.md").write_text("\n\n".join(sections) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
