"""Colour a map up to its bifurcation curves, so that the grid's steps do not show."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import binary_dilation, distance_transform_edt

# Coordinates run from 0 to 1 across the map.
Line = Float[np.ndarray, " line"]
Polyline = Float[np.ndarray, "vertex 2"]
Owners = Int[np.ndarray, "pixel pixel"]

_FREE, _BLOCKED = -1, -2
# A curve found by bisection stops up to this far short of the curve or the frame that it ends on.
_GAP = 0.025


def nearest_points(x: Line, y: Line, curves: Sequence[Polyline], pixels: int) -> Owners:
    """Each pixel's nearest grid point on its own side of every curve, as a flat index over (y, x).

    In a region that holds no point, it is the nearest point of all.
    """
    centres = (np.arange(pixels) + 0.5) / pixels
    columns, rows = (abs(centres[:, None] - line).argmin(axis=1) for line in (x, y))
    cells = rows[:, None] * len(x) + columns
    crossed = _crossed(curves, pixels)
    points = np.ix_(_pixel(y, pixels), _pixel(x, pixels))
    owners = np.full((pixels, pixels), _FREE)
    owners[points] = np.arange(len(y) * len(x)).reshape(len(y), len(x))
    # A point beside a chord may lie on either side of the true curve.
    owners[binary_dilation(crossed, np.ones((3, 3)))] = _FREE
    owners[crossed] = _BLOCKED
    owners = _spread(owners)
    owners = np.where(owners == _FREE, cells, owners)
    return owners[tuple(distance_transform_edt(crossed, return_distances=False, return_indices=True))]


def _pixel(places: Float[np.ndarray, "*shape"], pixels: int) -> Int[np.ndarray, "*shape"]:
    return (places * pixels).astype(int).clip(0, pixels - 1)


def _crossed(curves: Sequence[Polyline], pixels: int) -> Bool[np.ndarray, "pixel pixel"]:
    crossed = np.zeros((pixels, pixels), bool)
    sampled = [_samples(curve, pixels) for curve in curves]
    frame = _samples(np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]], float), pixels)
    for at, curve in enumerate(curves):
        others, parts = np.concatenate([frame, *sampled[:at], *sampled[at + 1 :]]), [sampled[at]]
        for end in curve[[0, -1]] if len(curve) > 1 else ():
            gaps = np.hypot(*(others - end).T)
            if gaps.min() < _GAP:
                parts.append(_samples(np.array([end, others[gaps.argmin()]]), pixels))
        columns, rows = _pixel(np.concatenate(parts), pixels).T
        crossed[rows, columns] = True
    return crossed


def _samples(curve: Polyline, pixels: int) -> Polyline:
    """Half a pixel apart, within the map. The curves of a wider map run far outside it."""
    parts = [np.zeros((0, 2))]
    for first, second in zip(curve[:-1], curve[1:], strict=True):
        if (np.minimum(first, second) <= 1).all() and (np.maximum(first, second) >= 0).all():
            length = min(np.hypot(*(second - first)), 100)
            parts.append(np.linspace(first, second, int(2 * pixels * length) + 2))
    samples = np.concatenate(parts)
    return samples[(abs(samples - 0.5) < 0.5 + 1e-9).all(axis=1)]


def _spread(owners: Owners) -> Owners:
    """A breadth-first search from every owned pixel at once."""
    padded = np.pad(owners, 1, constant_values=_BLOCKED)
    flat, width = padded.reshape(-1), padded.shape[1]
    front = np.flatnonzero(flat >= 0)
    while front.size:
        reached = []
        for step in (1, -1, width, -width):
            sources = front[flat[front + step] == _FREE]
            flat[sources + step] = flat[sources]
            reached.append(sources + step)
        front = np.concatenate(reached)
    return padded[1:-1, 1:-1]
