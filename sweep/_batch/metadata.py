"""A store's zarr metadata. Written directly, since importing zarr and asking it takes most of a second."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .files import write_together
from .ledger import GROUP

ZSTD_LEVEL = 1
ROOT = "zarr.json"
# A spare copy of the root, from which a torn one is mended.
SPARE = f"{GROUP}/root.json"
# As json reads it.
Metadata = dict[str, Any]


def array_metadata(
    shape: tuple[int, ...],
    block: tuple[int, ...],
    dtype: np.dtype,
    dimensions: tuple[str, ...],
    attributes: Mapping[str, object],
    blank: float = 0,
) -> Metadata:
    if dtype.kind == "O":
        name, fill, layout = "string", "", {"name": "vlen-utf8", "configuration": {}}
    else:
        name, fill = dtype.name, "NaN" if np.isnan(blank) else dtype.type(blank).item()
        layout = {"name": "bytes", **({"configuration": {"endian": "little"}} if dtype.itemsize > 1 else {})}
    return {
        "shape": list(shape),
        "data_type": name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(block)}},
        # No folder per row of chunks: shared file systems ration both files and folders.
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": fill,
        "codecs": [layout, {"name": "zstd", "configuration": {"level": ZSTD_LEVEL, "checksum": True}}],
        "attributes": dict(attributes),
        "dimension_names": list(dimensions),
        "zarr_format": 3,
        "node_type": "array",
        "storage_transformers": [],
    }


def group_metadata(attributes: Mapping[str, object], members: Mapping[str, Metadata]) -> Metadata:
    listing = {"kind": "inline", "must_understand": False, "metadata": dict(sorted(members.items()))}
    return {
        "attributes": dict(attributes),
        "zarr_format": 3,
        "consolidated_metadata": listing,
        "node_type": "group",
    }


def members_of(root: Metadata) -> dict[str, Metadata]:
    return dict(root["consolidated_metadata"]["metadata"])


def read_json(file: Path) -> Metadata | None:
    """None if it is missing or torn."""
    with suppress(FileNotFoundError, NotADirectoryError, ValueError, RecursionError):
        return json.loads(file.read_bytes())
    return None


def read_root(path: Path) -> Metadata:
    return read_json(path / ROOT) or read_json(path / SPARE) or {}


def write_metadata(path: Path, root: Metadata, members: list[str]) -> None:
    """The named members' files and then the root, synced: unlike a chunk, they cannot be computed again."""
    files = {}
    for name in members:
        (path / name).mkdir(exist_ok=True)
        own = {key: value for key, value in members_of(root)[name].items() if key != "consolidated_metadata"}
        files[path / name / ROOT] = own
    files |= {path / SPARE: root, path / ROOT: root}
    write_together({file: json.dumps(value, indent=2).encode() for file, value in files.items()}, sync=True)


def torn_metadata(path: Path, root: Metadata) -> list[str]:
    """The members whose own metadata is lost."""
    return [name for name in members_of(root) if read_json(path / name / ROOT) is None]


def restore_metadata(path: Path) -> None:
    root = read_root(path)
    if (torn := torn_metadata(path, root)) or read_json(path / ROOT) is None:
        write_metadata(path, root, torn)
