"""Boundaries of models unlike the built-in ones, against published points and closed forms."""

import dataclasses
import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import vaccination
import xarray as xr
from scipy.integrate import solve_ivp
from unrun import span, unrun

import sweep
from sweep._analyses.boundaries import api, continuation
from sweep._analyses.boundaries.census import EquilibriumCensus
from sweep._analyses.boundaries.window import Window
from sweep._analyses.rebuilt import Rebuilt


def bazykin(t, y, p):
    """Bazykin's predator and prey. The predator is counted in units of 1e-10, to strain the scales."""
    prey, predator = y[0], y[1] / 1e10
    eaten = prey * predator / (1 + p.alpha * prey)
    return prey - eaten - 0.01 * prey**2, 1e10 * (eaten - predator - p.delta * predator**2)


def strains(t, y, p):
    """Two SIS strains. The first takes over hosts of the second, and is treated up to a capacity."""
    first, second, taken = p.b1 * y.s * y.i1, p.b2 * y.s * y.i2, p.sigma * p.b1 * y.i1 * y.i2
    cured = y.i1 + p.treat * jnp.minimum(y.i1, p.capacity)
    return cured + y.i2 - first - second, first + taken - cured, second - taken - y.i2


BAZYKIN = sweep.Model(
    bazykin,
    ("prey", "predator"),
    ("predator",),
    {"alpha": 0.5, "delta": 0.1},
    domain=sweep.Box(prey=(0, 100), predator=(0, 3e11)),
)
STRAINS = sweep.Model(
    strains, ("s", "i1", "i2"), ("i1", "i2"), {"b1": 2, "b2": 0.5, "sigma": 0.5, "treat": 0, "capacity": 1}
)


def local(dataset, model):
    """Without the global curves, which need trajectories."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(api, "global_curves", lambda window, known: [])
        return dataset.sweep.boundaries(model).to_dataframe()


@pytest.fixture(scope="module")
def ecosystem():
    return local(unrun(BAZYKIN, alpha=span(0.05, 1.05), delta=span(1e-4, 4, "log")), BAZYKIN)


def at_rest(vertex):
    """The state, from the vertex's prevalence, and the Jacobian there by complex steps."""
    predator = vertex.prevalence / 1e10
    gain = 1 + vertex.delta * predator
    state = np.array([gain / (1 - vertex.alpha * gain), vertex.prevalence])
    return state, np.imag(bazykin(0, state[:, None] + 1e-30j * np.eye(2), vertex)) / 1e-30


def test_the_published_bogdanov_takens_point_is_found(ecosystem):
    """From the Bazykin notebook of Bosschaert's MatCont 7.2 distribution."""
    points = ecosystem.query("kind == 'bogdanov_takens'").sort_values("alpha")
    assert len(points) == 2
    published = [0.4536243277781295, 0.1751275929502174]
    assert points[["alpha", "delta"]].values[0] == pytest.approx(published, rel=1e-8)


def test_a_cusp_is_a_triple_root(ecosystem):
    cusps = ecosystem.query("kind == 'cusp'")
    assert len(cusps) == 2
    for cusp in cusps.itertuples():
        prey = np.polynomial.Polynomial([0, 1])
        handling = 1 + cusp.alpha * prey
        cubic = cusp.delta * handling**2 * (1 - 0.01 * prey) + handling - prey
        assert cubic.roots() == pytest.approx([at_rest(cusp)[0][0]] * 3, rel=1e-3)


def test_hopf_vertices_have_imaginary_eigenvalues_and_folds_a_zero_one(ecosystem):
    assert ecosystem.query("kind in ('hopf', 'fold')").groupby("curve").size().min() >= 20
    for vertex in ecosystem.query("kind in ('hopf', 'fold')").itertuples():
        eigenvalues = np.linalg.eigvals(at_rest(vertex)[1])
        if vertex.kind == "hopf":
            assert abs(eigenvalues.real).max() < 1e-7 * abs(eigenvalues.imag).min()
        else:
            assert abs(eigenvalues.prod()) < 1e-8


