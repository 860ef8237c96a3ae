"""What SBML's elements mean, against libRoadRunner and closed forms."""

import re

import numpy as np
import pytest
from sbml_files import File, configure, sir

import sweep

TIMES = np.linspace(0, 4, 9)


def test_level_3(tmp_path):
    file = File({"a": 3, "lambda": 0.5}, {"k": 0.4, "_1": 2, "factor": 3, "own": 0.5, "w": -1}, size=2.5)
    file.compartment("grows", 0.5)
    file.model.setConversionFactor("factor")
    file.species("amount", InitialConcentration=2, HasOnlySubstanceUnits=True, ConversionFactor="own")
    file.species("diluted", InitialAmount=2, Compartment="grows")
    file.species("still", InitialConcentration=2, Compartment="grows")
    file.species("fed", InitialAmount=4, BoundaryCondition=True)
    file.species("driven", InitialConcentration=1, BoundaryCondition=True)
    file.reaction("2 a + fed -> lambda: k * a^2 * fed", k=0.03)
    file.reaction("driven -> amount: k * driven + rate", rate=0.2)
    file.reaction("amount -> diluted: k * amount", k=0.2)
    file.reaction("a -> a + diluted: _1 * still / 10").getProduct(1).setId("count")
    file.rule("count", "1 + time / 4").rule("later", "earlier + r1").rule("earlier", "a * count")
    file.rule("grows", "0.2 * grows", rate=True).rule("driven", "-k * driven", rate=True)
    file.rule("w", "rateOf(a) - 1", rate=True).initially("a", "_1 * fed + cell")
    model = file.load(tmp_path)
    assert {"k", "r1_k", "r3_k", "rate", "fed", "cell"} <= model.parameters.keys()
    result = sweep.simulate(model, TIMES)
    assert set(result) >= {
        "a",
        "lambda",
        "amount",
        "diluted",
        "still",
        "fed",
        "driven",
        "w",
        "later",
        "count",
    }
    # libRoadRunner's rateOf(a) is not the slope of its own a here.
    file.assert_as_roadrunner(result.drop_vars("w"))
    np.testing.assert_allclose(result.w, result.a - result.a[0] - TIMES - 1, 1e-6)
    np.testing.assert_allclose(result.still, 2 * np.exp(-0.2 * TIMES), 1e-6)
    assert (sweep.simulate(model, TIMES, start={"w": -3}).w - result.w).values == pytest.approx(-2)


def test_level_2_with_stoichiometry_math(tmp_path):
    file = File({"a": 3, "b": 0}, {"n": 1.5}, size=0.1, level=(2, 4))
    reaction = file.reaction("a -> b: cell * k * a", k=0.7)
    configure(reaction.getProduct(0).createStoichiometryMath(), Math="2 * n")
    result = sweep.simulate(file.save(tmp_path), TIMES, {"k": 0.5})
    np.testing.assert_allclose(result.b, 9 * (1 - np.exp(-0.5 * TIMES)), 1e-6)


def test_no_parameters_and_a_state_called_time(tmp_path):
    file = File(parameters={"time": 1}, size=None).rule("time", "-2", rate=True)
    model = file.load(tmp_path)
    assert not model.parameters
    np.testing.assert_allclose(sweep.simulate(model, TIMES).time_, 1 - 2 * TIMES, atol=1e-12)


def test_initial_assignments_follow_swept_parameters(tmp_path):
    result = sweep.simulate(sir().save(tmp_path), [0, 20], {"N": [100, 200], "seed": [1, 2, 3]})
    assert (result.S.sel(time=0) == result.N - result.seed).all()
    sir(N=200, seed=3).assert_as_roadrunner(result.sel(N=200, seed=3, drop=True))


def test_a_rule_of_parameters_follows_them_unless_it_is_set(tmp_path):
    model = File(parameters={"days": 10}).rule("gamma", "1 / days").rule("twice", "2 * gamma").load(tmp_path)
    assert model.parameters["gamma"].default == 0.1

    def twice(**parameters):
        return sweep.simulate(model, [0], parameters).twice.values.ravel().tolist()

    assert twice(days=[2, 4]) == [1, 0.5]
    assert twice(gamma=[0.1, 3], days=2) == [0.2, 6]
    assert twice(gamma=0.1, days=[2, 4]) == [0.2, 0.2]


def test_a_constraint_is_not_dropped_in_silence(tmp_path):
    file = sir()
    configure(file.model.createConstraint(), Math="S > 0")
    with pytest.warns(UserWarning, match="constraints"):
        file.load(tmp_path)


def algebraic(file):
    configure(file.model.createAlgebraicRule(), Math="S + I + R - N")


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (algebraic, "algebraic rule"),
        (lambda file: file.rule("x", "delay(I, 2)"), "has a delay"),
        (lambda file: file.rule("x", "y").rule("y", "x"), "depends on itself"),
        (lambda file: file.initially("seed", "S"), "depends on itself"),
        (lambda file: file.rule("x", "missing"), "'missing' is used but not defined"),
        (lambda file: file.rule("x", "f(1)"), "calls 'f', which is not defined"),
        (lambda file: file.function("f", "lambda(a, f(a))").rule("x", "f(1)"), "calls itself"),
        (lambda file: file.function("f", "lambda(a, a)").rule("x", "f(1, 2)"), "takes 1 arguments"),
        (lambda file: file.rule("gamma", "1"), "more than one element sets 'gamma'"),
        (lambda file: file.rule("R", "1"), "both a rule and reaction 'r2'"),
        (lambda file: file.rule("cell", "1 + time"), "varies the size of compartment 'cell'"),
        (lambda file: file.rule("x", "S + I").rule("y", "rateOf(x)"), "rateOf"),
        (lambda file: file.model.getParameter("mu").unsetValue(), "'mu' has no value"),
        (lambda file: file.model.getSpecies("R").unsetInitialConcentration(), "'R' has no value"),
        (lambda file: file.model.getReaction(0).unsetKineticLaw(), "'r1' has no kinetic law"),
        (lambda file: file.model.getReaction(0).getProduct(0).unsetStoichiometry(), "no stoichiometry"),
        (lambda file: file.initially("R", "1 / 0"), "'R' starts at inf"),
    ],
)
def test_refusals_name_their_cause(tmp_path, edit, message):
    edit(file := sir())
    with pytest.raises(sweep.InputError, match=message):
        file.load(tmp_path)


def test_a_fast_reaction_is_refused(tmp_path):
    file = File({"a": 1}, level=(2, 4))
    file.reaction("a ->: a").setFast(True)
    with pytest.raises(sweep.InputError, match="'r1' is a fast reaction"):
        file.load(tmp_path)


def test_a_rational_stoichiometry_in_level_2(tmp_path):
    file = File({"a": 1, "b": 0}, {"k": 1}, ["a -> b: k * a"], level=(2, 4))
    half = '<math xmlns="http://www.w3.org/1998/Math/MathML"><cn type="rational">1<sep/>2</cn></math>'
    product = (
        f'<speciesReference species="b"><stoichiometryMath>{half}</stoichiometryMath></speciesReference>'
    )
    (path := tmp_path / "half.xml").write_text(
        re.sub('<speciesReference species="b"[^>]*/>', product, file.text())
    )
    assert sweep.simulate(path, [40]).b.item() == pytest.approx(0.5)
