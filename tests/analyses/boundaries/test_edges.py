"""Edges by bisection, on labels whose edges are known."""

import numpy as np
import pytest

from sweep._analyses.boundaries.edges import EdgeFinder
from sweep._analyses.boundaries.geometry import loose_ends

LINES = [np.linspace(0, 1, 16)] * 2


def edges(label, known=(), beside_known=False):
    grid = np.stack(np.meshgrid(*LINES, indexing="ij"), axis=-1)
    labels = label(grid.reshape(-1, 2)).reshape(16, 16)
    return [edge.places for edge in EdgeFinder(label, LINES, known, beside_known).find(labels, 1e-8)]


@pytest.mark.parametrize("radius", [0.01, 0.7])
def test_an_arc_is_one_ordered_curve_of_twenty_vertices_however_short(radius):
    (arc,) = edges(lambda places: (np.hypot(*places.T) < radius).astype(int))
    assert len(arc) >= 20
    assert np.hypot(*arc.T) == pytest.approx(radius, abs=1e-8)
    angles = np.arctan2(*arc.T)
    assert len(set(np.sign(np.diff(angles)))) == 1
    assert np.ptp(angles) == pytest.approx(np.pi / 2, abs=0.1)


def test_an_edge_is_found_in_the_same_cell_as_a_known_curve():
    known = [np.array([[0.41, 0], [0.41, 1]])]
    (edge,) = edges(lambda places: np.digitize(places[:, 0], [0.41, 0.455]), known, beside_known=True)
    assert edge[:, 0] == pytest.approx(0.455, abs=1e-8)


def test_an_edge_that_undoes_a_known_curve_beside_it_is_found_whole():
    """No grid point lies between the two, so the grid shows one label."""
    known = [np.array([[0.41, 0], [0.45, 1]])]

    def label(places):
        return np.digitize(places[:, 0] - 0.04 * places[:, 1], [0.41, 0.413]) % 2

    (edge,) = edges(label, known, beside_known=True)
    assert edge[:, 0] - 0.04 * edge[:, 1] == pytest.approx(0.413, abs=1e-8)
    assert np.ptp(edge[:, 1]) == pytest.approx(1)


@pytest.mark.parametrize("beside_known", [False, True])
def test_a_known_curve_is_not_found_again(beside_known):
    angles = np.linspace(0, np.pi / 2, 50)
    known = [0.7 * np.column_stack([np.cos(angles), np.sin(angles)])]
    assert not edges(lambda places: (np.hypot(*places.T) < 0.7).astype(int), known, beside_known)


def test_an_edge_that_runs_into_places_with_no_label_has_a_loose_end():
    (edge,) = edges(lambda places: np.where(places[:, 1] > 0.6, -1, places[:, 0] > 0.51))
    (end,) = loose_ends(edge, [], 0.03)
    assert end == pytest.approx([0.51, 0.6], abs=0.02)
    assert not loose_ends(edge, [np.array([[0, 0.6], [1, 0.6]])], 0.03)


def test_edges_between_different_labels_are_not_joined():
    found = edges(lambda places: np.select([places[:, 0] < 0.45, places[:, 1] < 0.55], [0, 1], 2))
    assert len(found) == 3
    assert all(len(edge) >= 20 and np.ptp(edge, axis=0).min() < 1e-7 for edge in found)


def test_places_with_no_label_only_blur_the_edge():
    (edge,) = edges(lambda places: np.select([places[:, 0] < 0.5101, places[:, 0] > 0.5103], [0, 1], -1))
    assert edge[:, 0] == pytest.approx(0.5102, abs=1e-3)
