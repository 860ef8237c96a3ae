"""Named tuples of NumPy arrays that share their last axis."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

Columns = TypeVar("Columns", bound=tuple[Any, ...])


class Points(NamedTuple):
    values: np.ndarray
    # A typical rate of the model at each point. Every threshold on a rate or a time is relative to it.
    pace: np.ndarray


def pick(columns: Columns, which: np.ndarray | slice) -> Columns:
    if isinstance(which, slice):
        return type(columns)(*(array[..., which] for array in columns))
    indices = np.flatnonzero(which) if which.dtype == bool else which
    return type(columns)(*(array.take(indices, axis=-1) for array in columns))


def join(pieces: Sequence[Columns]) -> Columns:
    return type(pieces[0])(*(np.concatenate(arrays, axis=-1) for arrays in zip(*pieces, strict=True)))


def put(columns: Columns, which: np.ndarray, new: Columns) -> None:
    for array, values in zip(columns, new, strict=True):
        array[..., which] = values


def ranks(owner: np.ndarray) -> np.ndarray:
    """Each entry's place among those with its owner, for sorted owners."""
    return np.arange(len(owner)) - np.searchsorted(owner, owner)


def firsts(owner: np.ndarray, values: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Marks the first of each group of entries that share an owner and agree to within `slack`."""
    first, left = np.zeros(len(owner), bool), np.argsort(owner, kind="stable")
    while len(left):
        leader = left[np.arange(len(left)) - ranks(owner[left])]
        first[leader] = True
        left, leader = left[left != leader], leader[left != leader]
        left = left[~(abs(values[:, left] - values[:, leader]) <= slack[:, leader]).all(axis=0)]
    return first
