"""Rebuild results/README.md and every figure it lists: `python experiments/results/figures.py`."""

import argparse
from pathlib import Path

import campaign
import matplotlib
import papers
import planes
import policy
import seasons
from pages import RESULTS, Build

OPENING = """\
# Results

`make results` rebuilds this folder. `python experiments/results/figures.py` rebuilds this page, with its
numbers and figures. [claims.md](claims.md) has the verdict on each of the papers' theorems, and
[proofs.md](proofs.md) what can be proved where they are silent."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draft", type=Path, metavar="FOLDER", help="build there instead, on coarse grids")
    draft = parser.parse_args().draft
    build = Build(draft, most_points=16) if draft else Build(RESULTS)
    matplotlib.use("agg")
    sections = [
        OPENING,
        planes.section(build),
        papers.section(build),
        policy.section(build),
        campaign.section(build),
        seasons.section(build),
    ]
    (build.folder / "README.md").write_text("\n\n".join(sections) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
