"""A slice of the random models against brute force. experiments/accuracy/generated.py runs any others."""

import pytest
from brute_force import brute_force
from classifying import classified, names
from random_models import generate

CASES = {
    "a cycle near extinction, under standard incidence": (1011, [0, 2]),
    "hosts that may all vanish, with the recovered among them": (1022, [0, 3]),
    "equilibria at which everyone vaccinates, beyond an Allee threshold": (1171, [3]),
    "a perfect vaccine for all, which leaves nobody to infect": (1161, [0]),
    "reinfection and a count of cases, with no births": (18, [1, 2]),
}


@pytest.mark.parametrize("kind", CASES)
def test_it_agrees_with_brute_force(kind):
    seed, chosen = CASES[kind]
    case = generate(seed)
    found = classified(case.model, **case.points)
    for at in chosen:
        point = {name: float(column[at]) for name, column in case.points.items()}
        answer, doubt = brute_force(case.model, point, case.slow_rate)
        assert doubt is None
        assert names(found.regime)[at] == answer["regime"]
        assert found.equilibria.n_endemic[at] == answer["n_endemic"]
        assert found.prevalence[at] == pytest.approx(answer["prevalence"], rel=answer["rtol"])
