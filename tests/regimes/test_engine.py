"""The engine on both back ends: the same labels, one compilation, cancelling, and a choice of solvers."""

import threading

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from classifying import names, study_of, values_of
from examples import EXAMPLES
from lanes import assert_no_call_to_the_host, noting_kernels

import sweep
from sweep._backend import programs
from sweep._errors import Cancelled

BACKWARD = {"beta3": 2.5, "p": 0.4, "mu": 0.05, "delta1": 0.05, "delta2": 0.05}
BETAS = np.linspace(0.03, 0.98, 20)


def test_cancelling_stops_the_engine():
    study, cancel = study_of("information"), threading.Event()
    cancel.set()
    with pytest.raises(Cancelled):
        study.engine(cancel=cancel).classify(values_of(study, beta=1.0), study.shares)


def test_every_kernel_lowers_for_cuda_with_no_call_to_the_host():
    cycle = next(example for example in EXAMPLES if example.name == "T2")
    with noting_kernels() as noted:
        study = study_of(cycle.model)
        study.engine().classify(values_of(study, **cycle.parameters), study.shares)
    assert {"equilibria", "survey", "first", "careful", "cycles", "match", "tally"} <= {
        x.split("/")[0] for x in noted
    }
    assert_no_call_to_the_host(noted)


def test_the_gpus_form_of_the_kernels_gives_the_same_labels(monkeypatch):
    study = study_of("white_comiskey")
    values = values_of(study, beta1=BETAS, **BACKWARD)
    expected = study.engine().classify(values, study.shares)
    monkeypatch.setenv("SWEEP_BACKEND", "gpu")
    found = study.engine().classify(values, study.shares)
    assert set(names(found.regime)) == {"dfe", "bistable", "endemic"}
    np.testing.assert_array_equal(found.outcome, expected.outcome)
    np.testing.assert_allclose(found.final_prevalence, expected.final_prevalence, atol=1e-12)


def test_other_counts_of_starts_points_and_times_compile_nothing(monkeypatch):
    def use(count):
        sweep.run(sweep.Experiment("white_comiskey", {"beta1": np.linspace(0.6, 0.9, count)}, starts=count))
        sweep.simulate("white_comiskey", np.arange(count), start={"s": 0.9, "u1": 0.1, "u2": 0})

    use(16)
    monkeypatch.setattr(programs, "_started", lambda *_: pytest.fail("It compiled again."))
    for count in (2, 17, 100):
        use(count)


class Ralston3(diffrax.AbstractERK):
    """Ralston's method of order 3, with the midpoint rule for its error."""

    tableau = diffrax.ButcherTableau(
        a_lower=(np.array([0.5]), np.array([0, 0.75])),
        b_sol=np.array([2, 3, 4]) / 9,
        b_error=np.array([2, -6, 4]) / 9,
        c=np.array([0.5, 0.75]),
    )
    interpolation_cls = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms):
        return 3


SOLVERS = [diffrax.Dopri8(), diffrax.Kvaerno4(), diffrax.HalfSolver(diffrax.Euler()), Ralston3(), "auto"]


@pytest.mark.parametrize("method", SOLVERS, ids=lambda method: type(method).__name__)
def test_any_adaptive_diffrax_solver_takes_the_steps(method, capsys):
    logistic = sweep.Model(
        lambda t, y, p: {"I": p.r * y.I * (1 - y.I)}, ("I",), ("I",), {"r": 1.0}, domain=sweep.Box(I=(0, 1))
    )
    found = sweep.simulate(logistic, [1, 4], start={"I": 0.1}, solver={"method": method, "rtol": 1e-7})
    np.testing.assert_allclose(found.I, 1 / (1 + 9 * np.exp([-1, -4])), 2e-4)
    assert "XLA" not in capsys.readouterr().err


def test_a_map_with_an_own_solver_is_stored_resumed_and_drawn(tmp_path):
    def run(method):
        return sweep.run(
            sweep.Experiment("white_comiskey", {"beta1": BETAS}, BACKWARD, solver={"method": method}),
            tmp_path / "a.zarr",
        )

    found, usual = run(Ralston3()), sweep.run(sweep.Experiment("white_comiskey", {"beta1": BETAS}, BACKWARD))
    np.testing.assert_array_equal(found.outcome, usual.outcome)
    assert run(Ralston3()).sweep.plot_bifurcation().axes
    with pytest.raises(sweep.InputError, match="Ralston3"):
        run(diffrax.Dopri8())


def test_an_edited_solver_is_compiled_anew():
    def decayed(stretch):
        class Stretched(diffrax.Heun):
            def step(self, terms, t0, t1, *rest):
                return super().step(terms, t0, t0 + stretch * (t1 - t0), *rest)

        model = sweep.Model(lambda t, y, p: {"I": -y.I}, ("I",), ("I",), {}, domain=sweep.Box(I=(0, 1)))
        return sweep.simulate(model, [1], start={"I": 1}, solver={"method": Stretched()}).I.item()

    np.testing.assert_allclose([decayed(1), decayed(2)], np.exp([-1, -2]), 1e-4)


@pytest.mark.parametrize(
    ("method", "fix"), [(diffrax.Euler(), "HalfSolver"), (diffrax.Dopri8, r"Dopri8\(\)")]
)
def test_a_solver_that_cannot_serve_is_refused(method, fix):
    with pytest.raises(sweep.InputError, match=fix):
        sweep.Experiment("white_comiskey", solver={"method": method})


def test_equations_that_llvm_cannot_compile_are_mapped_through_xla():
    def rhs(t, y, p):
        return {"I": jnp.sort(jnp.stack([p.beta, p.cap]))[0] * y.I * (1 - y.I) - y.I}

    model = sweep.Model(rhs, ("I",), ("I",), {"beta": 2.0, "cap": 4.0}, domain=sweep.Box(I=(0, 1)))
    found = sweep.run(sweep.Experiment(model, {"beta": [0.5, 2, 8]}))
    np.testing.assert_allclose(found.prevalence, [0, 0.5, 0.75])
