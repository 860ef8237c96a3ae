"""Score the engine on the published models of tests/published.

    python experiments/accuracy/published.py [NAME ...]

The exit status is 1 if any point is wrong, or more than 0.5% are undecided.
"""

import argparse
import sys
from collections import Counter
from importlib import import_module

# Importing this also puts tests/ on the path.
from generated import each_point, exit_status, score, summary

published = import_module("published")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(published.NAMES)}; by default all")
    total: Counter[str] = Counter()
    for name in parser.parse_args().names or published.NAMES:
        case = published.load(name)
        rows = [{"point": point, "answer": case.exact(**point)} for point in each_point(case.points)]
        counts, details = score(case.model, rows)
        total += counts
        print(f"{name}: {summary(counts)}", *details, sep="\n    ", flush=True)
    print(summary(total))
    return exit_status(total)


if __name__ == "__main__":
    sys.exit(main())
