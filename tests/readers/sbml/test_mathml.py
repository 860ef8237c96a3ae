"""Every operator that SBML allows, against Python's own arithmetic."""

import math

import jax
import numpy as np
import pytest
from sbml_files import File

import sweep
from sweep._model.record import Record

X, Y = 0.3, -2.5
CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
EXPECTED = {
    **{f"{name}(x)": getattr(math, name)(X) for name in (*CIRCULAR, "exp", "sqrt", "log10")},
    **{f"arc{name}(x)": getattr(math, f"a{name}")(X) for name in CIRCULAR if name != "cosh"},
    "arccosh(-y)": math.acosh(-Y),
    "sec(x)": 1 / math.cos(X),
    "csc(x)": 1 / math.sin(X),
    "cot(x)": 1 / math.tan(X),
    "sech(x)": 1 / math.cosh(X),
    "csch(x)": 1 / math.sinh(X),
    "coth(x)": 1 / math.tanh(X),
    "arcsec(y)": math.acos(1 / Y),
    "arccsc(y)": math.asin(1 / Y),
    "arccot(y)": math.atan(1 / Y),
    "arcsech(x)": math.acosh(1 / X),
    "arccsch(y)": math.asinh(1 / Y),
    "arccoth(y)": math.atanh(1 / Y),
    "ln(x)": math.log(X),
    "log(2, x)": math.log2(X),
    "root(3, y)": math.cbrt(Y),
    "root(4, x)": X**0.25,
    "y^3 + y^-2 + x^y + pow(x, 0.5)": Y**3 + Y**-2 + X**Y + X**0.5,
    "abs(y) + 10 * floor(y) + 100 * ceil(y)": 2.5 - 30 - 200,
    "factorial(ceil(-2 * y)) == 120": 1,
    "quotient(y, 2)": -1,
    "rem(y, 2)": -0.5,
    "min(x, y, 1) + 10 * max(x, y, -1) + max(x)": Y + 11 * X,
    "plus() + times() + plus(x) + times(x, y, 2)": 1 + X + 2 * X * Y,
    "x - y - 1 / x / y": X - Y - 1 / X / Y,
    "pi + exponentiale + avogadro / 1e23 + 2.5e-1": math.pi + math.e + 6.02214179 + 0.25,
    "(x > 0) + (y < 0) + true + false": 3,
    "lt(y, x, 1) + 2 * lt(y, 1, x) + 4 * eq(x, x, x) + 8 * (x != y) + 16 * geq(x, x) + 32 * leq(x, y)": 29,
    "and() + 2 * or() + 4 * and(x, y) + 8 * or(x < y, false) + 16 * xor(x, y, true) + 32 * not(x)": 21,
    "implies(x < y, false) + 2 * implies(x > y, false)": 1,
    "piecewise(1, x < 0, 2, y < 0, 3, y < 1, 4)": 2,
    "piecewise(1 / 0, x < 0, y) + piecewise(x)": X + Y,
    "piecewise(1, x < 0)": math.nan,
    "x / INF": 0,
    "twice(y, x)": (Y - X) - X,
    "time": 7,
}


def with_functions(file):
    return file.function("less", "lambda(x, y, x - y)").function("twice", "lambda(x, y, less(less(x, y), y))")


def test_with_numpy(tmp_path):
    file = with_functions(File(parameters={"x": X, "y": Y}))
    for at, formula in enumerate(EXPECTED):
        file.rule(f"v{at}", formula)
    result = sweep.simulate(file.save(tmp_path), [7])
    found = {formula: result[f"v{at}"].item() for at, formula in enumerate(EXPECTED)}
    assert found == pytest.approx(EXPECTED, rel=1e-13, nan_ok=True)


def test_with_jax(tmp_path):
    file = with_functions(File(parameters={"x": X, "y": Y} | {f"v{at}": 0 for at in range(len(EXPECTED))}))
    for at, formula in enumerate(EXPECTED):
        file.rule(f"v{at}", formula, rate=True)
    model = file.load(tmp_path)
    with jax.enable_x64(True):
        rates = jax.jit(model.rhs)(7.0, Record("state", (), ()), Record("parameter", "xy", (X, Y)))
    found = {formula: float(rates[f"v{at}"]) for at, formula in enumerate(EXPECTED)}
    assert found == pytest.approx(EXPECTED, rel=1e-12, nan_ok=True)


def test_a_long_sum_is_not_too_deep(tmp_path):
    text = File(parameters={"x": 2}).rule("total", "x + x").text()
    (tmp_path / "long.xml").write_text(text.replace("<plus/>", "<plus/>" + "<ci>x</ci>" * 1498))
    np.testing.assert_equal(sweep.simulate(tmp_path / "long.xml", [0]).total.values, [3000])
