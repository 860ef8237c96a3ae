"""Edges between labels, where there is no equation to follow: refine the grid near them, then bisect.

A *node* is a position in grid lines, so (2.5, 0) lies halfway between the third and fourth lines of x.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from jaxtyping import Bool, Float, Int

from .curves import LEAST_VERTICES, SAME_PLACE
from .geometry import chains, crosses, distance_to
from .window import Places

# Negative where there is no label.
Labeller = Callable[[Places], Int[np.ndarray, " point"]]
# The nodes at the two ends of each link between neighbours.
Links = Float[np.ndarray, "link 2 axis"]

_LEAST_CELLS = 60
_MOST_CELLS = 1000


@dataclass(frozen=True)
class Edge:
    """The places just either side of each vertex."""

    first: Places
    second: Places

    @property
    def places(self) -> Places:
        return (self.first + self.second) / 2


class EdgeFinder:
    """Finds the edges of `label` that the `known` polylines do not account for."""

    def __init__(self, label: Labeller, lines: Sequence[np.ndarray], known: Sequence[Places]) -> None:
        self._label, self._lines, self._known = label, lines, known
        self._last = np.array([len(line) - 1 for line in lines])
        self._seen: dict[tuple[float, ...], int] = {}

    def find(self, labels: Int[np.ndarray, "x y"], tolerance: float, beside_known: bool) -> list[Edge]:
        """`labels` show where to look. With `beside_known`, an edge may share its cell with a known curve."""
        links = self._links(np.argwhere(np.ones(self._last, bool)).astype(float), 1.0)
        ends = labels[tuple(np.moveaxis(links.astype(int), -1, 0))]
        links, size = links[(ends[:, 0] != ends[:, 1]) & (ends.max(axis=1) >= 0)], 1.0
        links = self._changing(links if beside_known else links[self._unexplained(links)])
        while self._last.min() / size < _LEAST_CELLS:
            links, size = (
                self._halved(links if beside_known else links[self._unexplained(links)], size),
                size / 2,
            )
        groups = self._chained(links[self._unexplained(links)], size)
        if not groups:
            return []
        first, second = self._bisected(np.concatenate(groups), tolerance)
        cuts = np.cumsum([len(group) for group in groups])[:-1]
        return list(map(Edge, np.split(first, cuts), np.split(second, cuts)))

    def places(self, nodes: Float[np.ndarray, "... axis"]) -> Float[np.ndarray, "... axis"]:
        along = [np.interp(nodes[..., at], np.arange(len(line)), line) for at, line in enumerate(self._lines)]
        return np.stack(along, axis=-1)

    def _chained(self, links: Links, size: float) -> list[Links]:
        """In order along each edge. Short edges are looked at more closely."""
        groups = [links[path] for path in chains(links.mean(axis=1) / size, reach=3.1)]
        short = [group for group in groups if len(group) < LEAST_VERTICES]
        if not short or self._last.min() / size > _MOST_CELLS:
            return groups
        long = [group for group in groups if len(group) >= LEAST_VERTICES]
        finer = self._halved(np.concatenate(short), size)
        apart = distance_to([group.mean(axis=1) for group in long], finer.mean(axis=1)) > size
        return long + self._chained(finer[apart & self._unexplained(finer)], size / 2)

    def _halved(self, links: Links, size: float) -> Links:
        """The links, half as long, across which the label changes in the cells around these."""
        around = size / 2 * np.array(list(product(range(-2, 3), repeat=2)))
        corners = np.floor(links.mean(axis=1)[:, None] * 2 / size - 0.5) * size / 2 + around
        cells = np.unique(corners.reshape(-1, 2), axis=0)
        inside = ((cells >= 0) & (cells < self._last)).all(axis=1)
        return self._changing(self._links(cells[inside], size / 2))

    def _links(self, cells: Places, size: float) -> Links:
        sides = size * np.array([[[0, 0], [1, 0]], [[0, 1], [1, 1]], [[0, 0], [0, 1]], [[1, 0], [1, 1]]])
        return np.unique((cells[:, None, None] + sides).reshape(-1, 4), axis=0).reshape(-1, 2, 2)

    def _labels(self, links: Links) -> Int[np.ndarray, "link 2"]:
        nodes = list(map(tuple, links.reshape(-1, 2).tolist()))
        if new := [node for node in dict.fromkeys(nodes) if node not in self._seen]:
            self._seen.update(zip(new, self._label(self.places(np.array(new))).tolist(), strict=True))
        return np.array([self._seen[node] for node in nodes], int).reshape(-1, 2)

    def _changing(self, links: Links) -> Links:
        ends = self._labels(links)
        return links[(ends[:, 0] != ends[:, 1]) & (ends.min(axis=1) >= 0)]

    def _unexplained(self, links: Links) -> Bool[np.ndarray, " link"]:
        # A curve ends at the frame, so a link along the frame is tried just inside it.
        first, second = (self.places(links[:, end]).clip(SAME_PLACE, 1 - SAME_PLACE) for end in (0, 1))
        nearest = np.minimum(distance_to(self._known, first), distance_to(self._known, second))
        return ~crosses(self._known, first, second) & (nearest > 2 * SAME_PLACE)

    def _bisected(self, links: Links, tolerance: float) -> tuple[Places, Places]:
        first, second = self.places(links[:, 0]), self.places(links[:, 1])
        own, misses = self._labels(links)[:, 0], np.zeros(len(links), int)
        while len(at := np.flatnonzero((abs(first - second).max(axis=1) > tolerance) & (misses < 3))):
            # After a place with no label, try to either side of it before giving up.
            middle = first[at] + np.array([0.5, 0.25, 0.75])[misses[at], None] * (second[at] - first[at])
            found = self._label(middle)
            same, other = found == own[at], (found != own[at]) & (found >= 0)
            first[at[same]], second[at[other]] = middle[same], middle[other]
            misses[at] += found < 0
        return first, second
