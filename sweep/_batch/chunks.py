"""How a space is cut into chunks, and how chunks are dealt to shards. Neither depends on the machine."""

import math
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._errors import InputError
from .._model.space import Region
from .job import Job, Variable

USUAL_PAIRS = 2**17
# A small sweep still gets enough chunks to share out, and a large one few enough files.
FEWEST_CHUNKS, MOST_CHUNKS = 32, 512
FEWEST_PAIRS, MOST_PAIRS = 2**12, 2**22
MOST_BYTES = 2**27


@dataclass(frozen=True)
class Chunks:
    """Blocks of shape `block`, numbered in C order. Those at the far edges are cut short."""

    sizes: tuple[int, ...]
    block: tuple[int, ...]

    @cached_property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-size // length) for size, length in zip(self.sizes, self.block, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def position(self, index: int) -> tuple[int, ...]:
        position = []
        for count in reversed(self.counts):
            index, at = divmod(index, count)
            position.append(at)
        return tuple(reversed(position))

    def region(self, index: int) -> Region:
        spans = zip(self.position(index), self.block, self.sizes, strict=True)
        return tuple(slice(at * length, min((at + 1) * length, size)) for at, length, size in spans)

    def shape(self, index: int) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.region(index))

    def points(self, index: int) -> int:
        return math.prod(self.shape(index))


def chunks_of(job: Job, shards: int = 1) -> Chunks:
    """For a new store. One that exists keeps its own."""
    sizes = tuple(job.space.sizes.values())
    chunks = cut(sizes, job.pairs_per_point, bytes_per_point(job), job.chunk_points)
    if len(chunks) < shards and job.chunk_points is None:
        return cut(sizes, job.pairs_per_point, bytes_per_point(job), max(math.prod(sizes) // shards, 1))
    return chunks


def cut(sizes: tuple[int, ...], pairs_per_point: int, point_bytes: int, points: int | None = None) -> Chunks:
    """Into chunks of at most so many `points`, if they are given."""
    total = math.prod(sizes) * pairs_per_point
    usual = max(min(USUAL_PAIRS, total // FEWEST_CHUNKS), FEWEST_PAIRS, total // MOST_CHUNKS)
    pairs = points * pairs_per_point if points else usual
    points = max(1, min(min(pairs, MOST_PAIRS) // pairs_per_point, MOST_BYTES // point_bytes))
    block = list(sizes)
    while (excess := math.prod(block) / points) > 1:
        axis = block.index(max(block))
        longest = max(1, math.floor(block[axis] / min(excess, 2)))
        # Equal parts, so that no chunk is a sliver.
        block[axis] = math.ceil(sizes[axis] / math.ceil(sizes[axis] / longest))
    return Chunks(sizes, tuple(block))


def shape_of(job: Job, variable: Variable, middle: tuple[int, ...]) -> tuple[int, ...]:
    """A variable's shape, with `middle` in place of the space's dimensions."""
    lengths = {
        name: length
        for constant in job.layout.constants.values()
        for name, length in zip(constant.dimensions, constant.values.shape, strict=True)
    }
    return (*map(lengths.__getitem__, variable.before), *middle, *map(lengths.__getitem__, variable.after))


def bytes_per_point(job: Job) -> int:
    return sum(
        math.prod(shape_of(job, variable, ())) * np.dtype(variable.dtype).itemsize
        for variable in job.layout.variables.values()
    )


def as_shard(shard: object) -> tuple[int, int]:
    """From `"I/N"` or `(I, N)`. None is the whole."""
    if shard is None:
        return 0, 1
    text = "/".join(map(str, shard)) if isinstance(shard, tuple | list) else str(shard)
    match = re.fullmatch(r"\s*([0-9]{1,9})\s*/\s*([0-9]{1,9})\s*", text)
    if not match or int(match[2]) == 0:
        raise InputError(f"A shard is I/N, such as 0/4 for the first of four, not {shard!r}.")
    index, count = int(match[1]), int(match[2])
    if index >= count:
        raise InputError(
            f"There is no shard {text}: shards count from 0, so use 0/{count} to {count - 1}/{count}."
        )
    return index, count
