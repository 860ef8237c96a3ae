"""A fixed block of lanes that take new jobs as they finish, so that none waits for the slowest."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .fusion import keep


def refilled(
    count: Any,
    width: int,
    fresh: Callable[[Any], Any],
    advance: Callable[..., tuple[Any, Any, Any]],
    results: Any,
) -> Any:
    """Run jobs 0 to `count` - 1.

    `fresh(job)` gives lanes that begin those jobs. `advance(job, lanes, results)` works for a round and
    returns the lanes, whether each is done, and the results. Idle lanes have `job == count`, so the
    jobs' arrays need one spare entry.
    """

    def one_round(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        waiting, job, done, lanes, results = carry
        rank = keep(jnp.cumsum(done, dtype=jnp.int32))
        job = keep(jnp.where(done, jnp.minimum(waiting + rank - 1, count), job))
        lanes = keep(jax.tree.map(lambda new, old: jnp.where(done, new, old), fresh(job), lanes))
        lanes, done, results = advance(job, lanes, results)
        return jnp.minimum(waiting + rank[-1], count), job, done | (job == count), lanes, results

    job = jnp.zeros(width, jnp.int32)
    start = (jnp.int32(0), job, job == 0, fresh(job), results)
    return lax.while_loop(lambda carry: (carry[0] < count) | ~carry[2].all(), one_round, start)[-1]


def rows_at(table: Any, job: Any) -> Any:
    """A row of the table per lane, with lanes last."""
    return keep(table.at[job].get(mode="promise_in_bounds").T)
