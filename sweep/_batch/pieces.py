"""Compute chunks in pieces that suit the device: a core takes part of a large one, a GPU several at once."""

from collections.abc import Callable, Sequence
from threading import Event

import numpy as np

from .._errors import Cancelled
from .chunks import Chunks
from .job import Arrays, Compute, Job


def compute_chunks(
    job: Job,
    compute: Compute,
    chunks: Chunks,
    indices: Sequence[int],
    pairs: int,
    cancel: Event,
    inputs: Callable[[int], Arrays] | None = None,
) -> list[Arrays]:
    """Each chunk's arrays, with at most `pairs` handed to `compute` at a time."""
    each = [inputs(index) if inputs else job.space.points(chunks.region(index)) for index in indices]
    points = (
        each[0]
        if len(each) == 1
        else {name: np.concatenate([part[name] for part in each]) for name in each[0]}
    )
    ends = np.cumsum([chunks.points(index) for index in indices]).tolist()
    arrays = _in_pieces(job, compute, points, ends[-1], max(1, pairs // job.pairs_per_point), cancel)
    return [
        {name: array[_points_of(job, name, start, stop)] for name, array in arrays.items()}
        for start, stop in zip([0, *ends], ends, strict=False)
    ]


def _in_pieces(job: Job, compute: Compute, points: Arrays, count: int, most: int, cancel: Event) -> Arrays:
    step = -(-count // -(-count // most))
    arrays: Arrays = {}
    for start in range(0, count, step):
        if cancel.is_set():
            raise Cancelled
        piece = compute({name: values[start : start + step] for name, values in points.items()})
        if step == count:
            return piece
        for name, values in piece.items():
            where = _points_of(job, name, start, start + step)
            if name not in arrays:
                axis = len(where) - 1
                arrays[name] = np.empty(
                    (*values.shape[:axis], count, *values.shape[axis + 1 :]), values.dtype
                )
            arrays[name][where] = values
    return arrays


def _points_of(job: Job, name: str, start: int, stop: int) -> tuple[slice, ...]:
    variable = job.layout.variables.get(name)
    return (slice(None),) * len(variable.before if variable else ()) + (slice(start, stop),)
