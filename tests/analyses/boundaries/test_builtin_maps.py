"""Boundaries of a built-in model against its closed forms, and their pictures and files."""

import numpy as np
import pandas as pd
import pytest
from closed_forms import FORMS
from examples import BY_NAME
from matplotlib.figure import Figure
from unrun import span, unrun

import sweep
from sweep._cli import main

FORM, W1 = FORMS["white_comiskey"], BY_NAME["W1"].parameters


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("boundaries") / "plane.zarr"


@pytest.fixture(scope="module")
def plane(store):
    grid = {"beta1": span(0, 0.8), "beta3": span(0.05, 20, "log")}
    return sweep.run(sweep.Experiment("white_comiskey", grid, W1, starts=4), store)


@pytest.fixture(scope="module")
def curves(plane):
    return plane.sweep.boundaries()


def of_kind(curves, kind):
    return curves.to_dataframe().query("kind == @kind")


def assert_folds(vertices):
    """The endemic quadratic has a double root, which is the prevalence."""
    a, b, c = FORM.polynomial(W1 | {name: vertices[name].values for name in W1 if name in vertices})
    assert len(vertices) >= 20
    assert vertices.prevalence.values == pytest.approx(-b / (2 * a), abs=1e-8)
    assert b**2 == pytest.approx(4 * a * c, rel=1e-7, abs=1e-14)


def test_each_curve_is_given_once_and_solves_its_closed_form(curves):
    kinds = curves.to_dataframe().groupby("curve").kind.first()
    assert kinds.tolist() == ["transcritical", "fold", "backward_onset"]
    assert curves.attrs["incomplete"] == "[]"
    assert_folds(of_kind(curves, "fold"))
    threshold = of_kind(curves, "transcritical")
    assert len(threshold) >= 20
    assert FORM.r0(W1 | {"beta1": threshold.beta1.values}) == pytest.approx(1, abs=1e-10)


def test_curves_run_in_order_from_end_to_end(curves):
    for kind, ends in {"transcritical": (0.05, 20), "fold": (0.625, 20)}.items():
        beta3 = of_kind(curves, kind).beta3
        assert beta3.is_monotonic_increasing or beta3.is_monotonic_decreasing
        assert (beta3.min(), beta3.max()) == pytest.approx(ends, rel=1e-3)


def test_the_bifurcation_turns_backward_where_the_criterion_says(curves):
    threshold = of_kind(curves, "transcritical")
    backward = FORM.is_backward(W1 | {"beta3": threshold.beta3.values})
    assert threshold.criticality.tolist() == np.where(backward, "backward", "forward").tolist()
    assert of_kind(curves, "backward_onset").beta3.item() == pytest.approx(0.625, rel=1e-7)


def test_an_r0_axis_gives_its_parameter_too():
    dataset = unrun("white_comiskey", W1, r0=span(0, 2, via="beta1"), beta3=span(0.1, 20))
    folds = of_kind(dataset.sweep.boundaries(), "fold")
    assert_folds(folds)
    assert folds.r0.values == pytest.approx(FORM.r0(W1 | {"beta1": folds.beta1.values}), rel=1e-9)


def test_a_slice_at_one_r0_solves_for_the_parameter_along_the_curve():
    dataset = unrun("white_comiskey", W1, r0={"values": [0.5, 0.8], "via": "beta1"}, beta3=[1, 9], p=[0.1, 2])
    with pytest.raises(sweep.InputError, match="--sel"):
        dataset.sweep.boundaries()
    folds = of_kind(dataset.sel(r0=0.8).sweep.boundaries(), "fold")
    assert_folds(folds)
    assert FORM.r0(W1 | {"beta1": folds.beta1.values, "p": folds.p.values}) == pytest.approx(0.8, rel=1e-9)


def test_a_map_of_one_regime_has_no_vertices_and_still_draws(plane):
    corner = plane.isel(beta1=slice(12, None))
    assert corner.sweep.boundaries().sizes == {"vertex": 0}
    ax = Figure().subplots()
    corner.sweep.plot(boundaries=True, ax=ax)
    assert not ax.lines


def test_a_line_is_refused(plane):
    for draw in (lambda line: line.sweep.boundaries(), lambda line: line.sweep.plot(boundaries=True)):
        with pytest.raises(sweep.InputError, match="Leave two unselected"):
            draw(plane.isel(beta3=0))


def test_the_picture_has_every_curve_in_place_and_named(plane, curves):
    ax = Figure().subplots()
    plane.sweep.plot(x="beta3", boundaries=curves, ax=ax)
    lines = {line.get_label(): line for line in ax.lines}
    assert set(lines) == {"forward transcritical", "backward transcritical", "fold", "forward turns backward"}
    assert set(lines) <= {text.get_text() for text in ax.get_legend().get_texts()}
    assert lines["fold"].get_xydata() == pytest.approx(of_kind(curves, "fold")[["beta3", "beta1"]].values)
    assert lines["backward transcritical"].get_xdata().min() == pytest.approx(0.625, rel=0.02)
    assert lines["backward transcritical"].is_dashed() and not lines["forward transcritical"].is_dashed()


def test_the_curves_of_another_map_are_refused(plane, curves):
    with pytest.raises(sweep.InputError, match="no 'beta3'"):
        plane.sweep.plot(boundaries=curves.drop_vars("beta3"), ax=Figure().subplots())
    with pytest.raises(sweep.InputError, match="are for p = 1"):
        plane.assign_coords(p=2).sweep.plot(boundaries=curves.assign_coords(p=1), ax=Figure().subplots())


def test_the_command_writes_them_as_csv(store, curves):
    table = store.with_name("curves.csv")
    assert main(["plot", str(store), "--boundaries", "-o", str(table)]) == 0
    written = pd.read_csv(table)
    assert written.kind.tolist() == curves.kind.values.tolist()
    assert_folds(written.query("kind == 'fold'"))
