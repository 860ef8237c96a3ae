"""The matrices of Li and Muldowney's geometric method, by autodiff."""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ..._errors import InputError, as_names, require_known
from ..._model.model import Rates
from ..._model.record import Record, as_dict
from ..._numerics import linalg


def compound_matrix(
    rhs: Rates,
    y: Record | Mapping[str, ArrayLike],
    p: Record | Mapping[str, ArrayLike],
    *,
    states: Sequence[str] | None = None,
    weight: Callable[[Record, Record], ArrayLike | Sequence[ArrayLike]] | None = None,
) -> Float[Array, "pairs pairs"]:
    """The second additive compound J2 of the Jacobian of `rhs` at `y`, or Q = P' P^-1 + P J2 P^-1.

    Args:
        rhs: A model's `rhs`.
        y, p: A state and the parameters, as `sweep.for_all_states` passes them, or dicts.
        states: The variables, in order. One scalar state may be left out: it is then the total less the rest.
        weight: `lambda y, p:` giving the matrix P, or its diagonal. With it, the result is Q.

    Returns:
        The matrix. Its rows and columns run over the pairs of variables, in dictionary order.

    Examples:
        >>> import sweep
        >>> def rhs(t, y, p):
        ...     return {"a": -y.a, "b": -2 * y.b, "c": -p.k * y.c}
        >>> sweep.compound_matrix(rhs, {"a": 1, "b": 1, "c": 1}, {"k": 4}).diagonal().tolist()
        [-3.0, -5.0, -6.0]
    """
    y, p = _as_record("state", y), _as_record("parameter", p)
    flat, unravel = ravel_pytree(y)

    def rates(at: Float[Array, " n"]) -> Float[Array, " n"]:
        result = rhs(jnp.zeros((), flat.dtype), unravel(at), p)
        in_order = [result[name] for name in as_dict(y)] if isinstance(result, Mapping) else result
        return ravel_pytree(in_order)[0]

    kept, dropped = _rows(as_dict(y), states)
    jacobian = jax.jacfwd(rates)(flat)[kept]
    compound = _additive_compound(jacobian[:, kept] - jacobian[:, dropped].sum(axis=1, keepdims=True))
    if weight is None:
        return compound
    matrix, change = jax.jvp(
        lambda at: jnp.asarray(weight(unravel(at), p), flat.dtype), (flat,), (rates(flat),)
    )
    if matrix.shape == compound.shape[:1]:
        return jnp.diag(change / matrix) + matrix[:, None] * compound / matrix[None, :]
    if matrix.shape != compound.shape:
        raise InputError(
            f"`weight` must give a {compound.shape} matrix or its diagonal, not shape {matrix.shape}."
        )
    return linalg.solve(matrix.T, (change + matrix @ compound).T).T


def _as_record(kind: str, values: object) -> Record:
    if isinstance(values, Mapping):
        return Record(kind, values, (jnp.asarray(value, float) for value in values.values()))
    if not isinstance(values, Record):
        raise InputError(f"compound_matrix needs a dict with each {kind}'s value, not {values!r}.")
    return values


def _rows(parts: dict[str, Array], states: Sequence[str] | None) -> tuple[np.ndarray, np.ndarray]:
    names = tuple(parts) if states is None else as_names("states", states)
    require_known("state", names, parts)
    owners = np.repeat(list(parts), [jnp.size(part) for part in parts.values()])
    kept = np.concatenate([np.flatnonzero(owners == name) for name in names])
    dropped = np.setdiff1d(np.arange(len(owners)), kept)
    if len(dropped) > 1 or len(kept) < 2:
        raise InputError("`states` must keep at least two variables, and may leave out only one.")
    return kept, dropped


def _additive_compound(matrix: Float[Array, "n n"]) -> Float[Array, "pairs pairs"]:
    """Rows and columns run over the pairs (i, j) with i < j, in dictionary order."""
    first, second = np.transpose(list(combinations(range(len(matrix)), 2)))
    i, j, k, l = first[:, None], second[:, None], first[None, :], second[None, :]
    terms = [(i, k, j == l), (j, l, i == k), (i, l, j == k), (j, k, i == l)]
    a, b, c, d = (jnp.where(present, matrix[row, column], 0) for row, column, present in terms)
    return a + b - c - d
