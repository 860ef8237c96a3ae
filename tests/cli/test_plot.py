import subprocess
import sys

import pytest
import xarray as xr
from synthetic import grid, table

from sweep._analyses.stored import open_store, select
from sweep._cli import main


@pytest.fixture
def store(tmp_path):
    dataset = grid(["k"], beta=[0.2, 0.4, 0.9], delta=[0.5, 2, 5], k=[1, 100])
    dataset.drop_dims(["claim", "parameter"]).to_zarr(tmp_path / "a.zarr", consolidated=False)
    return tmp_path / "a.zarr"


@pytest.mark.parametrize(("suffix", "opening"), [("png", b"\x89PNG"), ("SVG", b"<?xml"), ("pdf", b"%PDF")])
def test_the_ending_chooses_the_format(store, suffix, opening):
    output = store.with_name(f"map.{suffix}")
    assert main(["plot", str(store), "-o", str(output), "--sel", "k=1"]) == 0
    assert output.read_bytes().startswith(opening)


def test_a_map_uses_neither_pyplot_nor_dask_arrays(store):
    assert not open_store(str(store)).chunks
    script = (
        "import sys; from sweep._cli import main;"
        "assert main(sys.argv[1:]) == 0; assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, "plot", store, "-o", store.with_name("a.png")], check=True)


def test_sel_takes_the_nearest_value_on_the_axis_scale_or_the_matching_rows(store):
    chosen = select(xr.open_zarr(store, consolidated=False), {"k": "20", "beta": "0.6"})
    assert (chosen.k, chosen.beta) == (100, 0.4)
    rows = table(beta=[0.1, 0.2, 0.3], city=["a", "b", "a"])
    assert select(rows, {"city": "a"}).beta.values.tolist() == [0.1, 0.3]
    assert select(rows, {"point": "1"}).city == "b"


@pytest.mark.parametrize(
    ("name", "message"), [("absent", "no store"), (".", "not a store"), ("a.zarr/zarr.json", "not a store")]
)
def test_something_else_in_place_of_a_store_is_refused(store, name, message, capsys):
    assert main(["plot", str(store.parent / name), "-o", str(store.with_name("a.png"))]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("-o a.jpg", ".png, .svg or .pdf"),
        ("-o absent/a.png", "no folder"),
        ("-o a.png --sel k", "NAME=VALUE"),
        ("-o a.png --sel kk=1", "Did you mean 'k'"),
        ("-o a.png --sel k=1000", "from 1 to 100"),
        ("-o a.png --sel k=nan", "from 1 to 100"),
        ("-o a.png --sel k=one", "takes a number"),
        ("-o a.png --claim x", "holds no claims"),
        ("-o a.png --until 3", "no meaning for --kind map"),
        ("-o a.png --kind phase", "--model"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(store, words, message, capsys, monkeypatch):
    monkeypatch.chdir(store.parent)
    assert main(["plot", store.name, *words.split()]) == 2
    assert message in capsys.readouterr().err
    assert list(store.parent.iterdir()) == [store]
