"""A model's functions as SymPy expressions, in symbols named as its states and parameters."""

from collections.abc import Callable
from functools import cached_property

import jax.numpy as jnp
import sympy
from jaxtyping import Array

from ..._model.equations import Equations, Parts
from .translation import translated


class SymbolicModel:
    """An array-valued state has a symbol for each element. An array-valued parameter enters as numbers."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.states = [sympy.Symbol(label) for label in equations.labels]
        # A parameter may share its name with a state, and either with time.
        self.parameters = [_distinct(name, equations.labels) for name in equations.names]
        self.time = _distinct("t", [*equations.labels, *equations.names])

    @cached_property
    def rates(self) -> list[sympy.Expr]:
        return self._translated(self.equations.rates)

    @cached_property
    def new_infections(self) -> list[sympy.Expr]:
        return self._translated(lambda t, parts, values: self.equations.new_infections(parts, values, t))

    @cached_property
    def given_dfe(self) -> list[sympy.Expr]:
        return self._translated(lambda t, parts, values: self.equations.given_dfe(values))

    @cached_property
    def given_r0(self) -> sympy.Expr:
        return self._translated(lambda t, parts, values: self.equations.given_r0(values))[0]

    @cached_property
    def scales(self) -> list[sympy.Expr]:
        """On a simplex, the states over their scales sum to 1."""

        def scales(t: Array, parts: Parts, values: Parts) -> list[Array]:
            pairs = zip(self.equations.scales(values), parts, strict=True)
            return [jnp.broadcast_to(scale, part.shape) for scale, part in pairs]

        return self._translated(scales)

    def _translated(self, function: Callable[[Array, Parts, Parts], object]) -> list[sympy.Expr]:
        def of_scalars(t: Array, *scalars: Array) -> object:
            size = len(self.states)
            return function(t, self.equations.split(jnp.stack(scalars[:size])), scalars[size:])

        return translated(of_scalars, [self.time, *self.states, *self.parameters])


def _distinct(name: str, taken: list[str]) -> sympy.Symbol:
    return sympy.Dummy(name) if name in taken else sympy.Symbol(name)
