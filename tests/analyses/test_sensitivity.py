"""Sensitivities against finite differences of the closed forms, and against exact indices."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from closed_forms import FORMS
from examples import EXAMPLES
from scipy import stats
from scipy.integrate import solve_ivp

import sweep
from sweep._cli import main


def differences(function, p, step=1e-5):
    """d function / d ln p, for each parameter."""

    def at(name, sign):
        return np.asarray(function(p | {name: p[name] * np.exp(sign * step)}))

    return np.array([(at(name, 1) - at(name, -1)) / (2 * step) for name in p])


def elasticities(function, p):
    return differences(lambda p: np.log(function(p)), p)


@pytest.mark.parametrize("model", ["information_treatment", "education_light_hard", "light_heavy"])
def test_elasticities_match_the_closed_forms(model):
    form, examples = FORMS[model], [case for case in EXAMPLES if case.model == model and not case.marginal]
    table = {name: [case.parameters[name] for case in examples] for name in form.parameters}
    result = sweep.sensitivity(sweep.Experiment(model, table=table)).sel(parameter=list(form.parameters))
    assert {"dfe", "bistable", "oscillatory"} <= {case.regime for case in examples}
    for at, case in enumerate(examples):
        found = result.isel(point=at)
        np.testing.assert_allclose(found.elasticity_r0, elasticities(form.r0, case.parameters), 1e-4, 1e-8)
        if case.regime in ("dfe", "oscillatory"):
            assert found.elasticity_prevalence.isnull().all(), case
        else:
            highest = elasticities(lambda p: form.prevalence(form.endemic(p)[-1]), case.parameters)
            np.testing.assert_allclose(found.elasticity_prevalence, highest, 1e-4, 1e-7, err_msg=str(case))


def ross_macdonald(t, y, p):
    hosts = p.bites * y.S * y.W / p.N - p.recovery * y.I
    vectors = p.bites * y.V * y.I / p.N - p.death * y.W
    return -hosts, hosts, -vectors, vectors


def test_totals_that_depend_on_parameters_are_differentiated_too():
    p = {"bites": 0.3, "recovery": 0.1, "death": 0.2, "N": 1e6, "ratio": 2.0}
    model = sweep.Model(
        ross_macdonald,
        ("S", "I", "V", "W"),
        ("I", "W"),
        p,
        new_infections=lambda t, y, p: (p.bites * y.S * y.W / p.N, p.bites * y.V * y.I / p.N),
        prevalence=lambda y, p: y.I,
        domain=[sweep.Simplex(("S", "I"), lambda p: p.N), sweep.Simplex(("V", "W"), lambda p: p.ratio * p.N)],
    )

    def infected_hosts(p):
        squared_r0 = p["ratio"] * p["bites"] ** 2 / (p["recovery"] * p["death"])
        return p["N"] * (squared_r0 - 1) / (squared_r0 + p["bites"] / p["death"])

    found = sweep.sensitivity(sweep.Experiment(model)).squeeze("point")
    np.testing.assert_allclose(found.elasticity_r0, [1, -0.5, -0.5, 0, 0.5], atol=1e-7)
    np.testing.assert_allclose(found.elasticity_prevalence, elasticities(infected_hosts, p), 1e-6)


def test_on_a_line_of_disease_free_states_r0_still_has_elasticities():
    model = sweep.Model(
        lambda t, y, p: (-p.beta * y.s * y.i, (p.beta * y.s - p.gamma) * y.i, p.gamma * y.i),
        ("s", "i", "r"),
        "i",
        {"beta": 0.5, "gamma": 0.1},
        new_infections=lambda t, y, p: (p.beta * y.s * y.i,),
    )
    found = sweep.sensitivity(sweep.Experiment(model), of="r0").squeeze("point")
    np.testing.assert_allclose(found.elasticity_r0, [1, -1])


def test_shards_on_an_r0_axis_fill_one_store(tmp_path):
    grid = {"r0": {"from": 0.5, "to": 1.5, "points": 600, "via": "beta"}}
    experiment = sweep.Experiment("information_treatment", grid)
    half = sweep.sensitivity(experiment, tmp_path / "local.zarr", shard="0/2").load()
    assert (half.regime == 0).any()
    assert (half.elasticity_r0.isnull() == (half.regime == 0)).all()
    whole = sweep.sensitivity(experiment, tmp_path / "local.zarr")
    xr.testing.assert_equal(whole, sweep.sensitivity(experiment))
    np.testing.assert_allclose(whole.elasticity_r0.sel(parameter="beta"), 1)


def sis_with(r0):
    """An SIS model whose R0 is any function of a, b and c."""

    def rhs(t, y, p):
        change = (r0(p) * y.s - 1) * y.i
        return -change, change

    return sweep.Model(rhs, ("s", "i"), "i", {"a": 1, "b": 1, "c": 1}, r0=r0)


# Ishigami's function, raised to be positive. Its Sobol indices are known exactly.
ISHIGAMI = sis_with(lambda p: 12 + jnp.sin(p.a) * (1 + 0.1 * p.c**4) + 7 * jnp.sin(p.b) ** 2)
# Prevalence is 1 - 1 / R0 = (a + 2 b) / 4. Past c = 1 the model is not finite.
LINEAR = sis_with(lambda p: 1 / (1 - (p.a + 2 * p.b) / 4) + 0 * jnp.sqrt(1 - p.c))


def sampled(model, count, low, high, method="sobol", **others):
    over = {name: {"from": low, "to": others.get(name, high)} for name in "abc"}
    return sweep.Experiment(model, sample={"count": count, "method": method, "over": over}, starts=2)


def test_sobol_indices_match_ishigamis_exact_values():
    found = sweep.sensitivity(sampled(ISHIGAMI, 4096, -np.pi, np.pi), method="sobol", of="r0")
    a, b, ac = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    for kind, variances in (("first", [a, b, 0]), ("total", [a + ac, b, ac])):
        exact, name = np.divide(variances, a + b + ac), f"sobol_{kind}_r0"
        np.testing.assert_allclose(found[name], exact, atol=0.02)
        assert ((found[f"{name}_low"] < exact) & (exact < found[f"{name}_high"])).all()


def test_sobol_indices_of_prevalence_appear_once_the_last_shard_is_done(tmp_path):
    experiment, store = sampled(LINEAR, 1024, 0.1, 1), tmp_path / "sobol.zarr"
    assert (
        sweep.sensitivity(experiment, store, method="sobol", shard="1/2")
        .sobol_first_prevalence.isnull()
        .all()
    )
    found = sweep.sensitivity(experiment, store, method="sobol", shard="0/2")
    np.testing.assert_allclose(found.sobol_first_prevalence, [0.2, 0.8, 0], atol=0.02)
    np.testing.assert_allclose(found.sobol_total_prevalence, [0.2, 0.8, 0], atol=0.02)
    assert found.left_out_prevalence == 0
    # No start ever reaches the DFE, so there is no variance to share out.
    assert found.sobol_total_basin_dfe.isnull().all()


@pytest.mark.parametrize(("highest_c", "estimated"), [(1.02, True), (2, False)])
def test_unknown_points_are_counted_and_too_many_give_no_indices(capsys, highest_c, estimated):
    found = sweep.sensitivity(sampled(LINEAR, 256, 0.1, 1, c=highest_c), method="prcc", of="prevalence")
    assert found.left_out_prevalence == (found.c > 1).mean() > 0
    assert found.prcc_prevalence.notnull().all() == estimated
    assert "prevalence is unknown in" in capsys.readouterr().err


def test_prcc_matches_the_inverse_of_spearmans_matrix():
    found = sweep.sensitivity(sampled(ISHIGAMI, 500, 0, 1.5, "lhs"), method="prcc", of="r0")
    precision = np.linalg.inv(stats.spearmanr([found.a, found.b, found.c, found.r0], axis=1).statistic)
    expected = -precision[-1, :-1] / np.sqrt(precision[-1, -1] * np.diag(precision)[:-1])
    np.testing.assert_allclose(found.prcc_r0, expected, 1e-9)
    np.testing.assert_allclose(
        found.prcc_r0_low, np.tanh(np.arctanh(expected) - 1.96 / np.sqrt(495)), atol=1e-5
    )


def test_sensitivity_in_time_matches_differences_of_scipys_trajectories():
    form, times = FORMS["white_comiskey"], np.linspace(0, 60, 7)
    p = form.named((0.4, 3, 0.4, 0.05, 0.05, 0.05))
    # The second start is at rest, where step control has nothing in the state to go by.
    starts = [np.array([0.8, 0.1, 0.1]), form.endemic(p)[-1]]
    listed = [dict(zip(form.states, start, strict=True)) for start in starts]
    experiment = sweep.Experiment("white_comiskey", parameters=p, starts=listed)
    result = sweep.sensitivity(experiment, method="time", times=times).sel(point=0, parameter=list(p))
    assert result.sensitivity.dims == ("parameter", "start", "time", "state")
    for at, start in enumerate(starts):
        slopes = differences(lambda p, start=start: form.integrate(start, p, times, 1e-12), p, 1e-4)
        found = result.isel(start=at)
        np.testing.assert_allclose(found.trajectory, form.integrate(start, p, times), atol=1e-5)
        np.testing.assert_allclose(
            found.sensitivity * np.reshape([*p.values()], (-1, 1, 1)), slopes, atol=1e-4
        )


def test_a_stiff_trajectory_in_head_counts_goes_to_the_implicit_solver():
    def rhs(t, y, p):
        return p.fast * (p.N - y[0]) - y[1], p.beta * y[0] / 1e6 * y[1] - y[1]

    p, start, times = {"fast": 1e6, "N": 1e6, "beta": 0.8}, {"S": 5e5, "I": 10}, [1.0, 10.0]
    model = sweep.Model(rhs, ("S", "I"), "I", p, domain=sweep.Box(S=(0, 1e6), I=(0, 100)))
    experiment = sweep.Experiment(model, starts=[start], solver={"max_steps": 2000})
    found = sweep.sensitivity(experiment, method="time", times=times).sel(point=0, start=0, state="I")

    def infected(p):
        path = solve_ivp(rhs, (0, 10), [5e5, 10], "Radau", times, args=(SimpleNamespace(**p),), rtol=1e-10)
        return path.y[1]

    np.testing.assert_allclose(
        found.sensitivity * np.c_[[*p.values()]], differences(infected, p, 1e-3), 1e-3, 1e-4
    )


def test_the_command_prints_the_indices(tmp_path, capsys):
    file = tmp_path / "wide.toml"
    file.write_text(
        'model = "information_treatment"\n[sample]\ncount = 64\n'
        "[sample.over]\nbeta = { from = 0.1, to = 1 }\nnu = { from = 0.1, to = 1 }\n"
    )
    assert (
        main(["sensitivity", str(file), "-o", str(tmp_path / "s.zarr"), "--method", "prcc", "--of", "r0"])
        == 0
    )
    title, beta, nu = (line.split() for line in capsys.readouterr().out.splitlines())
    assert (title[0], beta[0], nu[0]) == ("prcc_r0,", "beta", "nu")
    assert float(beta[1]) > 0.5 > -0.5 > float(nu[1])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--method sobel", "Did you mean 'sobol'"),
        ("--method sobol", "needs a [sample]"),
        ("--of r0,prevalance", "Did you mean 'prevalence'"),
        ("--of basin_dfe", "for the method 'local'"),
        ("--method time", "needs times"),
        ("--method time --times 0:10", "FROM:TO:POINTS"),
        ("--method time --times 5,1", "rises"),
        ("--times 1,2", "takes no times"),
    ],
)
def test_bad_arguments_exit_2_before_anything_is_written(tmp_path, capsys, words, message):
    assert main(["sensitivity", "demo", "-o", str(tmp_path / "s.zarr"), *words.split()]) == 2
    assert message in capsys.readouterr().err
    assert not any(tmp_path.iterdir())
