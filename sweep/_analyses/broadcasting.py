"""Parameters and states given as numbers or `DataArray`s, flattened for the engine and shaped back."""

import math
from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._errors import InputError, as_table, require_known, with_declared_keys
from .._model.model import Model, scalar_names, with_defaults
from .._model.parameter import as_array, require_allowed


class Batch:
    """The dimensions that some `DataArray`s span between them."""

    def __init__(self, arrays: Iterable[xr.DataArray], reserved: Iterable[str]) -> None:
        # One result may start the next: the time that was picked from it is no axis of this one.
        reserved = set(reserved)
        arrays = [
            array.drop_vars([name for name, at in array.coords.items() if name in reserved and not at.ndim])
            for array in arrays
        ]
        try:
            aligned = xr.align(*arrays, join="exact")
        except ValueError as error:
            raise InputError(f"The DataArrays disagree along a dimension that they share: {error}") from None
        self.sizes = {dim: size for array in aligned for dim, size in array.sizes.items()}
        self.coords = {name: coord.variable for array in aligned for name, coord in array.coords.items()}
        self.count = math.prod(self.sizes.values())
        if clashes := sorted({*map(str, self.sizes), *map(str, self.coords)} & reserved):
            raise InputError(f"The result has its own {clashes[0]!r}. Rename that dimension or coordinate.")

    def flat(self, value: ArrayLike) -> np.ndarray:
        if not isinstance(value, xr.DataArray):
            return np.full(self.count, value, float)
        return np.asarray(value.variable.set_dims(self.sizes).values, float).ravel()

    def shaped(self, values: np.ndarray, *dims: str) -> tuple[tuple[Hashable, ...], np.ndarray]:
        return (*self.sizes, *dims), values.reshape((*self.sizes.values(), *values.shape[1:]))


def split_parameters(
    model: Model, parameters: object
) -> tuple[dict[str, float | np.ndarray], dict[str, xr.DataArray]]:
    """Every parameter's fixed value, and those that vary. A list varies along a dimension of its name."""
    given = as_table(
        "parameters", with_declared_keys({} if parameters is None else parameters, model.parameters)
    )
    require_known("parameter", given, model.parameters)
    varied = {}
    for name in scalar_names(model):
        if name in given and (isinstance(given[name], list | tuple) or np.ndim(given[name])):
            value = given.pop(name)
            numbers = as_array(f"parameter {name!r}", value)
            require_allowed(f"Parameter {name!r}", model.parameters[name], numbers)
            if not isinstance(value, xr.DataArray) and numbers.ndim > 1:
                raise InputError(
                    f"Parameter {name!r} has several axes. Give it as a DataArray, which names them."
                )
            varied[name] = (
                value if isinstance(value, xr.DataArray) else xr.DataArray(numbers, {name: numbers}, name)
            )
    return with_defaults(model, given), varied


def parameter_rows(model: Model, batch: Batch, values: Mapping[str, ArrayLike]) -> np.ndarray:
    names = scalar_names(model)
    return np.array([batch.flat(values[name]) for name in names]).reshape(len(names), batch.count)
