"""What one hard point adds to many easy ones, in a warm process: `product_hard_point.py EASY_POINTS`."""

import json
import sys
import timeit

import numpy as np

import sweep

NAMES = ("mu", "beta", "nu", "alpha_s", "alpha_l", "k", "d", "delta1", "delta2")
EASY = (0.25, 0.75, 0.125, 0.5, 0.5, 1.2, 0.5, 0.25, 0.5)
HARD = {
    "a limit cycle": (0.005, 5, 2, 0.003, 0.01, 0.002, 0.001, 2, 20),
    "R0 = 1, eigenvalues below 1e-6": (0.01, 0.02, 0.005, 1e-5, 1e-5, 0.01, 1e-5, 0.005, 0.064),
}


def seconds(points: np.ndarray) -> float:
    experiment = sweep.Experiment("information_treatment", table=dict(zip(NAMES, points.T, strict=True)))
    return min(timeit.repeat(lambda: sweep.run(experiment), number=1, repeat=4))


def measure(count: int) -> dict[str, list[float]]:
    easy = np.multiply(EASY, np.random.default_rng(0).uniform(0.98, 1.02, (count, len(NAMES))))
    without = seconds(easy)
    return {
        name: [without, seconds(np.array([point])), seconds(np.insert(easy, count // 2, point, axis=0))]
        for name, point in HARD.items()
    }


if __name__ == "__main__":
    print(json.dumps(measure(int(sys.argv[1]))))
