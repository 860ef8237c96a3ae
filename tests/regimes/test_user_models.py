"""Users' own models, with default settings, against independent answers."""

import numpy as np
import pytest
import user_models as models
from classifying import classified, names, study_of
from scipy.special import lambertw

UNITS = (1.0, 1e-6, 1e6)


def in_every_unit(model, starts=16, **columns):
    """The survey in the model's own unit of time, once the others are seen to agree with it."""
    first, *others = (classified(model, starts, unit=unit, **columns) for unit in UNITS)
    for other in others:
        assert names(other.regime) == names(first.regime)
        np.testing.assert_array_equal(other.outcome, first.outcome)
        np.testing.assert_allclose(other.prevalence, first.prevalence, rtol=1e-6)
    return first


def test_head_counts_with_a_varying_total():
    beta = np.array([0.05, 0.12, 0.13, 0.3, 3.0])
    found = in_every_unit(models.varying_total, beta=beta)
    r0 = beta / 0.121
    infected = np.maximum(1e4 * (r0 - 1) / (0.121 * r0 - 0.02), 0)
    assert names(found.regime) == ["dfe", "dfe", "endemic", "endemic", "endemic"]
    np.testing.assert_allclose(found.equilibria.r0, r0, rtol=1e-10)
    np.testing.assert_allclose(found.final_prevalence, np.tile(infected[:, None], 16), rtol=1e-8)
    np.testing.assert_allclose(found.equilibria.state[:, 0], [[1e7, 0, 0]] * 5, atol=1e-3)


def test_measles_comes_through_its_troughs():
    mu, sigma, gamma = 1 / (75 * 365), 1 / 8, 1 / 5
    r0, total = np.array([0.9, 15, 15]), np.array([1e7, 1e7, 500])
    beta = r0 * (sigma + mu) * (gamma + mu) / sigma
    found = in_every_unit(models.seir, beta=beta, N=total)
    infected = np.maximum(total * mu * (r0 - 1) / beta, 0) * (1 + (gamma + mu) / sigma)
    assert names(found.regime) == ["dfe", "endemic", "endemic"]
    np.testing.assert_allclose(found.equilibria.r0, r0, rtol=1e-10)
    np.testing.assert_allclose(found.final_prevalence, np.tile(infected[:, None], 16), rtol=1e-7)


def test_a_conserved_total_is_no_instability():
    start = [{"S": 1e7 - 10, "E": 0, "I": 10, "R": 0}]
    found = classified(models.seir, start, beta=[0.1, 0.5], mu=0.01)
    assert names(found.regime) == ["dfe", "endemic"]
    assert found.equilibria.stability.tolist() == [[1, 0], [-1, 1]]


def test_with_no_births_every_start_ends_at_its_final_size():
    beta = np.array([0.05, 0.1, 0.15, 0.3, 2.0])
    found = in_every_unit(models.no_births, beta=beta)
    s, i, _ = study_of(models.no_births).start_state.T
    r0 = beta[:, None] / 0.1
    left = -lambertw(-r0 * s * np.exp(-r0 * (s + i))).real / r0
    assert set(names(found.regime)) == {"dfe"}
    np.testing.assert_allclose(found.equilibria.r0, beta / 0.1)
    np.testing.assert_allclose(found.final_state, np.stack([left, 0 * left, 1 - left], axis=-1), atol=1e-5)


def test_vaccination_is_backward_exactly_when_the_formula_says():
    random = np.random.default_rng(0)
    mu, theta = 10 ** random.uniform(-3, -1, (2, 200))
    phi, c = 10 ** random.uniform(-1, 1, (2, 200))
    sigma = random.uniform(0.02, 0.9, 200)
    margin = (mu + c) * sigma * (1 - sigma) * phi / (mu + theta + sigma * phi) ** 2
    beta = (1 - 1e-6) * (mu + c) * (mu + theta + phi) / (mu + theta + sigma * phi)
    found = in_every_unit(models.vaccination, 4, beta=beta, mu=mu, theta=theta, phi=phi, c=c, sigma=sigma)
    assert 40 < (margin > 1).sum() < 160
    assert names(found.regime) == list(np.where(margin > 1, "bistable", "dfe"))


def test_hosts_and_vectors_five_decades_apart():
    a = np.array([0.002, 0.005, 0.02, 0.2])
    found = in_every_unit(models.host_vector, a=a)
    squared = a * 5 * 5.0 / (0.0101 * 10)
    hosts = np.maximum(1e-4 * 10 * (squared - 1) / (5.0 * (1e-4 + 5 * a)), 0)
    vectors = 5.0 * hosts / (5.0 * hosts + 10)
    assert names(found.regime) == ["dfe", "endemic", "endemic", "endemic"]
    np.testing.assert_allclose(found.equilibria.r0, np.sqrt(squared), rtol=1e-10)
    np.testing.assert_allclose(found.prevalence, 1e4 * hosts + 5e4 * vectors, rtol=1e-7)


def test_the_weaker_strain_dies_out():
    found = in_every_unit(models.two_strains, beta1=[0.5, 2, 2, 4], beta2=[0.8, 0.5, 3, 3])
    assert names(found.regime) == ["dfe", "endemic", "endemic", "endemic"]
    assert found.equilibria.n_endemic.tolist() == [0, 1, 2, 2]
    winners = [[1, 0, 0], [1 / 2, 1 / 2, 0], [1 / 3, 0, 2 / 3], [1 / 4, 3 / 4, 0]]
    np.testing.assert_allclose(
        found.final_state, np.repeat(np.array(winners)[:, None], 16, axis=1), atol=1e-9
    )


def test_strains_can_coexist():
    found = classified(models.two_strains, beta1=[6.0], beta2=2.0, takeover=2.0)
    assert names(found.regime) == ["endemic"]
    assert found.equilibria.n_endemic.tolist() == [3]
    np.testing.assert_allclose(found.final_state[0], [[1 / 3, 1 / 6, 1 / 2]] * 16, atol=1e-9)


def test_a_start_without_the_stronger_strain_does_not_change_the_regime():
    starts = [{"s": 0.9, "i1": 0.1, "i2": 0}, {"s": 1, "i1": 0, "i2": 0}]
    found = classified(models.two_strains, starts, beta1=[0.5, 2.0], beta2=3.0)
    assert names(found.regime) == ["endemic", "endemic"]
    np.testing.assert_allclose(found.final_prevalence, [[0, 0], [0.5, 0]], atol=1e-9)


def test_age_groups_with_a_contact_matrix():
    r0 = np.array([0.8, 1.5, 4.0])
    beta = r0 * 0.2 / np.linalg.eigvalsh(models.CONTACTS).max()
    found = in_every_unit(models.age_structured, 4, beta=beta)
    assert names(found.regime) == ["dfe", "endemic", "endemic"]
    np.testing.assert_allclose(found.equilibria.r0, r0, rtol=1e-10)
    for contact_rate, prevalence in zip(beta[1:], found.prevalence[1:], strict=True):
        shares = np.ones(models.GROUPS)
        for _ in range(500):
            force = contact_rate * models.CONTACTS @ shares
            shares = force / (0.2 + force * (1 + 0.2 / 0.02))
        assert prevalence == pytest.approx(shares @ models.SIZES, rel=1e-8)
