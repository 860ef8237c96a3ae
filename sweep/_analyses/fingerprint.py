"""A model's fingerprint, by which a store knows that the equations have changed since it was begun."""

import json
from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import __version__
from .._backend.columns import Columns
from .._batch.devices import host_device
from .._batch.header import changed_functions
from .._batch.job import Fingerprint
from .._model.equations import Equations

_POINTS = 8
_GOLDEN = (5**0.5 - 1) / 2


def fingerprint_of(equations: Equations) -> Fingerprint:
    # Not from a random generator, whose stream a later NumPy may change. Part of the store's format.
    count = len(equations.names) + len(equations.labels)
    spread = 0.05 + 0.9 * ((np.arange(1, count * _POINTS + 1) ** 2 * _GOLDEN) % 1).reshape(count, _POINTS)
    results = Columns("fingerprint", equations.digest, partial(_sample, equations), host_device(), _POINTS)(
        spread
    )
    samples = {name: np.ravel(values).tolist() for name, values in results.items()}
    return Fingerprint(
        {"equations": equations.stored_digest}, f"sweep {__version__}, jax {jax.__version__}", samples
    )


def changed_since(attributes: Mapping[str, str], equations: Equations) -> list[str]:
    """The functions whose values differ from those of the model behind a store with these attributes."""
    if "fingerprint" not in attributes:
        return []
    return changed_functions(Fingerprint(**json.loads(attributes["fingerprint"])), fingerprint_of(equations))


def _sample(equations: Equations, column: Float[Array, " input"]) -> dict[str, Float[Array, " result"]]:
    model, values = equations.model, tuple(column[: len(equations.names)])
    shares, scales = equations.split(column[len(values) :]), equations.scales(values)
    parts = tuple(share * scale for share, scale in zip(shares, scales, strict=True))
    rates = zip(equations.shapes, equations.rates(0.0, parts, values), strict=True)
    functions: dict[str, list[Array | np.ndarray]] = {f"the rate of {name}": [rate] for name, rate in rates}
    functions["domain"] = [*scales, equations.lowest]
    functions["prevalence"] = [equations.prevalence(parts, values)]
    if model.new_infections:
        functions["new_infections"] = list(equations.new_infections(parts, values))
    if model.dfe:
        functions["dfe"] = list(equations.given_dfe(values))
    if model.r0:
        functions["r0"] = [equations.given_r0(values)]
    if model.period:
        functions["the forcing"] = [*equations.forcing(parts, values)]
    return {
        name: jnp.concatenate([jnp.ravel(jnp.asarray(piece, column.dtype)) for piece in pieces])
        for name, pieces in functions.items()
    }
