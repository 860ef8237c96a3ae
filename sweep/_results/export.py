"""Write a Dataset as netCDF or CSV. A file appears whole or not at all."""

import itertools
import json
import os
import re
import threading
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from .._analyses.stored import blocks, main_variable, meanings, names_in, require_points, variable
from .._batch.files import scratch_for
from .._errors import InputError, as_names

# A larger variable goes to netCDF in pieces.
_MOST_CELLS = 2**18
# xarray imports Dask at its first export. Threads that race to do so leave it half imported for good.
_netcdf_lock = threading.Lock()
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"[-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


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
    large = [
        str(name)
        for name, array in plain.variables.items()
        if array.size > _MOST_CELLS and array.dtype.kind in "biuf" and name not in plain.indexes
    ]
    small = plain.drop_vars(large)
    packed = [name for name, array in small.data_vars.items() if array.ndim and array.size]
    with _netcdf_lock, replacing(path) as draft:
        small.to_netcdf(draft, engine="h5netcdf", encoding={name: {"zlib": True} for name in packed})
        for name in large:
            _append(draft, plain, name, dataset[name].encoding.get("preferred_chunks", {}))


def _append(path: Path, dataset: xr.Dataset, name: str, stored_chunks: Mapping[Hashable, int]) -> None:
    """A piece at a time, since xarray would load the whole variable."""
    import h5netcdf

    array = dataset[name]
    # Pieces in the shape of the store's chunks, so that none is decompressed over and over.
    first = next(blocks(array))
    shape = [min(stored_chunks.get(dim) or first[str(dim)].stop, size) for dim, size in array.sizes.items()]
    attributes, is_flag = dict(array.attrs), array.dtype == bool
    if is_flag:
        attributes["dtype"] = "bool"
    beside = [str(other) for other in array.coords if other not in dataset.dims]
    with h5netcdf.File(path, "a") as file:
        if name in dataset.coords:
            file.attrs["coordinates"] = f"{file.attrs.get('coordinates', '')} {name}".strip()
        elif beside:
            attributes["coordinates"] = " ".join(beside)
        for dim, size in array.sizes.items():
            if dim not in file.dimensions:
                file.dimensions[dim] = size
        target = file.create_variable(
            name,
            array.dims,
            np.int8 if is_flag else array.dtype,
            fillvalue=np.nan if array.dtype.kind == "f" else None,
            chunks=tuple(shape),
            compression="gzip",
        )
        target.attrs.update(attributes)
        cuts = [
            [slice(at, min(at + step, size)) for at in range(0, size, step)]
            for size, step in zip(array.shape, shape, strict=True)
        ]
        for piece in itertools.product(*cuts):
            target[piece] = array.variable[piece].values.astype(target.dtype, copy=False)


def _netcdf_attributes(attributes: Mapping[Hashable, object]) -> dict[Hashable, object]:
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
        column = column.map(codes) if codes else column
        if codes or table[name].dtype.kind in "OSTU":
            column = column.map({cell: _as_text(cell) for cell in column.unique()})
        columns[_as_text(name)] = column
    return pd.DataFrame(columns)


def _as_text(cell: object) -> object:
    """A leading apostrophe stops a spreadsheet from running the cell as a formula."""
    is_live = isinstance(cell, str) and _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell)
    return f"'{cell}" if is_live else cell
