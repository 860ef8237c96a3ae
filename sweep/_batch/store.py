"""Where finished chunks go: a zarr store, or memory."""

import errno
import itertools
import json
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .. import __version__
from .._model.space import point_count
from .chunks import Chunks, bytes_per_point, chunks_of, shape_of
from .cross_check import Check, write_check
from .files import names_in, scratch_target
from .job import KEPT, Arrays, Job, Variable
from .ledger import CONCLUSIONS, CONSTANTS, GROUP, ChunkRecord, Ledger, checksums
from .metadata import restore_metadata
from .progress import counted, say
from .room import require_memory
from .status import Status, read_status, status_of
from .template import attributes_of, chunk_key, decode, encode, write_constants

if TYPE_CHECKING:
    import xarray

# NFS remembers a missing file for up to a minute.
_VISIBLE_SECONDS = 120.0


@dataclass(frozen=True)
class Store:
    path: Path
    job: Job
    chunks: Chunks

    @property
    def ledger(self) -> Ledger:
        return Ledger(self.path, self.job.revision(), self.job.revisable)

    def missing(self, indices: Sequence[int]) -> list[int]:
        """Those not done. What is left of them is cleared, so that they read as pending."""
        restore_metadata(self.path)
        entries = self.ledger.entries(indices, thorough=True)
        missing = [index for index in indices if index not in entries or entries[index].record is None]
        if missing:
            self._clear(missing)
        if self.ledger.read(CONSTANTS, thorough=True) is None:
            write_constants(self.path, self.job)
        return missing

    def outdated(self, indices: Sequence[int]) -> list[int]:
        """Those that are done but for the revisable arrays."""
        entries = self.ledger.entries(indices, thorough=True) if self.job.revisable else {}
        return [int(index) for index, entry in entries.items() if entry.record and entry.outdated]

    def inputs(self, index: int) -> Arrays:
        return self.job.space.points(self.chunks.region(index))

    def write(self, index: int, arrays: Arrays, device: str) -> None:
        contents = self._encoded(index, arrays, list(self.job.layout.variables))
        points, counts = self.chunks.points(index), self.job.tally(arrays)
        record = ChunkRecord(checksums(contents), points, counts, device, self.job.revision(), __version__)
        self.ledger.write(index, record, contents)

    def record_check(self, check: Check) -> None:
        write_check(self.path, check)

    def await_chunks(self, indices: Sequence[int]) -> Iterator[None]:
        """A shared file system may be slow to show what other nodes wrote. Yields while waiting."""
        deadline, unseen = time.monotonic() + _VISIBLE_SECONDS, list(indices)
        for attempt in itertools.count():
            for folder in self.job.layout.variables:
                names_in(self.path / folder)
            entries = self.ledger.entries(unseen, thorough=False)
            seen = {index for index, entry in entries.items() if entry.record and not entry.outdated}
            if not (unseen := [index for index in unseen if index not in seen]):
                return
            if time.monotonic() > deadline:
                raise OSError(
                    f"The workers wrote {counted(len(unseen), 'chunk')} that cannot be seen in {self.path} "
                    "from here. Check that every node shares that folder, then run the same command again."
                )
            if attempt == 1:
                say("Waiting for the file system to show the workers' chunks.")
            time.sleep(0.5)
            yield None

    def read(self, name: str, index: int) -> np.ndarray:
        """One chunk of a variable."""
        variable = self.job.layout.variables[name]
        content = (self.path / self._key(name, index)).read_bytes()
        block = decode(content, shape_of(self.job, variable, self.chunks.block), variable.dtype)
        return block[tuple(map(slice, shape_of(self.job, variable, self.chunks.shape(index))))]

    def _whole(self, name: str) -> np.ndarray:
        """Not through zarr, to which a file that cannot be seen is a chunk of NaN."""
        variable = self.job.layout.variables[name]
        whole = np.empty(shape_of(self.job, variable, self.chunks.sizes), variable.dtype)
        for index in range(len(self.chunks)):
            whole[(slice(None),) * len(variable.before) + self.chunks.region(index)] = self.read(name, index)
        return whole

    def _encoded(self, index: int, arrays: Arrays, names: list[str]) -> dict[str, bytes]:
        contents = {}
        for name in reversed(names):
            variable = self.job.layout.variables[name]
            values = _shaped(self.job, variable, arrays[name], self.chunks.shape(index))
            block = shape_of(self.job, variable, self.chunks.block)
            contents[self._key(name, index)] = encode(values, block, variable.blank)
        return contents

    def conclude(self) -> None:
        ledger, conclusions = Ledger(self.path), self.job.layout.conclusions
        if not conclusions or ledger.read(CONCLUSIONS, thorough=True):
            return
        results = self.job.conclude(self._whole)
        contents = {}
        for name, variable in conclusions.items():
            values = _shaped(self.job, variable, results[name], ())
            contents[chunk_key(name, (0,) * values.ndim)] = encode(values, values.shape, variable.blank)
        ledger.write(CONCLUSIONS, ChunkRecord(checksums(contents)), contents)

    def status(self) -> Status:
        return read_status(self.path, checksums=False)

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


class Revision(Store):
    """A store whose finished chunks need only their revisable arrays."""

    def inputs(self, index: int) -> Arrays:
        kept = {KEPT + name: self.read(name, index).ravel() for name in self.job.revised_from}
        return super().inputs(index) | kept

    def write(self, index: int, arrays: Arrays, device: str) -> None:
        revisable, record = self.job.revisable, self.ledger.record(index)
        contents = self._encoded(
            index, arrays, [name for name in self.job.layout.variables if name in revisable]
        )
        files = {key: check for key, check in record.files.items() if key.partition("/")[0] not in revisable}
        revised = replace(record, files=files | checksums(contents), revision=self.job.revision())
        self.ledger.write(index, revised, contents)


class Memory:
    def __init__(self, job: Job, device: str) -> None:
        require_memory(point_count(job.space) * bytes_per_point(job))
        self.job, self.chunks = job, chunks_of(job)
        self._attributes = attributes_of(job, device)
        self._records: dict[int, ChunkRecord] = {}
        # Left unfilled: a run in memory gives every chunk or nothing.
        self._arrays = {
            name: np.empty(shape_of(job, variable, self.chunks.sizes), variable.dtype)
            for name, variable in job.layout.variables.items()
        }

    def missing(self, indices: Sequence[int]) -> list[int]:
        return [index for index in indices if index not in self._records]

    def inputs(self, index: int) -> Arrays:
        return self.job.space.points(self.chunks.region(index))

    def write(self, index: int, arrays: Arrays, device: str) -> None:
        region = self.chunks.region(index)
        for name, variable in self.job.layout.variables.items():
            target = self._arrays[name][(slice(None),) * len(variable.before) + region]
            target[...] = np.reshape(arrays[name], target.shape)
        self._records[index] = ChunkRecord({}, self.chunks.points(index), self.job.tally(arrays), device)

    def record_check(self, check: Check) -> None:
        if (fields := asdict(check)) not in (known := json.loads(str(self._attributes.get("checks", "[]")))):
            self._attributes["checks"] = json.dumps([*known, fields])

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
