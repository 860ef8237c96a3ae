"""Elementary functions as polynomials, good to a few units in the last place. The C library's take one lane
at a time.

Each reduces its argument to a short interval, and sums a Taylor series there (Cody and Waite, 1980).
"""

import math
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from ..scalars import INDEX, Scalar

_DOUBLE = np.dtype(np.float64)
# In parts, so that a product with a whole number is exact, or is rounded only once.
_LOG_2 = {8: (0.6931471803691238, 1.9082149292705877e-10), 4: (0.693359375, -2.1219444005469057e-4)}
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)


def polynomial(x: Scalar, coefficients: Sequence[float]) -> Scalar:
    """Lowest power first. Estrin's scheme, whose chain of operations is far shorter than Horner's."""
    parts = [x.like(coefficient) for coefficient in coefficients]
    while len(parts) > 1:
        parts, x = [a if b is None else a + b * x for a, b in zip_longest(parts[::2], parts[1::2])], x * x
    return parts[0]


def exp(x: Scalar) -> Scalar:
    """exp(x) = 2^k exp(r), with |r| <= log(2) / 2."""
    info, (high, low) = np.finfo(x.dtype), _LOG_2[x.dtype.itemsize]
    # At these ends the exponent's bits are those of zero and of infinity.
    x = x.clipped(info.minexp * math.log(2), (info.maxexp + 1) * math.log(2))
    # Adding this leaves the exponent of 2^(k - 1) in the lowest bits. The series supplies the other 2.
    shifter = 1.5 * 2.0**info.nmant + info.maxexp - 2
    shifted = x * (1 / math.log(2)) + shifter
    k = shifted - shifter
    power = shifted.bits_as(_whole(x)).apply("shl", info.nmant).bits_as(x.dtype)
    terms = 13 if x.dtype == _DOUBLE else 7
    return power * polynomial(x - k * high - k * low, [2 / math.factorial(n) for n in range(terms)])


def log(x: Scalar) -> Scalar:
    """log(2^k m) = k log(2) + 2 artanh((m - 1) / (m + 1)), with m within a factor of sqrt(2) of 1."""
    bits, digits = x.bits_as(_whole(x)), np.finfo(x.dtype).nmant
    k = (bits - x.like(0.5**0.5).bits_as(bits.dtype)).apply("ashr", digits)
    m = (bits - k.apply("shl", digits)).bits_as(x.dtype)
    s, terms = (m - 1) / (m + 1), 11 if x.dtype == _DOUBLE else 5
    found = s * polynomial(s * s, [2 / (2 * n + 1) for n in range(terms)]) + k.to(INDEX).to(
        x.dtype
    ) * math.log(2)
    return ((x > 0) & (x < np.inf)).select(found, x.apply("eq", 0).select(-np.inf, (x > 0).select(x, np.nan)))


def power(x: Scalar, y: Scalar) -> Scalar:
    """Its relative error is that of `exp` times the size of y log(x)."""
    size = exp(y * log(abs(x)))
    is_whole, half = y.apply("floor").apply("eq", y), 0.5 * y
    size = (y.apply("eq", 0) | x.apply("eq", 1) | (x.apply("eq", -1) & is_whole)).select(1, size)
    is_odd = is_whole & half.apply("floor").apply("ne", half)
    signed = is_odd.select(size.apply("copysign", x), size)
    return ((x < 0) & (x > -np.inf) & ~is_whole).select(np.nan, signed)


def sin(x: Scalar, quarter_turns: int = 0) -> Scalar:
    """Of x + k pi / 2.

    Past 1e15, where neighbouring floats are a fair part of a turn apart, it is arbitrary.
    """
    wide, shifter = x.to(_DOUBLE), 1.5 * 2.0**52
    shifted = wide * (2 / math.pi) + shifter
    quadrant, r = shifted.bits_as(_whole(wide)) + quarter_turns, wide
    for part in _HALF_PI:
        r = (shifted - shifter).apply("fma", -part, r)
    r, terms = r.clipped(-1, 1).to(x.dtype), 9 if x.dtype == _DOUBLE else 5
    odd, even = (
        polynomial(r * r, [(-1) ** n / math.factorial(2 * n + k) for n in range(terms)]) for k in (1, 0)
    )
    size = (quadrant & 1).apply("eq", 0).select(r * odd, even)
    return (abs(x) < np.inf).select((quadrant & 2).apply("eq", 0).select(size, -size), np.nan)


def cos(x: Scalar) -> Scalar:
    return sin(x, 1)


def remainder(x: Scalar, y: Scalar) -> Scalar:
    """With the sign of x. Exact while the quotient is a whole number that a float can hold."""
    size, step = abs(x), abs(y)
    turns = x.graph.node("div", (size, step), x.dtype).apply("floor")
    # The quotient may have been rounded up to a whole number.
    turns = ((-turns).apply("fma", step, size) < 0).select(turns - 1, turns)
    return (size < step).select(x, (-turns).apply("fma", step, size).apply("copysign", x))


def _whole(x: Scalar) -> np.dtype:
    return np.dtype(f"i{x.dtype.itemsize}")


FAST = {"exp": exp, "log": log, "pow": power, "sin": sin, "cos": cos, "rem": remainder}
