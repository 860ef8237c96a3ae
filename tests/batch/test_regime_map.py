import dataclasses
import json
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import vaccination
import xarray as xr
from toy_job import snapshot

import sweep
from sweep._analyses.rebuilt import Rebuilt
from sweep._cli import main

GRID = {"beta": [0.5, 4.0, 8.0], "phi": [0.1, 0.3]}
EXTRAS = ["equilibrium_state", "equilibrium_growth", "final_state", "cycle_range"]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return sweep.load_model(vaccination.write_model(tmp_path_factory.mktemp("model")))


@pytest.fixture
def store(tmp_path):
    return tmp_path / "map.zarr"


@pytest.mark.filterwarnings("error")
def test_every_variable_is_stored_as_documented(model, store):
    experiment = sweep.Experiment(model, GRID, store={"add": EXTRAS})
    sweep.run(experiment, store)
    ds = xr.open_zarr(store).load()
    xr.testing.assert_identical(ds, sweep.run(experiment))
    np.testing.assert_array_equal(ds.regime, vaccination.regime(ds.beta, ds.phi))
    np.testing.assert_allclose(ds.r0, vaccination.r0(ds.beta, ds.phi))
    np.testing.assert_allclose(ds.prevalence, vaccination.prevalence(ds.beta, ds.phi), atol=1e-9)
    np.testing.assert_allclose(
        ds.equilibrium_state.sel(state="I").max("equilibrium"), ds.prevalence, atol=1e-9
    )
    np.testing.assert_allclose(ds.final_state.sel(state="I"), ds.final_prevalence, atol=1e-6)
    np.testing.assert_array_equal(ds.equilibrium_growth.isel(equilibrium=0) > 0, ds.r0 > 1)
    np.testing.assert_array_equal(ds.claim_violated.sel(claim="threshold"), ds.regime == 3)
    np.testing.assert_allclose(ds.basin_dfe, (ds.outcome == 1).mean("start"))
    assert (ds.regime == 3).any() and ds.start_state.dims == ("start", "state")
    assert ds.regime.flag_meanings.split()[:4] == ["pending", "dfe", "endemic", "bistable"]
    assert json.loads(ds.attrs["experiment"])["grid"]["phi"] == {"values": [0.1, 0.3]}
    assert ds.attrs["sweep_format"] == 1 and not ds.attrs["model_builtin"]


def test_a_pending_point_has_no_real_value(model, store):
    grid = {"beta": np.linspace(0.5, 8, 600)}
    ds = sweep.run(sweep.Experiment(model, grid, store={"add": EXTRAS}), store, shard=(0, 2))
    pending = ds.isel(beta=(ds.regime == 0).values).drop_vars(["regime", "start_state"])
    assert 0 < pending.sizes["beta"] < 600 and (pending.outcome == 0).all()
    assert all(values.isnull().all() for values in pending.drop_vars("outcome").values())


def test_a_sample_is_stored_with_its_points_as_coordinates(model, store):
    over = {"beta": {"from": 0.5, "to": 8, "scale": "log"}, "phi": {"from": 0.05, "to": 0.5}}
    dropped = ["outcome", "final_prevalence", "start_state"]
    ds = sweep.run(
        sweep.Experiment(model, sample={"count": 700, "over": over}, store={"drop": dropped}), store
    )
    assert set(ds.coords) == {"beta", "phi", "claim"} and set(ds.dims) == {"point", "claim"}
    assert ds.beta.scale == "log"
    np.testing.assert_allclose(ds.r0, vaccination.r0(ds.beta, ds.phi))


def test_a_tables_text_becomes_a_coordinate(model, store):
    table = {"scenario name": ["mild", "s\u00e9v\u00e8re"], "beta": [0.5, 8.0]}
    ds = sweep.run(sweep.Experiment(model, table=table), store)
    assert ds.regime.scenario_name.values.tolist() == table["scenario name"]
    assert ds.regime.values.tolist() == [1, 2]


def test_no_axes_give_one_point(model, store):
    assert sweep.run(sweep.Experiment(model, parameters={"beta": 8}), store).regime.values.tolist() == [2]


def test_an_r0_axis_stores_the_parameter_that_gives_it(model, store):
    grid = {"r0": {"values": [0.5, 1.5], "via": "beta"}, "phi": [0.1, 0.3]}
    ds = sweep.run(sweep.Experiment(model, grid), store)
    assert "r0" in ds.coords and "beta" in ds.data_vars
    np.testing.assert_allclose(vaccination.r0(ds.beta, ds.phi), [[0.5, 0.5], [1.5, 1.5]])


