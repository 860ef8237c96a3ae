"""Published models of nine awkward kinds, mapped with no hint, against closed forms and SciPy."""

from types import SimpleNamespace

import hiv_control
import numpy as np
import pytest
from numpy.polynomial import Polynomial
from published.answers import growth, positive_roots
from scipy.integrate import solve_ivp

import sweep
from sweep._model.labels import Outcome, Regime

AT_REST, ON_CYCLE = 1e-4, 1e-2


def boxed(rhs, infected, rates, **highs):
    box = sweep.Box(**{state: high if np.ndim(high) else (0, high) for state, high in highs.items()})
    return sweep.Model(rhs, tuple(highs), infected=infected, parameters=rates, domain=box)


def parameters(model, **point):
    return SimpleNamespace(**{name: float(given.default) for name, given in model.parameters.items()} | point)


def check(model, prevalence, names, rows):
    """A row is the values of `names`, the regime and n_endemic. `prevalence(p)` is unused in `dfe`."""
    *values, regimes, counts = map(list, zip(*rows, strict=True))
    result = sweep.run(sweep.Experiment(model, table=dict(zip(names, values, strict=True))))
    assert [Regime(code).name for code in result.regime.values] == regimes
    assert result.n_endemic.values.tolist() == counts
    for found, (*point, regime, _) in zip(result.prevalence.values, rows, strict=True):
        p = parameters(model, **dict(zip(names, point, strict=True)))
        rtol = ON_CYCLE if regime == "oscillatory" else AT_REST
        assert found == pytest.approx(0 if regime == "dfe" else prevalence(p), rel=rtol, abs=0), point


def last_lap_mean(rhs, p, start, level, laps):
    """The time mean of the second state, the infected one, between its last two rises through `level`."""

    def rates(t, logs):
        y = np.exp(logs[:-1])
        return [*(rhs(t, y, p) / y), y[1]]

    def rise(t, logs):
        return logs[1] - np.log(level)

    rise.direction, rise.terminal = 1, laps
    path = solve_ivp(rates, (0, 1e6), [*np.log(start), 0], "DOP853", events=rise, rtol=1e-10, atol=1e-10)
    means = np.diff(path.y_events[0][:, -1]) / np.diff(path.t_events[0])
    assert len(means) == laps - 1 and means[-1] == pytest.approx(means[-2], rel=1e-4)
    return means[-1]


def test_a_curve_of_equilibria_that_turns_back():
    """A predator that interferes with its own kind (Beddington 1975; DeAngelis et al. 1975)."""

    def rhs(t, y, p):
        N, P = y
        kills = p.attack * N * P / (1 + N + p.interference * P)
        return N * (1 - N / p.K) - kills, p.efficiency * kills - p.death * P

    def prevalence(p):
        c = p.interference * p.efficiency
        (N,) = positive_roots(c / p.K, p.efficiency * p.attack - p.death - c, -p.death)
        P = p.efficiency * N * (1 - N / p.K) / p.death
        return P if growth(rhs, (N, P), p) < 0 else last_lap_mean(rhs, p, (N, P / 2), P, 12)

    rates = {"attack": 1.0, "interference": 0.1, "death": 0.2, "efficiency": 0.5, "K": 10.0}
    rows = [
        (0.25, 0.1, 0.3, "dfe", 0),
        (0.25, 1.0, 0.1, "endemic", 1),
        (2.0, 10.0, 0.02, "endemic", 1),
        (1.0, 1.0, 0.1, "endemic", 1),
        (16.0, 10.0, 0.3, "endemic", 1),
        (1.0, 0.1, 0.1, "oscillatory", 1),
        (2.0, 0.001, 0.3, "oscillatory", 1),
    ]
    check(boxed(rhs, ("P",), rates, N=10, P=10), prevalence, ("attack", "interference", "death"), rows)


