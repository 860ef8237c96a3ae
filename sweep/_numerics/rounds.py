"""A fixed number of steps on every lane."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from .lanewise import lanewise

Fixed = TypeVar("Fixed")
Carry = TypeVar("Carry")


def stepped(
    times: int, step: Callable[[Fixed, Carry], Carry], small: bool, fixed: Fixed, carry: Carry
) -> Carry:
    """`step` is for one lane, whose arrays are numbers or vectors. `times` is even.

    A kernel cannot write over what it reads, so a loop of one kernel copies each array back, and XLA hands
    so many copies to its thread pool. Two kernels a turn need no copy.
    """
    if not small:
        return lax.fori_loop(0, times, lambda _, carry: jax.vmap(step)(fixed, carry), carry)
    both = fixed, carry

    def apart(tree: PyTree, axis: int) -> PyTree:
        return jax.tree.map(lambda x: list(jnp.unstack(x, axis=axis)) if x.ndim > axis else x, tree)

    def together(like: PyTree, tree: PyTree, axis: int) -> PyTree:
        return jax.tree.map(lambda old, x: x if old.ndim == 1 else _stacked(x, old, axis), like, tree)

    once = jax.jit(lanewise(lambda *scalars: apart(step(*together(both, scalars, 0)), 0)))
    constants, start = lax.optimization_barrier(apart(both, 1))

    def twice(_: int, scalars: PyTree) -> PyTree:
        return once(constants, lax.optimization_barrier(once(constants, scalars)))

    return together(carry, lax.fori_loop(0, times // 2, twice, start), 1)


def _stacked(scalars: list[jax.Array], like: jax.Array, axis: int) -> jax.Array:
    return jnp.stack(scalars, axis) if scalars else jnp.zeros(like.shape[1 - axis :], like.dtype)
