"""A map with curves changes colour on them, however coarse its grid."""

import numpy as np
import pytest
import xarray as xr
from pictures import assert_map_shows
from synthetic import colour_at, plane

from sweep._results.plots.canvas import Canvas, save
from sweep._results.plots.colours import NAMED
from sweep._results.plots.regions import nearest_points
from sweep._results.plots.variable import draw_variable

LINE = np.linspace(0, 1, 6)
X, Y = np.meshgrid(LINE, LINE)
ACROSS, UP = np.meshgrid(*[(np.arange(200) + 0.5) / 200] * 2)


def test_pixels_take_a_point_on_their_own_side_of_a_circle():
    angles = np.linspace(0, 2 * np.pi, 100)
    owners = nearest_points(LINE, LINE, [0.5 + 0.35 * np.column_stack([np.cos(angles), np.sin(angles)])], 200)
    inside, radius = np.hypot(X - 0.5, Y - 0.5).ravel()[owners] < 0.35, np.hypot(ACROSS - 0.5, UP - 0.5)
    assert (inside == (radius < 0.35))[abs(radius - 0.35) > 0.01].all()


@pytest.mark.parametrize("ends", [(-30, 40), (0.015, 0.985)], ids=["of a wider map", "that stops short"])
def test_no_colour_leaks_round_a_curve(ends):
    owners = nearest_points(LINE, LINE, [np.column_stack([(0.23, 0.23), ends])], 200)
    assert ((X.ravel()[owners] < 0.23) == (ACROSS < 0.23))[abs(ACROSS - 0.23) > 0.01].all()


def test_a_region_with_no_point_keeps_its_cells():
    owners = nearest_points(LINE, LINE, [np.array([[x, 0], [x, 1]]) for x in (0.23, 0.37)], 200)
    assert X.ravel()[owners[100, [52, 68]]] == pytest.approx([0.2, 0.4])


def test_a_coarse_map_on_a_log_axis_is_coloured_up_to_its_curves():
    beta = np.geomspace(0.05, 0.5, 50)
    columns = {
        "beta": [0.5, 0.5, *beta],
        "delta": [0.1, 10, *(0.5 / beta)],
        "curve": [0] * 2 + [1] * 50,
        "kind": ["transcritical"] * 2 + ["fold"] * 50,
    }
    curves = xr.Dataset({name: ("vertex", column) for name, column in columns.items()})
    exact, cells = (draw_variable(plane(4), Canvas(pyplot=False), boundaries=b) for b in (curves, None))
    places = [(0.485, 0.3), (0.515, 0.3), (0.15, 3), (0.15, 3.7), (0.4, 1.15), (0.4, 1.36)]
    expected = [NAMED[name] for name in ("dfe", "endemic", "dfe", "bistable", "dfe", "bistable")]
    assert [colour_at(exact, *place) for place in places] == expected
    assert colour_at(cells, *places[1]) == NAMED["dfe"]


def test_a_saved_map_matches_its_store_and_no_other(tmp_path):
    dataset, file = plane(), tmp_path / "map.png"
    save(draw_variable(dataset, Canvas(pyplot=False)), file)
    assert_map_shows(file, dataset.regime)
    dataset.regime[3, 3] = 2
    with pytest.raises(AssertionError):
        assert_map_shows(file, dataset.regime)