def test_a_backward_bifurcation_that_empties_the_population():
    """Malaria with deaths: fewer people are each bitten more often."""

    def rhs(t, y, p):
        S, I, U, V = y
        bites = p.biting / (S + I)
        human, vector = p.to_human * bites * V * S, p.to_vector * bites * I * U
        return (
            p.births + p.recovery * I - human - p.mu * S,
            human - (p.mu + p.recovery + p.lethality) * I,
            p.emergence - vector - p.nu * U,
            vector - p.nu * V,
        )

    def prevalence(p):
        share, vectors, uptake = Polynomial([0, 1]), p.emergence / p.nu, p.biting * p.to_vector
        deaths, turnover = p.mu + p.lethality * share, p.nu + uptake * share
        infections = p.biting * p.to_human * uptake * vectors * (1 - share) * deaths
        x = (infections - (p.mu + p.recovery + p.lethality) * p.births * turnover).roots().max()
        return x * (p.births / deaths(x) + vectors * uptake / turnover(x))

    rates = {"biting": 0.1, "lethality": 1e-3, "to_human": 0.1, "to_vector": 0.3, "recovery": 0.01}
    rates |= {"births": 0.5, "mu": 5e-5, "emergence": 2000.0, "nu": 0.1}
    rows = [
        (0.02, 1e-4, "dfe", 0),
        (0.03, 0.01, "bistable", 2),
        (0.08, 0.001, "bistable", 2),
        (0.15, 0.01, "bistable", 2),
        (0.2, 1e-4, "endemic", 1),
        (0.45, 0.01, "endemic", 1),
    ]
    model = boxed(rhs, ("I", "V"), rates, S=1e4, I=1e4, U=2e4, V=2e4)
    check(model, prevalence, ("biting", "lethality"), rows)


def test_equilibria_that_are_orders_of_magnitude_apart():
    """The folds are at m = 0.4098 and 0.8391, and the virus invades below 0.6087."""
    rows = [
        (0.35, "endemic", 1),
        (0.415, "multi_endemic", 3),
        (0.56, "multi_endemic", 3),
        (0.605, "multi_endemic", 3),
        (0.61, "bistable", 2),
        (0.7, "bistable", 2),
        (0.815, "bistable", 2),
        (0.835, "bistable", 2),
        (0.845, "dfe", 0),
    ]
    check(hiv_control.model, lambda p: hiv_control.equilibria(p.m)[-1][1:4].sum(), ("m",), rows)


def test_vectors_with_an_allee_effect():
    """Their extinction is always stable. At high biting rates the threshold has an endemic saddle too."""

    def rhs(t, y, p):
        I, U, V = y
        M, contact = U + V, p.biting * p.transmission / p.people
        mortality = p.nu + p.crowding * M
        return (
            contact * (p.people - I) * V - p.recovery * I,
            p.fecundity * M * M / (M + p.mating) - (mortality + contact * I) * U,
            contact * I * U - mortality * V,
        )

    def prevalence(p):
        M = positive_roots(p.crowding, p.crowding * p.mating + p.nu - p.fecundity, p.nu * p.mating)[-1]
        contact, mortality = p.biting * p.transmission / p.people, p.nu + p.crowding * M
        surplus = contact**2 * p.people * M - p.recovery * mortality
        return surplus / contact * (1 / (contact * M + p.recovery) + 1 / (contact * p.people + mortality))

    rates = {"biting": 0.3, "mating": 1000.0, "transmission": 0.3, "people": 1000.0, "recovery": 0.05}
    rates |= {"fecundity": 0.4, "nu": 0.1, "crowding": 2.5e-5}
    rows = [
        (0.05, 100.0, "dfe", 0),
        (0.1, 3000.0, "dfe", 0),
        (0.2, 1000.0, "bistable", 1),
        (0.7, 100.0, "bistable", 1),
        (0.7, 1000.0, "bistable", 2),
        (0.3, 3000.0, "bistable", 2),
    ]
    check(boxed(rhs, ("I", "V"), rates, I=1e3, U=1.2e4, V=2e3), prevalence, ("biting", "mating"), rows)


