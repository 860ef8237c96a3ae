"""An empty store: zarr's metadata and the constants. Also the encoding of a chunk that it promises."""

import json
from functools import cache
from importlib import metadata
from pathlib import Path

import numpy as np

from .. import __version__
from .._errors import InputError
from .chunks import Chunks, shape_of
from .job import Constant, Job, Variable
from .ledger import CONSTANTS, GROUP, ChunkRecord, Ledger, checksums
from .metadata import ZSTD_LEVEL, Metadata, array_metadata, group_metadata, members_of, write_metadata

FORMAT = 1
_CONSTANT_ROWS = 2**20


@cache
def _libraries() -> dict[str, str]:
    return {name: metadata.version(name) for name in ("jax", "diffrax", "numpy", "zarr")}


def attributes_of(job: Job, device: str) -> dict[str, object]:
    versions = {"sweep": __version__} | _libraries()
    texts = job.identity() | job.fingerprint().attributes() | {"versions": versions}
    encoded = {name: json.dumps(value) for name, value in texts.items()}
    return {"sweep_format": FORMAT, **job.layout.attributes, **encoded, "device": device}


def root_of(job: Job, chunks: Chunks, device: str) -> Metadata:
    layout, axes = job.layout, tuple(job.space.sizes)
    plan = {"sizes": job.space.sizes, "block": chunks.block, "pairs_per_point": job.pairs_per_point}
    members = {GROUP: group_metadata(plan | {"revision": job.revision(), "revisable": job.revisable}, {})}
    members |= {name: _describe(job, variable, axes, chunks) for name, variable in layout.variables.items()}
    members |= {name: _describe(job, whole, (), Chunks((), ())) for name, whole in layout.conclusions.items()}
    for name, constant in layout.constants.items():
        values, block = constant.values, _constant_block(constant)
        members[name] = array_metadata(
            values.shape, block, values.dtype, constant.dimensions, constant.attributes
        )
    listed = {"coordinates": " ".join(layout.coordinates)} if layout.coordinates else {}
    return group_metadata(attributes_of(job, device) | listed, members)


def write_template(path: Path, job: Job, chunks: Chunks, device: str) -> None:
    root = root_of(job, chunks, device)
    for name in members_of(root):
        try:
            (path / name).mkdir()
        except FileExistsError:
            raise InputError(
                f"This file system cannot tell {name!r} from a name that differs only in letter case. "
                "Rename one."
            ) from None
    write_metadata(path, root, list(members_of(root)))
    write_constants(path, job)


def write_constants(path: Path, job: Job) -> None:
    contents = {}
    for name, constant in job.layout.constants.items():
        block = _constant_block(constant)
        for at, first in enumerate(range(0, len(constant.values), block[0])):
            key = chunk_key(name, (at, *[0] * (len(block) - 1)))
            values = constant.values[first : first + block[0]]
            contents[key] = encode(values, block, "" if values.dtype == object else 0)
    Ledger(path).write(CONSTANTS, ChunkRecord(checksums(contents)), contents)


def chunk_key(name: str, position: tuple[int, ...]) -> str:
    return f"{name}/{'.'.join(['c', *map(str, position)])}"


def encode(values: np.ndarray, block: tuple[int, ...], blank: float | str) -> bytes:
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
    return bytes(Zstd(ZSTD_LEVEL, checksum=True).encode(plain))


def decode(content: bytes, block: tuple[int, ...], dtype: str) -> np.ndarray:
    from numcodecs import Zstd

    return np.frombuffer(Zstd().decode(content), np.dtype(dtype).newbyteorder("<")).reshape(block)


def _constant_block(constant: Constant) -> tuple[int, ...]:
    return (min(len(constant.values), _CONSTANT_ROWS), *constant.values.shape[1:])


def _describe(job: Job, variable: Variable, axes: tuple[str, ...], chunks: Chunks) -> Metadata:
    return array_metadata(
        shape_of(job, variable, chunks.sizes),
        shape_of(job, variable, chunks.block),
        np.dtype(variable.dtype),
        (*variable.before, *axes, *variable.after),
        variable.attributes,
        variable.blank,
    )