def test_undecided_points_are_counted_with_their_remedy(model, store, capsys):
    ds = sweep.run(sweep.Experiment(model, {"beta": [4.0, 8.0]}, solver={"max_steps": 2}), store)
    undecided = ds.isel(beta=(ds.regime == 6).values)
    summary = capsys.readouterr().err
    assert (
        f"{int((ds.outcome == 4).sum())} trajectories undecided" in summary and "raise max_steps" in summary
    )
    assert undecided.sizes["beta"] > 0
    for name in ("n_endemic", "n_attractors", "prevalence", "basin_dfe", "claim_applies", "claim_violated"):
        assert undecided[name].isnull().all()
    assert main(["status", str(store)]) == 0 and "raise max_steps" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"table": {"beta": [1.0], "regime": ["low"]}}, "column 'regime'.*Rename"),
        ({"table": {"beta": [1.0], "point": ["a"]}}, "column 'point'.*Rename"),
        ({"grid": GRID, "store": {"drop": ["regime"]}}, "cannot drop"),
        ({"grid": GRID, "store": {"add": ["final_states"]}}, "Did you mean 'final_state'"),
        ({"grid": GRID, "store": {"add": ["r0"], "drop": ["r0"]}}, "both adds and drops"),
    ],
)
def test_what_a_store_cannot_hold_is_refused(model, store, settings, named):
    with pytest.raises(sweep.InputError, match=named):
        sweep.run(sweep.Experiment(model, **settings), store)
    assert not store.exists()


@pytest.mark.parametrize("name", ["start", "prevalence", "progress", "a/b"])
def test_a_swept_parameter_with_a_name_in_use_is_refused(model, store, name):
    renamed = dataclasses.replace(model, parameters={**model.parameters, name: 1.0})
    with pytest.raises(sweep.InputError, match=f"parameter '{name}'.*Rename"):
        sweep.run(sweep.Experiment(renamed, {name: [1, 2]}), store)
    assert not store.exists()


def test_a_broken_claim_is_refused_before_anything_is_written(model, store):
    broken = dataclasses.replace(model, claims=[sweep.Claim("typo", lambda p, found: p.bta > 1, "converges")])
    with pytest.raises(sweep.InputError, match="bta"):
        sweep.run(sweep.Experiment(broken, GRID), store)
    assert not store.exists()


@pytest.mark.parametrize(
    ("file", "old", "new", "named"),
    [
        ("plane.toml", "to = 8", "to = 9", "grid.beta.to is 8.0 there and 9.0 here"),
        ("sisv.py", '"c": 1.0', '"c": 2.0', "parameters.c is 1.0 there and 2.0 here"),
        ("sisv.py", "p.theta", "2 * p.theta", "the rate of S, the rate of V"),
    ],
)
def test_an_edited_experiment_or_model_is_refused(tmp_path, store, capsys, file, old, new, named):
    command = ["run", str(vaccination.write_experiment(tmp_path, 3)), "-o", str(store)]
    assert main(command) == main(command) == 0
    before = snapshot(store)
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
    assert main(command) == main(["slurm", *command[1:], "--shards", "2"]) == 2
    assert named in capsys.readouterr().err and snapshot(store) == before


def test_asking_for_a_missing_gpu_says_how_to_get_one(tmp_path, store, capsys):
    if jax.default_backend() == "gpu":
        pytest.skip("this machine has a GPU")
    assert (
        main(["run", str(vaccination.write_experiment(tmp_path, 3)), "-o", str(store), "--device", "gpu"])
        == 2
    )
    assert "jax[cuda12]" in capsys.readouterr().err and not store.exists()


def test_an_array_beyond_slurms_usual_size_is_warned_of(tmp_path, store, capsys):
    experiment = str(vaccination.write_experiment(tmp_path, 3))
    assert main(["slurm", experiment, "-o", str(store), "--shards", "2000"]) == 0
    assert "MaxArraySize" in capsys.readouterr().err


