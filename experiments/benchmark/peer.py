"""Time one peer, and print the figures of its best settings: `peer.py MODULE FOLDER SECONDS`.

A peer's module has `variants(problem)`, which yields a name and a `Solve` for each setting worth trying.
"""

import dataclasses
import json
import sys
import time
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np
from problem import Problem, Solve
from processes import REPEATS

# Settings whose shares of right answers are this close count as equally accurate.
ACCURACY_SLACK = 0.01
TRIAL_PAIRS = 256


class Trial(NamedTuple):
    setting: str
    solve: Solve
    start_up: float
    right: float
    rate: float


def pairs_per_second(solve: Solve, problem: Problem, seconds: float) -> float:
    """Over as much of the timed sample as fits in the time, in whole batches."""
    done, spent, size = 0, 0.0, max(256, getattr(solve, "batch", 0))
    while spent < seconds:
        p, y = (array.take(np.arange(done, done + size), axis=0, mode="wrap") for array in problem.timed)
        began = time.perf_counter()
        solve(p, y)
        took = time.perf_counter() - began
        done, spent, size = done + size, spent + took, size * (2 if took < seconds / 8 else 1)
    return done / spent


def measure(name: str, problem: Problem, seconds: float) -> list[dict[str, object]]:
    """Its fastest setting, and a slower one too if that is more often right."""
    began = time.perf_counter()
    module = import_module(name)
    importing, trials = time.perf_counter() - began, []
    p, y = (array[:TRIAL_PAIRS] for array in problem.judged)
    few = dataclasses.replace(problem, reference=problem.reference[:TRIAL_PAIRS])
    began = time.perf_counter()
    for setting, solve in module.variants(problem):
        solve(p[:1], y[:1])
        start_up = importing + time.perf_counter() - began
        right, rate = few.judge_states(solve(p, y))[0], pairs_per_second(solve, problem, seconds / 4)
        trials.append(Trial(setting, solve, start_up, right, rate))
        began = time.perf_counter()
    enough = max(trial.right for trial in trials) - ACCURACY_SLACK
    fastest = sorted(trials, key=lambda trial: -trial.rate)
    careful = next(trial for trial in fastest if trial.right >= enough)
    chosen = [fastest[0]] if careful is fastest[0] else [fastest[0], careful]
    return [figures(trial, problem, seconds) | {"gpus": getattr(module, "GPUS", 0)} for trial in chosen]


def figures(trial: Trial, problem: Problem, seconds: float) -> dict[str, object]:
    right, undecided = problem.judge_states(trial.solve(*problem.judged))
    return {
        "setting": trial.setting,
        "start_up": trial.start_up,
        "right": right,
        "undecided": undecided,
        "rate": max(pairs_per_second(trial.solve, problem, seconds) for _ in range(REPEATS)),
    }


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], Problem.load(Path(sys.argv[2])), float(sys.argv[3]))))
