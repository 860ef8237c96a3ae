"""An empty store: zarr's metadata and the constants. Also the encoding of a chunk that it promises."""

import json
import warnings
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from .._spec.errors import InputError
from .chunks import Chunks, shape_of
from .files import write_together
from .job import Constant, Job, Variable
from .ledger import CONSTANTS, GROUP, Ledger, Record, checksums

FORMAT = 1
_ZSTD_LEVEL = 1
_CONSTANT_ROWS = 2**20


def attributes_of(job: Job, device: str) -> dict[str, Any]:
    versions = {name: metadata.version(name) for name in ("jax", "diffrax", "numpy", "zarr")}
    texts = job.identity() | {
        "fingerprint": asdict(job.fingerprint()),
        "versions": {"sweep": __version__} | versions,
    }
    encoded = {name: json.dumps(value) for name, value in texts.items()}
    return {"sweep_format": FORMAT, **job.layout.attributes, **encoded, "device": device}


def write_template(path: Path, job: Job, chunks: Chunks, device: str) -> None:
    import zarr

    layout = job.layout
    listed = {"coordinates": " ".join(layout.coordinates)} if layout.coordinates else {}
    group = zarr.create_group(path, zarr_format=3, attributes=attributes_of(job, device) | listed)
    plan = {"sizes": job.space.sizes, "block": chunks.block, "pairs_per_point": job.pairs_per_point}
    group.create_group(GROUP, attributes=plan)
    for name, variable in layout.variables.items():
        _add_variable(group, name, job, variable, tuple(job.space.sizes), chunks)
    for name, variable in layout.conclusions.items():
        _add_variable(group, name, job, variable, (), Chunks((), ()))
    for name, constant in layout.constants.items():
        _add_constant(group, name, constant)
    with warnings.catch_warnings():
        # Without it xarray warns; with it zarr does, once and here, that the format is not yet standard.
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        zarr.consolidate_metadata(path)
    write_constants(path, job)


def restore_metadata(path: Path) -> None:
    """Put back any member's folder that was lost, from the root's copy of its metadata."""
    members = json.loads((path / "zarr.json").read_bytes())["consolidated_metadata"]["metadata"]
    for name, description in members.items():
        if not (file := path / name / "zarr.json").exists():
            file.parent.mkdir(exist_ok=True)
            write_together({file: json.dumps(description).encode()})


def write_constants(path: Path, job: Job) -> None:
    contents = {}
    for name, constant in job.layout.constants.items():
        block = _constant_block(constant)
        for at, first in enumerate(range(0, len(constant.values), block[0])):
            key = chunk_key(name, (at, *[0] * (len(block) - 1)))
            values = constant.values[first : first + block[0]]
            contents[key] = encode(values, block, "" if values.dtype == object else 0)
    Ledger(path).write(CONSTANTS, Record(checksums(contents)), contents)


def chunk_key(name: str, position: tuple[int, ...]) -> str:
    return f"{name}/{'.'.join(['c', *map(str, position)])}"


def encode(values: np.ndarray, block: tuple[int, ...], blank: Any) -> bytes:
    """A chunk's file. Made here and not by zarr, so that its checksum is known before it is written."""
    from numcodecs import VLenUTF8, Zstd

    if values.shape != block:
        whole = np.full(block, blank, values.dtype)
        whole[tuple(map(slice, values.shape))] = values
        values = whole
    flat = values.ravel()
    plain = (
        VLenUTF8().encode(flat)
        if flat.dtype == object
        else flat.astype(flat.dtype.newbyteorder("<"), copy=False)
    )
    return bytes(Zstd(_ZSTD_LEVEL, checksum=True).encode(plain))


def _constant_block(constant: Constant) -> tuple[int, ...]:
    return (min(len(constant.values), _CONSTANT_ROWS), *constant.values.shape[1:])


def _add_variable(
    group: Any, name: str, job: Job, variable: Variable, axes: tuple[str, ...], chunks: Chunks
) -> None:
    _add_array(
        group,
        name,
        shape=shape_of(job, variable, chunks.sizes),
        chunks=shape_of(job, variable, chunks.block),
        dtype=variable.dtype,
        fill_value=variable.blank,
        dimension_names=(*variable.before, *axes, *variable.after),
        attributes=dict(variable.attributes),
    )


def _add_constant(group: Any, name: str, constant: Constant) -> None:
    _add_array(
        group,
        name,
        shape=constant.values.shape,
        chunks=_constant_block(constant),
        dtype=str if constant.values.dtype == object else constant.values.dtype,
        dimension_names=constant.dimensions,
        attributes=dict(constant.attributes),
    )


def _add_array(group: Any, name: str, **settings: Any) -> None:
    from zarr.codecs import ZstdCodec
    from zarr.errors import ContainsArrayError, ContainsGroupError

    try:
        group.create_array(
            name,
            compressors=ZstdCodec(level=_ZSTD_LEVEL, checksum=True),
            # No folder per row of chunks: shared file systems ration both files and folders.
            chunk_key_encoding={"name": "default", "separator": "."},
            **settings,
        )
    except (ContainsArrayError, ContainsGroupError):
        raise InputError(
            f"This file system cannot tell {name!r} from a name that differs only in letter case. Rename one."
        ) from None