def test_hosts_that_the_disease_drives_extinct():
    """With standard incidence the origin has no Jacobian, and may attract although the disease invades."""

    def rhs(t, y, p):
        S, I = y
        N = S + I
        force, mortality = p.beta * I / N, p.mu + p.crowding * N
        return p.birth * N - (force + mortality) * S, force * S - (p.virulence + mortality) * I

    def prevalence(p):
        share = 1 - p.birth / (p.beta - p.virulence)
        return share * (p.birth - p.mu - p.virulence * share) / p.crowding

    rates = {"beta": 2.0, "virulence": 0.3, "birth": 0.5, "mu": 0.2, "crowding": 3e-4}
    rows = [
        (0.4, 0.1, "dfe", 0),
        (2.0, 1.8, "dfe", 0),
        (1.0, 0.1, "endemic", 1),
        (4.0, 0.33, "endemic", 1),
        (1.6, 0.9, "endemic", 1),
        # The hosts die out: the infected share times the virulence exceeds their growth rate.
        (4.0, 0.4, "dfe", 0),
        (3.6, 2.0, "dfe", 0),
    ]
    check(boxed(rhs, ("I",), rates, S=1e3, I=1e3), prevalence, ("beta", "virulence"), rows)


def test_equilibria_on_invariant_faces():
    """Vaccination that spreads by imitation (Bauch 2005). The state without it remains, as a saddle."""

    def rhs(t, y, p):
        S, I, uptake = y
        return (
            p.mu * (1 - uptake - S) - p.beta * I * S,
            I * (p.beta * S - p.recovery - p.mu),
            p.imitation * (p.risk * I - 1) * uptake * (1 - uptake),
        )

    def prevalence(p):
        return min(p.mu / (p.recovery + p.mu) - p.mu / p.beta, 1 / p.risk)

    rates = {"beta": 1.0, "risk": 3000.0, "imitation": 1e-4, "recovery": 0.1, "mu": 1 / 18_250}
    rows = [
        (0.08, 3000.0, 1e-4, "dfe", 0),
        (0.3, 1500.0, 2e-4, "endemic", 1),
        (1.5, 1000.0, 5e-5, "endemic", 1),
        (0.5, 3500.0, 1e-4, "endemic", 2),
        (1.0, 2300.0, 2e-4, "endemic", 2),
        (1.5, 8000.0, 5e-5, "endemic", 2),
    ]
    model = boxed(rhs, ("I",), rates, S=1, I=0.01, uptake=1)
    check(model, prevalence, ("beta", "risk", "imitation"), rows)


def test_a_count_of_deaths_changes_no_label():
    def rhs(t, y, p):
        S, I, R, _ = y
        return (
            p.births - (p.beta * I + p.mu) * S,
            (p.beta * S - p.recovery - p.lethality - p.mu) * I,
            p.recovery * I - p.mu * R,
            p.lethality * I,
        )

    def prevalence(p):
        return p.births / (p.recovery + p.lethality + p.mu) - p.mu / p.beta

    rates = {"beta": 3e-5, "lethality": 0.01, "births": 10.0, "mu": 1e-3, "recovery": 0.1}
    rows = [
        (5e-6, 0.001, "dfe", 0),
        (1.8e-5, 0.1, "dfe", 0),
        (1.2e-5, 0.001, "endemic", 1),
        (1e-4, 0.1, "endemic", 1),
    ]
    model = boxed(rhs, ("I",), rates, S=1e4, I=1e3, R=1e4, dead=1e3)
    check(model, prevalence, ("beta", "lethality"), rows)


def test_deep_troughs_in_a_state_that_is_not_infected():
    """Bird flu that spills over to people (Liu, Ruan & Zhang 2017). One wave nearly removes the flock."""

    def rhs(t, y, p):
        flock, sick, S, I, R = y
        return (
            flock * (p.r * (1 - flock / p.K) - p.beta * sick),
            sick * (p.beta * flock - p.removal),
            p.births - (p.spillover * sick + p.mu) * S,
            p.spillover * sick * S - (p.recovery + p.lethality + p.mu) * I,
            p.recovery * I - p.mu * R,
        )

    def prevalence(p):
        sick = p.r / p.beta * (1 - p.removal / (p.beta * p.K))
        cases = p.births / (1 + p.mu / (p.spillover * sick))
        return sick + cases / (p.recovery + p.lethality + p.mu)

    rates = {"beta": 2e-8, "r": 5e-3, "K": 5e4, "removal": 7.4246e-4, "spillover": 6e-9}
    rates |= {"births": 30.0, "mu": 3.91e-5, "recovery": 0.1, "lethality": 0.3445}
    rows = [(1e-8, "dfe", 0), *((beta, "endemic", 1) for beta in (2e-8, 1e-7, 5e-7, 1e-6))]
    model = boxed(rhs, ("sick", "I"), rates, flock=1e5, sick=7e4, S=1e6, I=500, R=1.2e5)
    check(model, prevalence, ("beta",), rows)


