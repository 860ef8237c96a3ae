"""Any region of a space is made from its indices, and agrees with the whole."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

from sweep._model import sampling
from sweep._model.sampling import METHODS, unit_points
from sweep._model.space import as_grid, as_sample


@given(
    method=st.sampled_from(METHODS), count=st.integers(2, 200), cut=st.integers(0), seed=st.integers(0, 99)
)
def test_a_sample_does_not_depend_on_how_it_is_cut(method, count, cut, seed):
    cut = 1 + cut % (count - 1)
    pieces = [unit_points(method, seed, count, 3, *ends) for ends in ((0, cut), (cut, count))]
    np.testing.assert_array_equal(np.concatenate(pieces), unit_points(method, seed, count, 3, 0, count))


@given(count=st.integers(1, 300), seed=st.integers(0, 99))
def test_a_latin_hypercube_has_a_point_in_every_stratum(count, seed):
    strata = np.floor(unit_points("lhs", seed, count, 2, 0, count) * count)
    assert (np.sort(strata, axis=0) == np.arange(count)[:, None]).all()


def test_a_latin_hypercubes_columns_are_independent():
    correlation = np.corrcoef(unit_points("lhs", 0, 10_000, 6, 0, 10_000).T)
    assert abs(correlation - np.eye(6)).max() < 0.04


def test_sobol_points_are_scipys():
    np.testing.assert_array_equal(unit_points("sobol", 3, 64, 2, 0, 64), qmc.Sobol(2, rng=3).random(64))


@pytest.mark.parametrize("count", [1, 2, 3, 1025])
def test_any_stretch_of_sobol_points_is_scipys_from_the_cache_too(count, tmp_path, monkeypatch):
    monkeypatch.setenv("SWEEP_CACHE", str(tmp_path))
    expected = qmc.Sobol(5, rng=8).random(2048)[count // 3 : count]
    for damaged in (False, False, True):
        sampling._sobol_basis.cache_clear()
        for file in tmp_path.iterdir() if damaged else ():
            file.write_bytes(file.read_bytes()[:-4] + b"1234")
        np.testing.assert_array_equal(unit_points("sobol", 8, count, 5, count // 3, count), expected)
        assert len(list(tmp_path.iterdir())) == 1


def test_a_log_range_is_uniform_in_its_logarithm():
    sample = as_sample({"count": 1024, "over": {"beta": {"from": 1e-3, "to": 10, "scale": "log"}}})
    exponents = np.log10(sample.points((slice(None),))["beta"])
    assert np.quantile(exponents, [0, 0.25, 0.5, 1]) == pytest.approx([-3, -2, -1, 1], abs=0.01)


def test_a_grids_region_runs_in_c_order():
    grid = as_grid({"a": [1, 2, 3], "b": {"from": 10, "to": 40, "points": 4}})
    points = grid.points((slice(1, 3), slice(0, 2)))
    assert (points["a"].tolist(), points["b"].tolist()) == ([2, 2, 3, 3], [10, 20, 10, 20])
