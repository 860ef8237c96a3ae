"""Score the engine against brute force on random models.

    python experiments/accuracy/generated.py 0-59 --answers FOLDER [--only-answers]

The brute-force answers are kept in the folder, a JSON file per seed, and are computed where they are missing.
The exit status is 1 if any point is wrong, or more than 0.5% are undecided.
"""

import argparse
import json
import math
import sys
from collections import Counter
from importlib import import_module
from pathlib import Path
from typing import Any

import sweep
from sweep._spec.labels import Regime

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
generate, brute_force = import_module("random_models").generate, import_module("brute_force").brute_force

Row = dict[str, Any]


def answers(seed: int, folder: Path | None) -> list[Row]:
    """Per point: its parameters, and brute force's `answer` or its `doubt`."""
    case = generate(seed)
    points = [
        dict(zip(case.points, map(float, row), strict=True))
        for row in zip(*case.points.values(), strict=True)
    ]
    file = folder / f"{seed}.json" if folder else None
    if file and file.exists():
        rows: list[Row] = json.loads(file.read_text())
        if [row["point"] for row in rows] == points:
            return rows
    rows = []
    for point in points:
        answer, doubt = brute_force(case.model, point, case.slow_rate)
        rows.append({"point": point, "answer": answer, "doubt": doubt})
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        partial = file.with_suffix(".partial")
        partial.write_text(json.dumps(rows, indent=1))
        partial.replace(file)
    return rows


def score(seed: int, rows: list[Row]) -> tuple[Counter[str], list[str]]:
    """The counts of points, wrong ones and undecided ones, and a line on each that is not right."""
    case, known = generate(seed), [at for at, row in enumerate(rows) if row["answer"]]
    counts, details = Counter(points=len(known)), []
    try:
        result = sweep.run(sweep.Experiment(case.model, table=case.points))
    except sweep.InputError as error:
        return counts + Counter(undecided=len(known)), [f"refused: {error}"]
    for at in known:
        want, regime = rows[at]["answer"], Regime(int(result.regime[at]))
        count, prevalence = float(result.n_endemic[at]), float(result.prevalence[at])
        same = regime.name == want["regime"] and count == want["n_endemic"]
        if not (same and math.isclose(prevalence, want["prevalence"], rel_tol=want["rtol"])):
            verdict = "undecided" if regime in (Regime.undecided, Regime.failed) else "wrong"
            counts[verdict] += 1
            details.append(
                f"{verdict} at {rows[at]['point']}: {regime.name}, {count:g} endemic, "
                f"prevalence {prevalence:.6g}; "
                f"brute force has {want['regime']}, {want['n_endemic']}, {want['prevalence']:.6g}"
            )
    return counts, details


def _seeds(text: str) -> range:
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def _summary(counts: Counter[str]) -> str:
    return f"{counts['points']} points, {counts['wrong']} wrong, {counts['undecided']} undecided"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("seeds", nargs="+", type=_seeds, help="seeds, or ranges such as 0-59")
    parser.add_argument("--answers", type=Path, metavar="FOLDER", help="where to keep brute force's answers")
    parser.add_argument("--only-answers", action="store_true", help="do not run the engine")
    arguments = parser.parse_args()
    total: Counter[str] = Counter()
    for seed in (seed for seeds in arguments.seeds for seed in seeds):
        rows, title = answers(seed, arguments.answers), f"{seed} {generate(seed).description}"
        if arguments.only_answers:
            found = [
                f"{a['regime']}/{a['n_endemic']}" if (a := row["answer"]) else row["doubt"] for row in rows
            ]
            print(f"{title}: {', '.join(found)}", flush=True)
            continue
        counts, details = score(seed, rows)
        total += counts
        print(f"{title}: {_summary(counts)}", *details, sep="\n    ", flush=True)
    if not arguments.only_answers:
        print(_summary(total))
    return int(total["wrong"] > 0 or total["undecided"] > 0.005 * total["points"])


if __name__ == "__main__":
    sys.exit(main())
