"""A warm run's seconds, those outside compiled programs, and its pairs: `product_host_time.py FILE`."""

import json
import sys
import time
from unittest.mock import patch

import jax
from jax.stages import Compiled

import sweep


def main(experiment: str) -> None:
    inside, call = [], Compiled.__call__

    def timed(program: Compiled, *arguments: object) -> object:
        began = time.perf_counter()
        results = jax.block_until_ready(call(program, *arguments))
        inside.append(time.perf_counter() - began)
        return results

    sweep.run(experiment)
    with patch.object(Compiled, "__call__", timed):
        began = time.perf_counter()
        pairs = sweep.run(experiment).outcome.size
        seconds = time.perf_counter() - began
    print(json.dumps([seconds, seconds - sum(inside), pairs]))


if __name__ == "__main__":
    main(sys.argv[1])