def test_a_small_orbit_at_a_hopf_point_shrinks_only_if_it_is_supercritical(ecosystem):
    assert (ecosystem.kind == "generalised_hopf").sum() == 1
    groups = ecosystem.query("kind == 'hopf'").groupby("criticality")
    assert set(groups.groups) == {"supercritical", "subcritical"}
    for criticality, vertices in groups:
        vertex = vertices.iloc[len(vertices) // 2]
        state, jacobian = at_rest(vertex)
        period = 2 * np.pi / np.sqrt(np.linalg.det(jacobian))
        path = solve_ivp(
            lambda t, y, vertex=vertex: bazykin(t, y, vertex),
            (0, 4 * period),
            state * [1.02, 1],
            "DOP853",
            events=lambda t, y, state=state: y[1] - state[1],
            rtol=1e-12,
        )
        returns = abs(path.y_events[0][::2, 0] - state[0])
        assert (returns[-1] < returns[1]) == (criticality == "supercritical")


def test_transcritical_curves_join_the_equilibria_on_faces():
    found = local(unrun(STRAINS, b1=span(0.5, 4), b2=span(0.5, 4)), STRAINS)
    assert set(found.kind) == {"transcritical"}
    invasions = [
        lambda v: v.b1 - 1,
        lambda v: v.b2 - 1,
        lambda v: v.b2 / v.b1 - 0.5 * (v.b1 - 1) - 1,
        lambda v: v.b1 / v.b2 + 0.5 * v.b1 * (1 - 1 / v.b2) - 1,
    ]
    solved = [
        [abs(growth(curve)).max() < 1e-9 for growth in invasions] for _, curve in found.groupby("curve")
    ]
    assert sorted(solved, reverse=True) == np.eye(4, dtype=bool).tolist()


def test_equilibria_that_meet_at_a_kink_give_a_nonsmooth_curve():
    dataset = unrun(STRAINS, {"treat": 2}, b1=span(2, 5), capacity=span(0.02, 0.3))
    found = local(dataset, STRAINS)
    kink, fold = (found.query("kind == @kind") for kind in ("nonsmooth", "fold"))
    assert min(len(kink), len(fold)) >= 20
    assert kink.curve.nunique() == fold.curve.nunique() == 1
    assert kink.capacity.values == pytest.approx(1 - 3 / kink.b1.values, abs=1e-6)
    assert 8 * fold.b1.values * fold.capacity.values == pytest.approx((fold.b1.values - 1) ** 2, rel=1e-9)


def test_a_curve_that_cannot_be_followed_is_reported(monkeypatch):
    monkeypatch.setattr(continuation, "_MOST_STEPS", 8)
    monkeypatch.setattr(api, "global_curves", lambda window, known: [])
    with pytest.warns(UserWarning, match="transcritical curve 0 could not be followed beyond b1 = 1,"):
        found = unrun(STRAINS, b1=span(0.5, 4), b2=span(0.1, 0.9)).sweep.boundaries(STRAINS)
    assert "could not be followed" in json.loads(found.attrs["incomplete"])[0]


def test_a_state_that_is_nan_at_equilibrium_is_left_out():
    rebuilt = Rebuilt(unrun(BAZYKIN, alpha=span(0.05, 1.05), delta=span(1e-4, 4, "log")), BAZYKIN)
    found = rebuilt.engine.equilibria(rebuilt.values({"alpha": np.array([0.5]), "delta": np.array([0.1])}))
    only_prey = dataclasses.replace(found, state=found.state[:, :1] * [1, np.nan])
    rebuilt.engine.equilibria = lambda params: only_prey
    (site,) = EquilibriumCensus(Window(rebuilt, ["alpha", "delta"])).sites(np.array([[0.5, 0.5]]))
    assert [equilibrium.signature[1] for equilibrium in site.equilibria] == [0]


def test_a_released_store_gives_its_curves(tmp_path):
    store = xr.open_zarr(Path(__file__).parents[2] / "data" / "format1.zarr", chunks=None)
    found = store.sweep.boundaries(vaccination.write_model(tmp_path)).to_dataframe()
    threshold, fold = (found.query("kind == @kind") for kind in ("transcritical", "fold"))
    assert min(len(threshold), len(fold)) >= 20
    assert vaccination.r0(threshold.beta, threshold.phi).values == pytest.approx(1, abs=1e-9)
    beta, phi = fold.beta.values[fold.prevalence > 1e-3], fold.phi.values[fold.prevalence > 1e-3]
    assert not vaccination.prevalence(beta * (1 - 1e-8), phi).any()
    assert vaccination.prevalence(beta * (1 + 1e-8), phi).all()
