import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import grid, plane, table, with_elasticities

import sweep
from sweep._analyses import stored


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(stored, "_BLOCK_CELLS", 7)


@pytest.fixture
def six():
    """dfe, dfe, bistable at beta = 0.3; all endemic at 0.9, but one is pending."""
    dataset = grid(beta=[0.3, 0.9], delta=[0.1, 1, 5])
    dataset["regime"][1, 2] = 0
    return dataset


def test_shares_count_pending_points_too(six):
    shares = six.sweep.shares().to_series()
    assert shares[shares > 0].to_dict() == {
        "pending": 1 / 6,
        "dfe": 2 / 6,
        "endemic": 2 / 6,
        "bistable": 1 / 6,
    }


def test_shares_leave_out_points_hidden_by_where(six):
    assert six.where(six.beta < 0.5).sweep.shares().sel(regime="dfe") == 2 / 3


@pytest.mark.parametrize("by", ["beta", "delta", ("delta", "beta")])
def test_shares_by_axis_are_the_means_of_masks_whatever_the_block(by, small_blocks):
    dataset = grid(beta=np.linspace(0.1, 1, 5), delta=np.linspace(0.1, 5, 4), k=[1, 2, 3])
    mask = dataset.sweep.mask("bistable")
    expected = mask.mean([dim for dim in mask.dims if dim not in np.atleast_1d(by)])
    found = dataset.sweep.shares(by).sel(regime="bistable", drop=True)
    xr.testing.assert_allclose(found.transpose(*expected.dims), expected)


def test_a_mask_joins_regimes_and_corrects_a_misspelling(six):
    assert six.sweep.mask("bistable", "endemic").values.tolist() == [
        [False, False, True],
        [True, True, False],
    ]
    with pytest.raises(sweep.InputError, match="Did you mean 'bistable'"):
        six.sweep.mask("bistabel")


def test_csv_has_a_row_per_point_with_names_and_every_digit(tmp_path, small_blocks):
    dataset = plane(9)
    dataset.sweep.to_csv(tmp_path / "a.csv")
    rows = pd.read_csv(tmp_path / "a.csv", converters={"prevalence": float})
    assert list(rows) == ["beta", "delta", "r0", "regime", "prevalence"]
    assert rows.prevalence.tolist() == dataset.prevalence.values.ravel().tolist()
    assert np.allclose(rows.r0, 2 * rows.beta)
    assert ((rows.regime == "endemic") == (rows.r0 > 1)).all()


def test_csv_adds_rows_for_another_dimension(tmp_path, small_blocks):
    with_elasticities(plane(4)).sweep.to_csv(tmp_path / "a.csv")
    rows = pd.read_csv(tmp_path / "a.csv")
    assert len(rows) == 2 * 4 * 5
    assert set(rows.query("parameter == 'delta'").elasticity_prevalence.dropna()) == {-0.5}
    assert (rows.elasticity_prevalence.isna() == (rows.regime == "dfe")).all()


def test_text_survives_both_formats(tmp_path):
    cities = ['a, "b"', "Zürich\n北京"]
    dataset = table(beta=[0.1, 0.9], city=np.array(cities, np.dtypes.StringDType()))
    dataset.sweep.to_csv(tmp_path / "a.csv")
    dataset.sweep.to_netcdf(tmp_path / "a.nc")
    assert pd.read_csv(tmp_path / "a.csv").city.tolist() == cities
    assert xr.load_dataset(tmp_path / "a.nc").city.values.tolist() == cities


def test_netcdf_round_trip_keeps_values_and_meanings_and_leaves_the_dataset_alone(six, tmp_path):
    six.sweep.to_netcdf(tmp_path / "a.nc")
    back = xr.load_dataset(tmp_path / "a.nc")
    xr.testing.assert_equal(back, six)
    assert stored.meanings(back.regime) == stored.meanings(six.regime)
    assert back.attrs["experiment"] == six.attrs["experiment"]
    assert six.attrs["model_builtin"] is False
    assert isinstance(six.regime.attrs["flag_values"], list)


def test_a_failed_export_keeps_the_old_file(six, tmp_path):
    (tmp_path / "a.nc").write_text("old")
    with pytest.raises(TypeError):
        six.assign_attrs(odd=object()).sweep.to_netcdf(tmp_path / "a.nc")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("a.nc", "old")]
