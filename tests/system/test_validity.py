"""Models that would give wrong maps are refused, with the user's line."""

import pytest
from classifying import study_of

import sweep


def sir(t, y, p):
    infection = p.beta * y.s * y.i
    return {"s": p.mu * (1 - y.s) - infection, "i": infection - (1 + p.mu) * y.i, "r": y.i - p.mu * y.r}


def leaky(t, y, p):
    return sir(t, y, p) | {"r": 0.999 * y.i - p.mu * y.r}


def relapsing(t, y, p):
    rates = sir(t, y, p)
    return rates | {"r": rates["r"] - 1e-9 * y.r, "i": rates["i"] + 1e-9 * y.r}


def seasonal(t, y, p):
    return {name: (1 + t) * rate for name, rate in sir(t, y, p).items()}


def closed(t, y, p):
    return {"s": y.r - p.beta * y.s * y.i, "i": p.beta * y.s * y.i - y.i, "r": y.i - y.r}


@pytest.mark.parametrize(
    ("rhs", "settings", "message"),
    [
        (leaky, {}, "s, i, r do not sum to zero"),
        (relapsing, {}, "'i' is fed by a state that only infection fills"),
        (seasonal, {}, "depends on t.*sweep.simulate"),
        (
            closed,
            {"domain": sweep.Box(s=(0, 9), i=(0, 1), r=(0, 1))},
            r"sweep.Simplex\(\('s', 'i', 'r'\), total=",
        ),
        (sir, {"dfe": lambda p: {"s": 0.5, "r": 0.5}}, "`dfe` is no equilibrium"),
    ],
    ids=["leaky", "relapsing", "seasonal", "box", "dfe"],
)
def test_refusal_names_the_line_and_the_cause(rhs, settings, message):
    model = sweep.Model(rhs, ("s", "i", "r"), ("i",), {"beta": 2.0, "mu": 0.1}, **settings)
    with pytest.raises(sweep.InputError, match=rf"(?s)test_validity.py, line \d+:.*{message}"):
        study_of(model)