def test_starts_on_either_side_of_an_unstable_cycle_about_the_only_stable_equilibrium():
    """Immune boosting (Lavine et al. 2011). The first pass begins loosely here, and must then think again."""

    def rhs(t, y, p):
        S, I, R, W = y
        force = p.beta * I
        return (
            p.mu * (1 - S) - force * S + p.waning * W,
            force * S - (p.gamma + p.mu) * I,
            p.gamma * I - (p.waning + p.mu) * R + p.boost * force * W,
            p.waning * (R - W) - (p.boost * force + p.mu) * W,
        )

    def last_swing(start):
        def of_logs(t, u):
            return np.array(rhs(t, np.exp(u), parameters(model))) / np.exp(u)

        times = np.linspace(380, 400, 400)
        return np.ptp(solve_ivp(of_logs, (0, 400), np.log(start), "LSODA", times, rtol=1e-8, atol=1e-8).y[1])

    rates = {"beta": 260.0, "gamma": 17.0, "mu": 0.01, "waning": 0.2, "boost": 20.0}
    model = sweep.Model(rhs, tuple("SIRW"), infected=("I",), parameters=rates)
    starts = [[S, 1e-3, 0.959 - S, 0.04] for S in (0.0697, 0.0705)]
    listed = [dict(zip("SIRW", start, strict=True)) for start in starts]
    result = sweep.run(sweep.Experiment(model, starts={"values": listed})).squeeze()
    assert last_swing(starts[0]) < 1 < 2 < last_swing(starts[1])
    assert [Outcome(code).name for code in result.outcome.values] == ["endemic", "oscillating"]
    assert Regime(result.regime.item()).name == "multi_endemic"


def test_a_slow_spiral_between_two_cycles():
    """Recovery limited by hospital beds (Shan & Zhu 2014).

    A focus, a cycle around it and the disease-free state are all stable. The starts lie between that cycle
    and an unstable one within it, and take up to 200 laps to leave.
    """

    def rhs(t, y, p):
        S, I, R = y
        cases = p.beta * I * S / (S + I + R)
        discharges = I * (p.slowest * I + p.fastest * p.beds) / (I + p.beds)
        return (
            p.births - cases - p.mu * S,
            cases - discharges - (p.mu + p.lethality) * I,
            discharges - p.mu * R,
        )

    rates = {"beds": 0.022, "beta": 11.5, "slowest": 10.0, "fastest": 10.45, "lethality": 1.0}
    rates |= {"births": 20.0, "mu": 0.1}
    model = boxed(rhs, ("I",), rates, S=(190, 200), I=0.1, R=8)
    starts = [{"S": 195.7, "I": I, "R": 3.92} for I in (0.026, 0.0275, 0.029, 0.031)]
    result = sweep.run(sweep.Experiment(model, starts={"values": starts})).squeeze()

    # At rest, with I leaving at the rate exits / (I + beds), beta S = N exits / (I + beds) is a quadratic.
    p, I = parameters(model), Polynomial([0, 1])
    exits = (p.mu + p.lethality) * (I + p.beds) + p.slowest * I + p.fastest * p.beds
    balance = p.beta * (p.births * (I + p.beds) - exits * I) - exits * (p.births - p.lethality * I)
    saddle, focus = balance.roots()
    assert 0 < saddle < focus
    mean = last_lap_mean(rhs, p, list(starts[0].values()), focus, 90)

    assert [Outcome(code).name for code in result.outcome.values] == ["oscillating"] * len(starts)
    np.testing.assert_allclose(result.final_prevalence, mean, ON_CYCLE)
    assert (Regime(int(result.regime)).name, result.n_endemic, result.n_attractors) == ("bistable", 2, 3)
    assert mean < focus and float(result.prevalence) == pytest.approx(focus, rel=AT_REST)
