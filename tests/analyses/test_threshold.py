"""Folds against the closed forms' discriminants."""

import numpy as np
import pytest
import xarray as xr
from closed_forms import FORMS
from examples import BY_NAME
from scipy.optimize import brentq
from unrun import unrun

import sweep

W1 = BY_NAME["W1"].parameters


def discriminant(coefficients):
    if len(coefficients) == 3:
        a, b, c = coefficients
        return b**2 - 4 * a * c
    a, b, c, d = coefficients
    return 18 * a * b * c * d - 4 * b**3 * d + b**2 * c**2 - 4 * a * c**3 - 27 * a**2 * d**2


def fold_near(model, parameters, name, guess):
    """The discriminant's zero, checked to be where two endemic states appear."""
    form = FORMS[model]
    ends = [parameters | {name: guess * factor} for factor in (0.999, 1.001)]
    assert sorted(len(form.users(end)) for end in ends) == [0, 2]
    return brentq(
        lambda value: discriminant(form.polynomial(parameters | {name: value})),
        *(end[name] for end in ends),
        xtol=1e-15,
    )


@pytest.mark.parametrize(
    ("example", "contact", "relapse"),
    [
        ("W1", "beta1", "beta3"),
        ("H4", "beta", "delta1"),
        ("E3", "beta", "delta"),
        ("P2", "beta1", "beta3"),
        ("fig-5a", "beta", "delta2"),
    ],
)
def test_folds_match_the_discriminant(example, contact, relapse):
    model, parameters = BY_NAME[example].model, BY_NAME[example].parameters
    grid = {
        contact: np.linspace(0.003, 1.5, 7) * parameters[contact],
        relapse: np.array([1, 1.3, 2]) * parameters[relapse],
    }
    edge = unrun(model, parameters, **grid).sweep.threshold()
    for value, found, r0 in zip(grid[relapse], edge[contact].values, edge.r0.values, strict=True):
        point = parameters | {relapse: value}
        exact = fold_near(model, point, contact, found)
        assert found == pytest.approx(exact, rel=1e-6)
        assert r0 == pytest.approx(FORMS[model].r0(point | {contact: exact}), rel=1e-6)


def test_a_forward_bifurcation_gives_one_and_an_uncrossed_axis_nan():
    dataset = sweep.run(
        sweep.Experiment("white_comiskey", {"beta3": [0.2, 30], "beta1": [0.9, 0.3, 0.6]}, W1)
    )
    edge = dataset.sweep.threshold("beta1")
    assert edge.r0[0] == pytest.approx(1, rel=1e-6)
    assert edge.isel(beta3=1).to_dataarray().isnull().all()
    xr.testing.assert_allclose(dataset.sel(beta3=0.2).sweep.threshold(), edge.sel(beta3=0.2))


def test_along_a_lever_that_lowers_r0():
    found = unrun("white_comiskey", W1, p=[0.1, 1, 10]).sweep.threshold().p.item()
    assert found == pytest.approx(fold_near("white_comiskey", W1, "p", found), rel=1e-6)


def test_along_an_r0_axis_gives_the_parameter_too():
    edge = unrun("white_comiskey", W1, r0={"values": [0.05, 0.7, 1.4], "via": "beta1"}).sweep.threshold()
    exact = fold_near("white_comiskey", W1, "beta1", edge.beta1.item())
    assert [edge.beta1.item(), edge.r0.item()] == pytest.approx([exact, exact / 0.5], rel=1e-6)


def test_a_store_cannot_have_a_file_run(tmp_path):
    (tmp_path / "named.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()")
    dataset = unrun("white_comiskey", W1, beta1=[0.1, 1]).assign_attrs(model=str(tmp_path / "named.py"))
    with pytest.raises(sweep.InputError, match="model="):
        dataset.sweep.threshold()
    assert not (tmp_path / "ran").exists()
    assert dataset.sweep.threshold(model="white_comiskey").r0 < 1


def test_a_dropped_coordinate_is_not_replaced_by_its_default():
    dataset = unrun("white_comiskey", W1, beta1=[0.1, 1], beta3=[1, 2])
    with pytest.raises(sweep.InputError, match="lost the value of 'beta3'"):
        dataset.isel(beta3=0, drop=True).sweep.threshold()
