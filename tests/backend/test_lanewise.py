"""`lanewise` against `jax.vmap`, on what users' models and the engine are made of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from sweep._backend.lanewise import compiling_for, lanewise

MATRIX = np.arange(16.0).reshape(4, 4) % 3


def halvings(x):
    return lax.while_loop(lambda carry: carry[1].max() > 0.1, lambda c: (c[0] + 1, c[1] / 2), (0, x))


FUNCTIONS = {
    "products": lambda x: (MATRIX @ x, jnp.einsum("i,ij,j", x, MATRIX, x), jnp.outer(x, x).T[1:, ::2]),
    "moves": lambda x: (jnp.roll(x, 1), x[np.array([3, 0])], x.at[2].set(7).at[1:].add(x[0]), jnp.pad(x, 1)),
    "kinks": lambda x: (jnp.where(x > 0.5, x**1.5, -x), jnp.clip(x, 0.2, 0.7), jnp.cumsum(x), x.prod()),
    "a written zero": lambda x: 1 + 0 * jnp.sqrt(x - 0.5),
    "branches": lambda x: lax.cond(x[0] > 0.5, jnp.sin, jax.nn.softplus, x),
    "loops of uneven length": halvings,
    "left to vmap": lambda x: (jnp.sort(x), x[jnp.argmax(x)], jnp.interp(x[0], MATRIX[0].cumsum(), x)),
}


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_gives_what_vmap_gives(name, platform):
    lanes = np.random.default_rng(0).random((37, 4))
    with jax.enable_x64(True), compiling_for(platform):
        found, expected = (jax.jit(mapped(FUNCTIONS[name]))(lanes) for mapped in (lanewise, jax.vmap))
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-14)


def test_a_long_kernel_gives_the_same_in_parts(monkeypatch):
    for name, value in {"_LONG_KERNEL": 10, "_PART": 7, "HAS_OLDER_EMITTERS": False}.items():
        monkeypatch.setattr(f"sweep._backend.lanewise.{name}", value)
    lanes, function = np.random.default_rng(0).random((37, 4)), lambda x: jnp.sin(MATRIX @ x) * x.prod()
    with jax.enable_x64(True), compiling_for("cpu"):
        lowered = jax.jit(lanewise(function)).lower(lanes)
        assert lowered.as_text().count("stablehlo.reduce") > 2
        np.testing.assert_allclose(lowered.compile()(lanes), jax.vmap(function)(lanes), rtol=1e-14)
