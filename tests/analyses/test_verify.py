"""`sweep verify`, on stores that the release wrote. Closed forms say which of their values are right."""

import json
import shutil
from pathlib import Path

import hiv_control
import numpy as np
import pytest
import vaccination
import xarray as xr

import sweep
from sweep._cli import main
from sweep._model.labels import Outcome, Regime

# Both were written by release c9ce0b54b4e4, and must never be made again. The first is half finished.
RIGHT = Path(__file__).parents[1] / "data" / "format1.zarr"
FALSE_DFE = RIGHT.with_name("released_hiv_control.zarr")


@pytest.fixture(scope="module")
def model_file(tmp_path_factory):
    return vaccination.write_model(tmp_path_factory.mktemp("model"))


@pytest.fixture
def plane():
    return xr.open_zarr(RIGHT, chunks=None).load()


def first(mask):
    return dict(zip(mask.dims, np.argwhere(mask.values)[0], strict=True))


def test_a_right_store_passes_with_its_progress_shown(model_file, plane, capsys, monkeypatch):
    assert ((plane.regime == vaccination.regime(plane.beta, plane.phi)) | (plane.regime == 0)).all()
    monkeypatch.setattr("sweep._batch.progress._ITEM_GAP_SECONDS", 0)
    assert main(["verify", str(RIGHT), "--model", str(model_file), "--points", "8"]) == 0
    out, err = capsys.readouterr()
    assert out == "Recomputed 8 of 200 decided points: none disagrees.\n"
    assert "up to 8 points" in err and "7 of 8 points recomputed" in err


def test_swapped_outcomes_are_found_in_a_copy(model_file, plane, tmp_path, capsys):
    at = first((plane.basin_dfe > 0) & (plane.basin_dfe < 1))
    outcomes = plane.outcome[at].values
    # With their prevalences swapped too, the point does not contradict itself.
    pair = [int(np.argmax(outcomes == code)) for code in (Outcome.dfe, Outcome.endemic)]
    for name in ("outcome", "final_prevalence"):
        plane[name][at | {"start": pair}] = plane[name][at].values[pair[::-1]]
    plane.to_zarr(tmp_path / "copy.zarr", consolidated=False)

    command = ["verify", str(tmp_path / "copy.zarr"), "--model", str(model_file), "--points", "12", "--json"]
    assert main(command) == 1
    report = json.loads(capsys.readouterr().out)
    assert report["checked"] == 12 and len(report["disagreements"]) == 2
    for start, stored, recomputed in zip(pair, ("endemic", "dfe"), ("dfe", "endemic"), strict=True):
        (found,) = (found for found in report["disagreements"] if found["stored"] == stored)
        assert found["parameters"] == {name: float(plane[name][index]) for name, index in at.items()}
        assert list(found["start"].values()) == pytest.approx(plane.start_state[start].values)
        assert (found["variable"], found["recomputed"]) == ("outcome", recomputed)


def test_each_variable_of_a_point_is_checked(model_file, plane):
    point = plane.isel(first(plane.regime == Regime.bistable)).isel(start=[0, 1])
    right = {
        "n_endemic": 2,
        "n_attractors": 2,
        "prevalence": float(vaccination.prevalence(point.beta, point.phi)),
        "r0": float(vaccination.r0(point.beta, point.phi)),
    }
    report = sweep.verify(point.assign({name: 0.5 * point[name] for name in right}), model_file)
    assert not report
    assert {found.variable: found.recomputed for found in report.disagreements} == pytest.approx(right)


def test_the_false_dfe_of_the_release_is_caught():
    stored = xr.open_zarr(FALSE_DFE).sel(m=[0.35, 0.815, 0.825, 0.835, 0.9]).isel(start=[0, 1])
    report = sweep.verify(stored, hiv_control.model, points=5)
    found = {(found.parameters["m"], found.variable): found for found in report.disagreements}
    assert {m for m, _ in found} == {0.815, 0.825, 0.835} and not report.unsettled
    for m in (0.815, 0.825, 0.835):
        assert (found[m, "regime"].stored, found[m, "regime"].recomputed) == ("dfe", "bistable")
        assert found[m, "prevalence"].recomputed == pytest.approx(hiv_control.equilibria(m)[-1][1:4].sum())
    assert "regime: stored dfe, recomputed bistable" in str(report)


def test_no_point_is_begun_once_the_time_is_up(model_file, monkeypatch, capsys):
    monkeypatch.setattr("sweep._analyses.verify.api._SECONDS", 0)
    assert sweep.verify(RIGHT, model_file).checked == 1
    assert "--points 200" in capsys.readouterr().err


def test_what_cannot_be_verified_is_refused_with_the_cause(model_file, plane, tmp_path):
    changed = Path(shutil.copytree(model_file.parent, tmp_path / "changed")) / model_file.name
    changed.write_text(changed.read_text().replace("p.c", "2 * p.c"))
    for given, model, message in [
        (plane, None, "--model FILE"),
        (plane, changed, "differs from the store's"),
        (plane.regime, model_file, "not a DataArray"),
        (plane.drop_vars("regime"), model_file, "no `regime`"),
        (plane.isel(first(plane.regime == Regime.pending)), model_file, "nothing to verify"),
    ]:
        with pytest.raises(sweep.InputError, match=message):
            sweep.verify(given, model)
