"""The loops over jobs, in the form that each kind of device gets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sweep._backend.lanewise import compiling_for
from sweep._numerics.loops import indices_of, running_count, solve_loop

RANDOM = np.random.default_rng(0)
MASKS = [RANDOM.random(37) < share for share in (0, 0.4, 1)]


@pytest.fixture(params=["cpu", "cuda"], autouse=True)
def platform(request):
    with jax.enable_x64(True), compiling_for(request.param):
        yield


def test_marked_rows_are_counted_and_listed():
    listed = jax.jit(lambda mask: (running_count(mask), *indices_of(mask)))
    for mask in MASKS:
        counts, rows, count = listed(mask)
        np.testing.assert_array_equal(counts, np.cumsum(mask))
        np.testing.assert_array_equal(rows, [*np.flatnonzero(mask), *[len(mask)] * (~mask).sum()])
        assert count == mask.sum()


def test_each_job_writes_only_its_own_rows_and_none_past_their_end():
    rounds, turns = RANDOM.integers(1, 6, 37), np.arange(3)

    def advance(jobs, turn):
        return turn + 1, turn + 1 >= jnp.asarray(rounds)[jobs], 10 * jobs + turn

    @jax.jit
    def solved(mask):
        return solve_loop(mask, 4, lambda jobs: 0 * jobs, advance, jnp.full((37, 3), -1), lambda *at: at)

    for mask in MASKS:
        written = mask[:, None] & (turns < rounds[:, None])
        np.testing.assert_array_equal(
            solved(mask), np.where(written, 10 * np.arange(37)[:, None] + turns, -1)
        )
