"""A warm run's seconds outside compiled programs, and its pairs: `product_host_time.py FILE`.

The host does what it would for an A100: blocks of its sizes, and every array of its programs made and read.
"""

import json
import os
import sys
import time
from dataclasses import replace
from unittest.mock import patch

import jax
from jax.stages import Compiled

import sweep
from sweep._backend.sizes import Sizes, gpu_sizes
from sweep._backend.xla import lanes
from sweep._batch import workers
from sweep._system import compiled

A100_BYTES, A100_PAIRS = 80 * 2**30, 2**22


def sizes(_: jax.Device, states: int, halvings: int) -> Sizes:
    """The host never sees the lanes, and a CPU would take minutes over so many."""
    return replace(gpu_sizes(A100_BYTES, states, halvings), tile=1024, lanes=1024, few_lanes=32)


def main(experiment: str) -> None:
    inside, call = [], Compiled.__call__

    def timed(program: Compiled, *arguments: object) -> object:
        began = time.perf_counter()
        results = jax.block_until_ready(call(program, *arguments))
        inside.append(time.perf_counter() - began)
        return results

    os.environ["SWEEP_BACKEND"] = "gpu"
    with (
        patch.object(compiled, "sizes_for", sizes),
        # Written out as scalars, they would ask the same of the host, and take a CPU minutes to compile.
        patch.object(lanes, "_MOST_OPERATIONS", 0),
        patch.object(workers, "pairs_at_once", lambda _: A100_PAIRS),
        patch.object(workers, "_SECONDS_AT_ONCE", 1e9),
    ):
        sweep.run(experiment)
        with patch.object(Compiled, "__call__", timed):
            began = time.perf_counter()
            pairs = sweep.run(experiment).outcome.size
            seconds = time.perf_counter() - began
    print(json.dumps([seconds - sum(inside), pairs]))


if __name__ == "__main__":
    main(sys.argv[1])
