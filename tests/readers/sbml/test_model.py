"""The domain, new infections and starts of an SBML model, and the way from its file to a map."""

import dataclasses
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from pictures import assert_map_shows
from sbml_files import File, sir

import sweep
from sweep._analyses.rebuilt import Rebuilt
from sweep._analyses.study import Study
from sweep._cli import main
from sweep._model.record import Record
from sweep._readers.experiment import load_plan
from sweep._readers.sbml.infected import likely_infected


def totals(model):
    return {part.states for part in model.domain if isinstance(part, sweep.Simplex)}


def record(**values):
    return Record("name", values, values.values())


def defaults(model, **changed):
    return record(**{name: parameter.default for name, parameter in model.parameters.items()} | changed)


def test_each_population_has_a_total_and_a_counter_has_none(tmp_path):
    file = File(
        {"cases": 0, "S": 1e7, "I": 1, "R": 0, "U": 5, "V": 0, "W": 0},
        {"b": 1e-3},
        ["S -> I + cases: b * S * V", "I -> R: I", "U -> V: b * U * I", "V -> U: V", "-> W: I", "W ->: W"],
    )
    assert totals(file.load(tmp_path, ["I", "V"])) == {("S", "I", "R"), ("U", "V")}


def test_a_total_is_conserved_only_where_the_parameters_make_it_so(tmp_path):
    file = sir(deaths=0)
    file.reaction("I ->: deaths * I")
    model = file.load(tmp_path, ["I"])
    assert totals(model.specialised({}, ["beta"])) == {("S", "I", "R")}
    assert not totals(model.specialised({}, ["deaths"]))
    assert not totals(model.specialised({"deaths": 1e-6}, []))


def test_a_total_of_amounts_across_compartments(tmp_path):
    file = File({"S": 9}, {"beta": 1}, ["S -> I: beta * S * I", "I -> S: 6 * I"], size=2)
    file.compartment("ward", 0.5)
    file.species("I", InitialConcentration=4, Compartment="ward")
    model = file.load(tmp_path, ["I"])
    with pytest.warns(UserWarning, match="depends on a swept parameter"):
        ds = sweep.run(sweep.Experiment(model, {"beta": [0.3, 1, 3], "ward": [0.5, 3]}, starts=4))
    # At rest S is 6 / beta, and the amount 2 S + ward I is that at the start.
    total = 18 + 4 * ds.ward
    xr.testing.assert_allclose(ds.r0, (ds.beta * total / 12).transpose(*ds.r0.dims), rtol=1e-6)
    expected = ((total - 12 / ds.beta) / ds.ward).clip(0)
    xr.testing.assert_allclose(ds.prevalence.fillna(0), expected.transpose(*ds.r0.dims), rtol=1e-6)
    np.testing.assert_allclose(ds.start_state[0], [9, 4])
    assert not sweep.verify(ds, model).disagreements
    with pytest.raises(sweep.InputError, match=r"S \+ 0.25 I is 2, but the model's total is 10"):
        Study(load_plan(sweep.Experiment(model, starts=[{"S": 1, "I": 4}])))


def test_a_total_may_count_a_species_twice(tmp_path):
    file = File({"A": 4, "B": 1}, reactions=["2 A -> B: A * B", "B -> 2 A: B"])
    (simplex,) = (model := file.load(tmp_path, ["B"])).domain
    p = defaults(model)
    assert [simplex.weights["A"](p), simplex.weights["B"](p), simplex.total(p)] == [1, 2, 6]


def test_what_the_user_chose_is_kept(tmp_path):
    box = sweep.Box(S=(0, 1), I=(0, 1), R=(0, 1))
    assert sir().load(tmp_path, ["I"], domain=box).specialised({}, ["beta"]).domain == (box,)
    edited = dataclasses.replace(sir().load(tmp_path, ["I"]), domain=box, new_infections=None)
    assert edited.specialised({}, ["beta"]).domain == (box,)
    assert edited.specialised({}, ["beta"]).new_infections is None


def test_a_box_reaches_the_sizes_of_the_trajectory(tmp_path):
    file = File({"T": 1, "V": 1e-9}, reactions=["-> T: 3000", "T ->: T", "-> V: 1e-6 * T * V", "V ->: V"])
    (box,) = file.load(tmp_path, ["V"]).domain
    assert box.bounds == {"T": (0, 5000), "V": (0, 50)}


def test_new_infections(tmp_path):
    file = File({"S": 9, "E": 0, "I": 1}, {}, ["S + I -> E + I: S * I", "E -> I: 3 * E", "I ->: I"], size=2)
    y = record(S=5.0, E=4.0, I=2.0)
    for reactions, expected in ((None, {"E": 5}), (["r2"], {"I": 6})):
        model = file.load(tmp_path, ["E", "I"], reactions)
        assert model.new_infections(0.0, y, defaults(model)) == expected
    with pytest.raises(sweep.InputError, match="'r3' makes no infected"):
        file.load(tmp_path, ["E", "I"], ["r3"])
    with pytest.raises(sweep.InputError, match="Unknown reaction"):
        file.load(tmp_path, ["E", "I"], ["r9"])


def test_the_infected_are_guessed_from_the_equations(tmp_path):
    # Hosts a and c, each infected by the other's b and d. The immune e lose their immunity.
    reactions = ["a -> b: a * d / (a + b + e)", "c -> d: c * b", "b -> e: b", "e -> a: e", "d -> c: d"]
    model = File({"e": 0, "d": 1, "c": 50, "b": 0, "a": 100}, reactions=reactions).load(tmp_path)
    assert likely_infected(model.network) == ["d", "b"]
    model = File({"x": 1, "y": 9}, reactions=["-> x: 1", "x -> y: x * y", "y ->: 5 * y"]).load(tmp_path)
    assert likely_infected(model.network) == ["y"]


