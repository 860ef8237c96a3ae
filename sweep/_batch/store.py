"""Where finished chunks go: a zarr store, or memory."""

import errno
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._spec.space import point_count
from .chunks import Chunks, bytes_per_point, chunks_of, shape_of
from .files import scratch_target
from .job import Arrays, Job, Variable
from .ledger import CONCLUSIONS, CONSTANTS, GROUP, Ledger, Record, checksums
from .room import require_memory
from .status import Status, read_status, status_of
from .template import attributes_of, chunk_key, encode, restore_metadata, write_constants

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class Store:
    path: Path
    job: Job
    chunks: Chunks

    def missing(self, indices: Sequence[int]) -> list[int]:
        """Those not done. What is left of them is cleared, so that they read as pending."""
        ledger = Ledger(self.path)
        restore_metadata(self.path)
        missing = [index for index in indices if ledger.read(index, thorough=True) is None]
        if missing:
            self._clear(missing)
        if ledger.read(CONSTANTS, thorough=True) is None:
            write_constants(self.path, self.job)
        return missing

    def write(self, index: int, arrays: Arrays, device: str) -> None:
        contents = {}
        for name, variable in reversed(self.job.layout.variables.items()):
            values = _shaped(self.job, variable, arrays[name], self.chunks.shape(index))
            block = shape_of(self.job, variable, self.chunks.block)
            contents[self._key(name, index)] = encode(values, block, variable.blank)
        record = Record(checksums(contents), self.chunks.points(index), self.job.tally(arrays), device)
        Ledger(self.path).write(index, record, contents)

    def conclude(self) -> None:
        ledger, conclusions = Ledger(self.path), self.job.layout.conclusions
        if not conclusions or ledger.read(CONCLUSIONS, thorough=True):
            return
        import zarr

        results = self.job.conclude(lambda name: np.asarray(zarr.open_array(self.path / name, mode="r")[...]))
        contents = {}
        for name, variable in conclusions.items():
            values = _shaped(self.job, variable, results[name], ())
            contents[chunk_key(name, (0,) * values.ndim)] = encode(values, values.shape, variable.blank)
        ledger.write(CONCLUSIONS, Record(checksums(contents)), contents)

    def status(self) -> Status:
        return read_status(self.path)

    def dataset(self) -> "xarray.Dataset":
        import xarray

        return xarray.open_zarr(self.path, chunks=None)

    def _key(self, name: str, index: int) -> str:
        variable = self.job.layout.variables[name]
        position = (0,) * len(variable.before) + self.chunks.position(index) + (0,) * len(variable.after)
        return chunk_key(name, position)

    def _clear(self, indices: Sequence[int]) -> None:
        # Only our own chunks' files: other shards are writing theirs.
        doomed = {GROUP: {Ledger(self.path).path(index).name for index in indices}}
        for name in self.job.layout.variables:
            doomed[name] = {self._key(name, index).rpartition("/")[2] for index in indices}
        for folder, names in doomed.items():
            for file in (self.path / folder).iterdir():
                if (scratch_target(file.name) or file.name) in names:
                    file.unlink(missing_ok=True)


class Memory:
    def __init__(self, job: Job, device: str) -> None:
        require_memory(point_count(job.space) * bytes_per_point(job))
        self.job, self.chunks = job, chunks_of(job)
        self._attributes = attributes_of(job, device)
        self._records: dict[int, Record] = {}
        self._arrays = {
            name: np.full(shape_of(job, variable, self.chunks.sizes), variable.blank, variable.dtype)
            for name, variable in job.layout.variables.items()
        }

    def missing(self, indices: Sequence[int]) -> list[int]:
        return [index for index in indices if index not in self._records]

    def write(self, index: int, arrays: Arrays, device: str) -> None:
        for name, variable in self.job.layout.variables.items():
            region = (slice(None),) * len(variable.before) + self.chunks.region(index)
            self._arrays[name][region] = _shaped(self.job, variable, arrays[name], self.chunks.shape(index))
        self._records[index] = Record({}, self.chunks.points(index), self.job.tally(arrays), device)

    def conclude(self) -> None:
        results = self.job.conclude(self._arrays.__getitem__)
        for name, variable in self.job.layout.conclusions.items():
            self._arrays[name] = _shaped(self.job, variable, results[name], ())

    def status(self) -> Status:
        return status_of(self.chunks, self.job.pairs_per_point, list(self._records.values()))

    def dataset(self) -> "xarray.Dataset":
        import xarray

        layout = self.job.layout
        arrays = {
            name: (c.dimensions, c.values.copy(), dict(c.attributes)) for name, c in layout.constants.items()
        }
        for variables, axes in ((layout.variables, tuple(self.job.space.sizes)), (layout.conclusions, ())):
            for name, v in variables.items():
                arrays[name] = ((*v.before, *axes, *v.after), self._arrays[name], dict(v.attributes))
        return xarray.Dataset(arrays, attrs=self._attributes).set_coords(layout.coordinates)


def _shaped(job: Job, variable: Variable, values: np.ndarray, middle: tuple[int, ...]) -> np.ndarray:
    return np.asarray(values, variable.dtype).reshape(shape_of(job, variable, middle))


@contextmanager
def explaining_a_full_disk(path: Path | None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        explained = OSError(
            f"Cannot write to {path}: the disk or your quota is full ({error.strerror}). Finished chunks are "
            "kept. Free some space or move the store, then run the same command again, without --overwrite."
        )
        explained.errno = error.errno
        raise explained from None
