import csv
import io
import tracemalloc
from xml.etree import ElementTree

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from sweep._results import export
from sweep._results.plots.text import literal, shown


def test_text_that_a_spreadsheet_would_run_stays_text(tmp_path):
    cells = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "-2.5", "+1e3", "a=b"]
    ds = xr.Dataset({"r0": ("point", -np.ones(8))}, {"=name": ("point", np.array(cells, object))})
    export.write_csv(ds, tmp_path / "t.csv", None)
    with (tmp_path / "t.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["'=name"] for row in rows] == [*(f"'{cell}" for cell in cells[:5]), *cells[5:]]
    assert {row["r0"] for row in rows} == {"-1.0"}


def test_netcdf_written_in_pieces_reads_back_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr(export, "_MOST_CELLS", 4)
    values = np.arange(35.0).reshape(7, 5)
    variables = {
        "a": (("point", "start"), np.where(values > 3, values, np.nan), {"long_name": "A"}),
        "flag": ("point", values[:, 0] > 9),
        "code": ("point", np.arange(7, dtype="uint8")),
    }
    ds = xr.Dataset(variables, {"beta": ("point", values[:, 1]), "mu": 0.5}, {"model": "m"})
    ds.a.encoding["preferred_chunks"] = {"point": 3, "start": 5}
    export.write_netcdf(ds, tmp_path / "a.nc")
    back = xr.load_dataset(tmp_path / "a.nc")
    xr.testing.assert_identical(back, ds)
    assert dict(back.dtypes) == dict(ds.dtypes)


def test_netcdf_never_holds_a_whole_variable(tmp_path):
    ds = xr.Dataset({"a": (("x", "y"), np.ones((2000, 2000)))})
    ds.to_zarr(tmp_path / "a.zarr", encoding={"a": {"chunks": (250, 250)}}, consolidated=False)
    lazy = xr.open_zarr(tmp_path / "a.zarr", chunks=None, consolidated=False)
    export.write_netcdf(lazy.isel(x=[0]), tmp_path / "a.nc")
    tracemalloc.start()
    export.write_netcdf(lazy, tmp_path / "a.nc")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < ds.nbytes / 4 and xr.load_dataset(tmp_path / "a.nc").identical(ds)


def test_a_control_character_in_a_label_leaves_an_svg_readable():
    figure = Figure()
    figure.text(0, 0, literal("schools\vclosed"))
    figure.text(0, 0.5, shown("$a\x01b$"))
    figure.savefig(svg := io.BytesIO(), format="svg")
    assert ElementTree.fromstring(svg.getvalue()).tag.endswith("svg") and b"schools closed" in svg.getvalue()
