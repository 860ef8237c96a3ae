"""Write a Dataset as netCDF or CSV. A file appears whole or not at all."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._analyses.stored import blocks, main_variable, meanings, names_in, require_points, variable
from .._batch.files import scratch_for
from .._spec.errors import InputError, as_names


def writable(path: str | os.PathLike[str]) -> Path:
    target = Path(path).expanduser()
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give a file's name.")
    if not target.parent.is_dir():
        raise InputError(f"There is no folder {str(target.parent)!r}. Create it, or write elsewhere.")
    return target


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    target = writable(path).resolve()
    draft = scratch_for(target)
    try:
        yield draft
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_netcdf(dataset: xr.Dataset, path: str | os.PathLike[str]) -> None:
    plain = dataset.drop_encoding()
    texts = [name for name, array in plain.coords.items() if array.dtype.kind in "OT"]
    plain = plain.assign_coords({name: plain[name].variable.astype(object) for name in texts}).copy()
    plain.attrs = _netcdf_attributes(plain.attrs)
    for array in plain.variables.values():
        array.attrs = _netcdf_attributes(array.attrs)
        if "flag_values" in array.attrs:
            array.attrs["flag_values"] = np.asarray(array.attrs["flag_values"], array.dtype)
    packed = [name for name, array in plain.data_vars.items() if array.ndim and array.size]
    with replacing(path) as draft:
        plain.to_netcdf(draft, engine="h5netcdf", encoding={name: {"zlib": True} for name in packed})


def _netcdf_attributes(attributes: Mapping[Any, Any]) -> dict[Any, Any]:
    """netCDF has no booleans, tables or nulls."""
    plain = {name: int(value) if isinstance(value, bool) else value for name, value in attributes.items()}
    return {
        name: json.dumps(value) if value is None or isinstance(value, dict) else value
        for name, value in plain.items()
    }


def write_csv(dataset: xr.Dataset, path: str | os.PathLike[str], variables: Sequence[str] | None) -> None:
    names = _beside_the_main(dataset) if variables is None else list(as_names("variables", variables))
    if not names:
        raise InputError("variables is empty. Name at least one, or leave it out.")
    widest_first = sorted((variable(dataset, name) for name in names), key=lambda array: -array.ndim)
    dims = list(dict.fromkeys(str(dim) for array in widest_first for dim in array.dims))
    table = dataset[names].assign_coords({dim: dataset[dim].variable for dim in dims})
    require_points(table)
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        # `blocks` follows the order of the dimensions, which a Dataset does not keep.
        layout = xr.DataArray(np.broadcast_to(False, [table.sizes[dim] for dim in dims]), dims=dims)
        for at, block in enumerate(blocks(layout)):
            _rows(table.isel(block), dims).to_csv(file, header=at == 0, index=False, lineterminator="\n")


def _beside_the_main(dataset: xr.Dataset) -> list[str]:
    dims = set(dataset[main_variable(dataset)].dims)
    return [name for name in names_in(dataset) if set(dataset[name].dims) <= dims]


def _rows(table: xr.Dataset, dims: list[str]) -> pd.DataFrame:
    sizes = {dim: table.sizes[dim] for dim in dims}
    columns = {}
    for name in dict.fromkeys([*dims, *table.coords, *table.data_vars]):
        column = pd.Series(table[name].variable.compute().set_dims(sizes).values.ravel())
        codes = meanings(table[name])
        columns[name] = column.map(codes) if codes else column
    return pd.DataFrame(columns)
