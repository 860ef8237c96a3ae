"""A function of one point, over NumPy arrays with a column per point."""

from collections.abc import Callable

import jax

from .kernel import Arrays, Kernel


class Columns(Kernel):
    def __init__(
        self,
        name: str,
        digest: str | None,
        function: Callable[..., Arrays],
        device: jax.Device | None = None,
        capacity: int = 8192,
    ) -> None:
        super().__init__(name, digest, jax.vmap(function, -1, -1), device, capacity, min(capacity, 64))
