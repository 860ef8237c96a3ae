"""The exact check, on certificates written by hand and on ones that have been tampered with."""

import ast
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sweep._analyses.proofs import exact
from sweep._analyses.proofs.certificate import (
    Certificate,
    Means,
    NotProved,
    Product,
    RationalSystem,
    Square,
    Vanishing,
    Volterra,
)
from sweep._analyses.proofs.exact.balls import BITS, Ball, ball, reciprocal, sign
from sweep._analyses.proofs.exact.check import check
from sweep._analyses.proofs.exact.equilibrium import EnclosedEquilibrium


def system(*rates, denominators=(), simplices=()):
    def exactly(polynomials):
        return tuple({key: Fraction(c) for key, c in each.items()} for each in polynomials)

    return RationalSystem(
        tuple("xyz"[: len(rates)]), exactly(rates), exactly(denominators), exactly(simplices)
    )


def sir(beta):
    """x' = 1 - x - beta x y,  y' = beta x y - 2 y."""
    return system({(0, 0): 1, (1, 0): -1, (1, 1): -beta}, {(1, 1): beta, (0, 1): -2})


def certificate(star, function, remainder=None, cancelled=()):
    return Certificate(star, (1.0,) * len(star), function, remainder or {}, frozenset(cancelled))


BOTH = {Volterra(0): 1.0, Volterra(1): 1.0}
GOH = certificate((1 / 3, 1 / 3), BOTH, cancelled=[(1, 1), (0, 1)])


def test_gohs_proof_is_accepted():
    """-dV/dt = g(u) + g(1 / u) for u = x / x*, and LaSalle's condition needs the equation for x."""
    theorem = check(sir(6), GOH)
    assert {m: float(c) for m, c in theorem.coefficients.items()} == pytest.approx(
        {(1, 0): 3, (-1, 0): 1 / 3}
    )
    assert theorem.held_still == [0]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"function": BOTH | {Volterra(1): 1.01}}, "weights of V"),
        ({"function": {Volterra(0): -1.0, Volterra(1): -1.0}}, "not certainly positive"),
        ({"function": {Volterra(0): 1.0}}, "not positive at every state"),
        ({"function": BOTH | {Product(0, 1): 1e-9}}, "malformed"),
        ({"function": BOTH | {Square((1.0, 1.0), (1, 0)): 1e-9}}, "malformed"),
        ({"function": BOTH | {Volterra(1): np.nan}}, "malformed"),
        ({"equilibrium": (0.34, 1 / 3)}, "equilibrium"),
        ({"equilibrium": (1.0, 0.0)}, "not certainly positive"),
        ({"cancelled": frozenset([(1, 1)])}, "not certainly positive"),
        ({"cancelled": frozenset([(1, 1), (0, 1), (1, 0)])}, "."),
        ({"remainder": {Square((1.0, 0.0), (-1, 0)): 100.0}}, "not certainly positive"),
        ({"remainder": {Square((1.0, 0.0), (-1, 0)): -1.0}}, "weight is not certainly"),
        ({"remainder": {Means(((1, 0), (0, 0))): 0.1}}, "malformed"),
        ({"remainder": {Vanishing(0, (1, 0)): 0.1}}, "malformed"),
    ],
)
def test_a_certificate_that_was_tampered_with_is_rejected(changes, reason):
    with pytest.raises(NotProved, match=reason):
        check(sir(6), replace(GOH, **changes))


def test_the_threshold_is_exact_beyond_floating_point():
    dies_out = certificate((1.0, 0.0), BOTH, cancelled=[(1, 1)])
    assert check(sir(2 - Fraction(1, 10**20)), dies_out).limits["y"] == 0
    with pytest.raises(NotProved):
        check(sir(2 + Fraction(1, 10**20)), dies_out)


def test_a_conserved_quantity_fails_lasalles_condition():
    """Lotka and Volterra's cycles keep V constant."""
    cycles = system({(1, 0): 1, (1, 1): -1}, {(1, 1): 1, (0, 1): -1})
    with pytest.raises(NotProved, match="LaSalle"):
        check(cycles, certificate((1.0, 1.0), BOTH, cancelled=[(1, 1), (1, 0), (0, 1)]))


def test_a_state_that_can_turn_negative_is_refused():
    leaking = system({(0, 0): 1, (1, 0): -1}, {(0, 0): 2, (1, 0): -1, (0, 1): -1})
    squares = {Square((1.0, 0.0), (0, 0)): 1.0, Square((0.0, 1.0), (0, 0)): 1.0}
    with pytest.raises(NotProved, match="y could not be shown to stay nonnegative"):
        check(leaking, certificate((1.0, 1.0), squares))


def test_a_denominator_that_can_vanish_is_refused():
    singular = system({(0, -1): 1, (1, 0): -0.5}, denominators=[{(0, 0): 3, (1, 0): -1}])
    with pytest.raises(NotProved, match="denominator"):
        check(singular, certificate((1.0,), {Volterra(0): 1.0}))


def test_a_total_that_drifts_is_refused():
    drifting = system({(1, 0): -1, (0, 1): 1}, {(1, 0): 1, (0, 1): -1 - 1e-15}, simplices=[{0: 1, 1: 1}])
    with pytest.raises(NotProved, match="not exactly constant"):
        check(drifting, certificate((0.5, 0.5), BOTH))


def test_an_irrational_equilibrium_is_enclosed():
    (root,) = EnclosedEquilibrium(system({(0,): 2, (2,): -1}), [1.4142136], [1.0]).star
    low, high = (Fraction(root.middle + side * root.radius, 2**BITS) for side in (-1, 1))
    assert low**2 < 2 < high**2 and high - low < 1e-20


FRACTIONS = st.fractions(-(10**6), 10**6, max_denominator=10**30)


@given(FRACTIONS, FRACTIONS, st.integers(0, 2**BITS), st.sampled_from([-1, 1]))
def test_a_ball_contains_the_exact_result(a, b, width, side):
    x, y = Ball(ball(a).middle + side * width, width + 1), ball(b)
    results = [
        (x + y, a + b),
        (x - b, a - b),
        (b - x, b - a),
        (x * y, a * b),
        (x * x, a * a),
        (-3 * x, -3 * a),
    ]
    for enclosure, value in results + ([(reciprocal(x), 1 / a)] if sign(x) else []):
        assert abs(value * 2**BITS - enclosure.middle) <= enclosure.radius


def test_the_check_shares_only_the_certificate_with_the_search():
    for file in Path(exact.__path__[0]).glob("*.py"):
        imports = [node for node in ast.walk(ast.parse(file.read_text())) if isinstance(node, ast.ImportFrom)]
        assert {node.module for node in imports if node.level > 1} <= {"certificate"}