def test_a_pickled_model_needs_no_file(tmp_path):
    model = pickle.loads(pickle.dumps(sir().load(tmp_path, ["I"])))
    (tmp_path / "model.xml").unlink()
    y = record(S=0.0, I=10.0, R=0.0)
    assert model.rhs(0.0, y, defaults(model, days=2.0))["R"] == pytest.approx(5)
    assert model.rhs(0.0, y, defaults(model, days=2.0, gamma=0.3))["R"] == pytest.approx(3)
    assert model.domain[0].total(defaults(model, N=70.0)) == 70


def test_an_experiment_knows_which_derived_parameters_it_sets(tmp_path):
    model = sir().load(tmp_path, ["I"])
    assert "gamma" not in load_plan(sweep.Experiment(model, {"days": [2, 4]})).describe()["parameters"]
    model = load_plan(sweep.Experiment(model, {"days": [2, 4]}, {"gamma": 0.1})).model
    assert model.rhs(0.0, record(S=0.0, I=10.0, R=0.0), defaults(model, days=2.0))["R"] == pytest.approx(1)


def test_a_map_needs_the_infected(tmp_path):
    with pytest.raises(sweep.InputError, match="does not say which states are infected"):
        sweep.run(sweep.Experiment(sir().save(tmp_path), {"beta": [1, 2]}))
    with pytest.raises(sweep.InputError, match="does not say which states are infected"):
        sweep.equilibria(sir().save(tmp_path))
    with pytest.raises(sweep.InputError, match="'gamma' cannot be in infected"):
        sir().load(tmp_path, ["gamma"])


def test_the_first_start_is_the_files_own_at_each_point(tmp_path):
    plan = load_plan(sweep.Experiment(sir().load(tmp_path, ["I"]), {"seed": [1, 2]}, {"N": 100}))
    study = Study(plan)
    np.testing.assert_allclose(study.start_state[0], [95, 5, 0])
    shares = study.shares_at(study.engine(), plan.rows({"seed": np.array([1, 2])}))
    np.testing.assert_allclose(shares[:, 0].T, [[0.99, 0.01, 0], [0.98, 0.02, 0]])


def test_a_sensitivity_in_time_follows_an_initial_assignment(tmp_path):
    file = File({"I": 0}, {"seed": 1, "k": 0.5}, ["I ->: k * I"]).initially("I", "seed^2")
    experiment = sweep.Experiment(file.load(tmp_path, ["I"]), {"seed": [2, 3]}, starts=2)
    ds = sweep.sensitivity(experiment, method="time", times=[0, 1]).sel(state="I", time=1)
    by_seed = ds.sensitivity.sel(parameter="seed")
    np.testing.assert_allclose(ds.trajectory.sel(start=0), np.array([4, 9]) * np.exp(-0.5), 1e-5)
    np.testing.assert_allclose(by_seed.sel(start=0), np.array([4, 6]) * np.exp(-0.5), 1e-5)
    assert (by_seed.sel(start=1) == 0).all()


def test_outputs_follow_an_initial_assignment_and_need_no_infected(tmp_path):
    model = File({"I": 0}, {"seed": 1, "k": 0.5}, ["I ->: k * I"]).initially("I", "seed^2").load(tmp_path)
    outputs = {"until": 1, "last": {"final": "I"}}
    experiment = sweep.Experiment(model, {"seed": [2, 3]}, starts=2, outputs=outputs)
    ds = sweep.run(experiment)
    np.testing.assert_allclose(ds["last"].sel(start=0), np.array([4, 9]) * np.exp(-0.5), 1e-7)
    assert sweep.verify(ds, model)
    by_seed = sweep.sensitivity(experiment).elasticity_last.sel(parameter="seed")
    np.testing.assert_allclose(by_seed, [[2, 0], [2, 0]], atol=1e-6)


def test_the_manual_from_a_file_to_a_picture(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sir().save(tmp_path).rename("flu.xml")
    page = (Path(__file__).parents[3] / "docs" / "sbml.md").read_text()
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        if language == "toml":
            assert load_plan("flu.toml").model.infected == ("I",)
            Path("flu.toml").write_text(code)
        elif language == "python":
            exec(compile(code, "sbml.md", "exec"), {})
        else:
            for command, _, target in (line.partition(" > ") for line in code.splitlines()):
                assert main(command.split()[1:]) == 0
                if target:
                    Path(target).write_text(capsys.readouterr().out)
    assert_map_shows("flu.png", xr.open_zarr("flu.zarr").regime)
    plane = xr.open_zarr("flu.zarr")
    np.testing.assert_allclose(plane.r0, plane.beta / (plane.gamma + 0.01), 1e-6)
    assert (plane.sweep.mask("endemic") == (plane.r0 > 1)).all()
    np.testing.assert_allclose(plane.start_state[0], [995, 5, 0])
    assert sweep.load_model("flu.toml").infected == ("I",)
    assert sweep.load_model("flu.xml").infected == ()
    assert Rebuilt(plane, "flu.xml").model.infected == ("I",)

    # Not even the rates change here.
    sir().initially("R", "0 * seed").save(tmp_path).replace("flu.xml")
    with pytest.raises(sweep.InputError, match="model_file"):
        sweep.run("flu.toml", "flu.zarr")
    with pytest.raises(sweep.InputError, match="differs from the file"):
        Rebuilt(plane, "flu.xml")
