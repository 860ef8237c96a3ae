"""Points, segments and polylines in the plane."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree, shortest_path
from scipy.spatial import KDTree

from .window import Place, Places


def distance_to(lines: Sequence[Places], points: Places) -> Float[np.ndarray, " point"]:
    """From each point to the nearest polyline."""
    nearest = np.full(len(points), np.inf)
    for line in lines:
        chords = np.diff(line, axis=0, append=line[-1:])
        offsets = points[:, None] - line
        shares = ((offsets * chords).sum(axis=2) / np.maximum((chords**2).sum(axis=1), 1e-300)).clip(0, 1)
        nearest = np.minimum(
            nearest, np.linalg.norm(offsets - shares[..., None] * chords, axis=2).min(axis=1)
        )
    return nearest


def loose_ends(line: Places, others: Sequence[Places], reach: float) -> list[Place]:
    """Those that are near neither each other, another polyline nor the frame of the unit square."""
    ends = line[[0, -1]]
    if np.linalg.norm(ends[1] - ends[0]) < reach:
        return []
    return list(ends[np.minimum(distance_to(others, ends), 0.5 - abs(ends - 0.5).max(axis=1)) > reach])


def chains(points: Places, reach: float) -> list[Int[np.ndarray, " vertex"]]:
    """Scattered points as paths: the longest through a spanning tree of near neighbours, then the rest."""
    paths, left = [], np.arange(len(points))
    while len(left):
        tree = KDTree(points[left])
        links = tree.sparse_distance_matrix(tree, reach, output_type="coo_matrix")
        links.data += 1e-9
        forest = minimum_spanning_tree(links)
        groups = connected_components(forest, directed=False)[1]
        members = np.flatnonzero(groups == 0)
        start = members[shortest_path(forest, directed=False, indices=members[0])[members].argmax()]
        lengths, previous = shortest_path(forest, directed=False, indices=start, return_predecessors=True)
        path = [members[lengths[members].argmax()]]
        while path[-1] != start:
            path.append(previous[path[-1]])
        paths.append(left[path])
        # A twig beside the path adds nothing to it.
        left = left[distance_to([points[left[path]]], points[left]) > reach / 3]
    return paths
