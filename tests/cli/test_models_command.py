"""`sweep models`."""

from sbml_files import File

import sweep
from sweep._cli import main
from sweep._readers.experiment import load_plan
from sweep._readers.loading import builtin_names, bundled_experiments


def test_the_list_has_every_model_and_experiment(capsys):
    assert main(["models"]) == 0
    assert {*builtin_names(), *bundled_experiments()} <= set(capsys.readouterr().out.split())


def test_a_model_is_described_with_its_parameters_and_claims(capsys):
    assert main(["models", "white_comiskey"]) == 0
    model = sweep.load_model("white_comiskey")
    names = {*model.parameters, *(claim.name for claim in model.claims)}
    assert names <= set(capsys.readouterr().out.split())


def test_a_printed_experiment_can_be_saved_and_loaded(tmp_path, capsys):
    assert main(["models", "demo"]) == 0
    (tmp_path / "mine.toml").write_text(capsys.readouterr().out)
    assert load_plan(tmp_path / "mine.toml").describe() == load_plan("demo").describe()


def test_a_mistyped_name_exits_2_with_the_nearest(capsys):
    assert main(["models", "light_heavi"]) == 2
    assert "Did you mean 'light_heavy'" in capsys.readouterr().err


def test_an_sbml_file_is_described_in_an_experiment_that_loads(tmp_path, capsys):
    file = File(
        {"S": 99, "I": 1, "Q": 0, "R": 0},
        {"k": 0.1, "beta": 0.02, "lambda": 0.5},
        ["S -> I: beta * S * (I + Q)", "I -> Q: k * I", "Q -> R: k * Q"],
    )
    file.model.setName('Two\nlines = "one"')
    assert main(["models", str(file.save(tmp_path))]) == 0
    (tmp_path / "mine.toml").write_text(printed := capsys.readouterr().out)
    assert {"S", "R", "k", "lambda", "r3"} <= set(printed.split())
    plan = load_plan(tmp_path / "mine.toml")
    assert (plan.model.infected, list(plan.space.sizes)) == (("I", "Q"), ["beta"])
