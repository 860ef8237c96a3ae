"""How nearly true a condition is, read off its traced program, so that a search has a slope to follow.

A comparison's margin is the log of the ratio of its sides, positive if it is true. `&`, `|` and `~` combine
margins, and any other truth value counts as 1 or -1.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun
from jaxtyping import Array

from ..._backend.jaxprs import Atom

_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_CONNECTIVES = ("and", "or", "not", "reduce_and", "reduce_or", "convert_element_type", "reshape")
_TINY = 1e-300


def with_margin(program: ClosedJaxpr, inputs: Sequence[Array]) -> list[Array]:
    """The program's outputs, with the first, a truth value, replaced by its margin."""
    jaxpr = program.jaxpr
    logic = {eqn.outvars[0]: eqn for eqn in jaxpr.eqns if eqn.primitive.name in _COMPARISONS + _CONNECTIVES}
    operands = [atom for eqn in logic.values() for atom in eqn.invars]
    exposed = [*jaxpr.outvars, *(atom for atom in operands if not isinstance(atom, Literal))]
    opened = jaxpr.replace(outvars=exposed, debug_info=jaxpr.debug_info._replace(result_paths=None))
    results = jaxpr_as_fun(ClosedJaxpr(opened, program.consts))(*inputs)
    values = {id(atom): value for atom, value in zip(exposed, results, strict=True)}
    margins: dict[int, Array] = {}

    def value(atom: Atom) -> Array:
        return jnp.asarray(atom.val if isinstance(atom, Literal) else values[id(atom)])

    def margin(atom: Atom) -> Array:
        return margins[id(atom)] if id(atom) in margins else jnp.where(value(atom), 1.0, -1.0)

    for result, eqn in logic.items():
        name, dtype = eqn.primitive.name, value(eqn.invars[0]).dtype
        if name in _COMPARISONS and jnp.issubdtype(dtype, jnp.floating):
            margins[id(result)] = _compared(name, *map(value, eqn.invars))
        elif name in _CONNECTIVES and dtype == jnp.bool_:
            joined = _connected(name, list(map(margin, eqn.invars)), eqn.params.get("axes"))
            margins[id(result)] = joined.reshape(result.aval.shape)
    size = jnp.clip(jnp.nan_to_num(abs(margin(jaxpr.outvars[0])), nan=1.0), _TINY, 1e3)
    return [jnp.where(results[0], size, -size), *results[1 : len(jaxpr.outvars)]]


def _compared(name: str, left: Array, right: Array) -> Array:
    distance = abs(left - right)
    # Sides that differ in sign have no ratio. They count as far apart, but the distance still gives a slope.
    apart = 10 + jnp.clip(jnp.log(distance), -36, 36) / 4
    ratio = jnp.log1p(distance / jnp.minimum(abs(left), abs(right)))
    gap = jnp.sign(left - right) * jnp.where(jnp.sign(left) * jnp.sign(right) > 0, ratio, apart)
    if name in ("eq", "ne"):
        equal = jnp.where(left == right, 1.0, -abs(gap))
        return jnp.nan_to_num(equal if name == "eq" else -equal, nan=-1.0 if name == "eq" else 1.0)
    return jnp.nan_to_num(gap if name in ("gt", "ge") else -gap, nan=-1.0)


def _connected(name: str, margins: list[Array], axes: Sequence[int] | None) -> Array:
    if name in ("convert_element_type", "reshape"):
        return margins[0]
    if name == "not":
        return -margins[0]
    if name.startswith("reduce"):
        return (jnp.min if name == "reduce_and" else jnp.max)(margins[0], axis=axes)
    first, second = margins
    if name == "or":
        return jnp.maximum(first, second)
    # Where both fail, mending either is progress.
    return jnp.where((first < 0) & (second < 0), first + second, jnp.minimum(first, second))
