"""The second opinion agrees with the published models' exact answers. Neither uses the engine."""

import published
import pytest
from brute_force import brute_force


@pytest.mark.parametrize(
    ("name", "point", "regime"),
    [
        ("superinfection", {"beta1": 7.0, "beta2": 5.6, "s": 1.5}, "endemic"),
        ("limited_treatment", {"lam": 0.008, "I0": 1.0}, "bistable"),
        ("limited_treatment", {"lam": 0.015, "I0": 8.0}, "multi_endemic"),
        ("cholera", {"a": 0.1, "e": 1.0, "H": 1e4}, "dfe"),
        ("cholera", {"a": 0.1, "e": 6.0, "H": 1e6}, "endemic"),
        ("ctl_memory", {"beta": 0.3, "b": 0.04, "c": 0.03}, "multi_endemic"),
        ("fox_rabies", {"K": 16.0, "sigma": 26.0}, "oscillatory"),
    ],
)
def test_brute_force_finds_the_exact_answer(name, point, regime):
    case = published.load(name)
    exact, (found, doubt) = case.exact(**point), brute_force(case.model, point, slow_rate=0, steps=60_000)
    assert doubt is None
    assert (found["regime"], found["n_endemic"]) == (regime, exact["n_endemic"]) and exact["regime"] == regime
    assert found["prevalence"] == pytest.approx(exact["prevalence"], rel=exact["rtol"])