def test_the_slurm_script_fills_the_store_from_any_folder(tmp_path, capsys, monkeypatch):
    vaccination.write_experiment(tmp_path, 3)
    monkeypatch.chdir(tmp_path)
    assert main(["slurm", "plane.toml", "-o", "it's a map.zarr", "--shards", "1"]) == 0
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "0")
    subprocess.run(["bash", "-c", capsys.readouterr().out], cwd=tmp_path.parent, check=True)
    ds = xr.open_zarr(tmp_path / "it's a map.zarr")
    np.testing.assert_array_equal(ds.regime, vaccination.regime(ds.beta, ds.phi))


FIXTURE = Path(__file__).parents[1] / "data" / "format1.zarr"


def test_a_format_1_store_opens_without_this_package():
    script = (
        "import sys, warnings, xarray, zarr; warnings.simplefilter('error'); "
        "print(xarray.open_zarr(sys.argv[1], chunks=None).load().regime.dtype, 'sweep' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script, FIXTURE], text=True).split() == [
        "uint8",
        "False",
    ]


def test_a_format_1_store_reports_and_resumes(tmp_path, store, capsys):
    """The fixture is shard 0 of 2 of this experiment. It must never be made again."""
    shutil.copytree(FIXTURE, store)
    assert main(["status", str(store)]) == 0 and "1 of 2 chunks done" in capsys.readouterr().out
    assert (xr.open_zarr(store).regime == 0).sum() == 200
    solver = json.loads(xr.open_zarr(store).attrs["experiment"])["solver"]
    settings = "[solver]\n" + "".join(f"{name} = {value!r}\n" for name, value in solver.items())
    ds = sweep.run(vaccination.write_experiment(tmp_path, 20, settings), store)
    np.testing.assert_array_equal(ds.regime, vaccination.regime(ds.beta, ds.phi))
    np.testing.assert_array_equal(ds.claim_violated.sel(claim="threshold"), ds.regime == 3)
    assert "1 chunk came from the older search" in (log := capsys.readouterr().err) and "sweep verify" in log
    assert (store / "outcome/c.0.0.0").read_bytes() == (FIXTURE / "outcome/c.0.0.0").read_bytes()


def released_experiment(folder, old, new):
    solver = json.loads(xr.open_zarr(FIXTURE).attrs["experiment"])["solver"]
    settings = "[solver]\n" + "".join(f"{name} = {value!r}\n" for name, value in solver.items())
    experiment = vaccination.write_experiment(folder, 20, settings)
    (folder / "sisv.py").write_text((folder / "sisv.py").read_text().replace(old, new))
    return experiment


def test_a_released_store_keeps_no_flag_of_a_claim_since_edited(tmp_path, store):
    shutil.copytree(FIXTURE, store)
    ds = sweep.run(released_experiment(tmp_path, "found.r0 < 1", "found.r0 < 0.5"), store, shard=(1, 2))
    np.testing.assert_array_equal(ds.claim_applies.sel(claim="threshold"), ds.r0 < 0.5)


def test_a_released_store_refuses_an_edit_that_no_sampled_value_shows(tmp_path, store):
    if json.loads(xr.open_zarr(FIXTURE).attrs["versions"])["jax"] != jax.__version__:
        pytest.skip("programs can be compared only under one version of JAX")
    shutil.copytree(FIXTURE, store)
    with pytest.raises(sweep.InputError, match="equations were edited"):
        sweep.run(released_experiment(tmp_path, "force(p.beta,", "force(p.beta.clip(max=5),"), store)
    with pytest.warns(UserWarning, match="edited since the store was made"):
        Rebuilt(xr.open_zarr(store), tmp_path / "sisv.py")


def test_editing_adding_or_removing_claims_keeps_the_finished_chunks(model, store):
    def experiment(claims):
        return sweep.Experiment(dataclasses.replace(model, claims=claims), {"beta": np.linspace(0.5, 8, 600)})

    edited = [sweep.Claim("calm", lambda p, found: p.beta > 2, "converges"), *model.claims]
    sweep.run(experiment(model.claims), store, shard=(0, 2))
    times = {file: file.stat().st_mtime_ns for file in store.glob("outcome/c*")}
    assert sweep.run(experiment(edited), store, shard=(5, 6)).claim_applies.isnull().all()
    for claims in (edited, [], model.claims):
        xr.testing.assert_identical(
            sweep.run(experiment(claims), store).load(), sweep.run(experiment(claims))
        )
    assert times and times == {file: file.stat().st_mtime_ns for file in times}
