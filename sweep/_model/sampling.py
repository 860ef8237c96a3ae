"""Points in the unit cube, any stretch of which can be made from its indices alone."""

from functools import lru_cache
from importlib.metadata import version

import numpy as np
from jaxtyping import UInt32

from .._backend.cache import cache_file, keep, recalled

METHODS = ("sobol", "lhs", "random")
_SOBOL_BITS = 30


def unit_points(method: str, seed: int, count: int, dimensions: int, start: int, stop: int) -> np.ndarray:
    """Rows `start:stop` of a design of `count` points."""
    if method == "sobol":
        return _sobol(seed, count, dimensions, start, stop)
    bits = np.random.PCG64(seed)
    bits.advance(start * dimensions)
    uniform = np.random.Generator(bits).random((stop - start, dimensions))
    if method == "random":
        return uniform
    keys = np.random.SeedSequence(seed).generate_state(dimensions, np.uint64)
    strata = np.stack(
        [_shuffled(np.arange(start, stop, dtype=np.uint64), count, key) for key in keys], axis=1
    )
    return (strata + uniform) / count


def _sobol(seed: int, count: int, dimensions: int, start: int, stop: int) -> np.ndarray:
    """SciPy's sequence. Each bit of a row's Gray code adds one direction number, digit by digit."""
    first, *directions = _sobol_basis(seed, dimensions, (max(count, stop) - 1).bit_length())
    rows = np.arange(start, stop, dtype=np.uint32)[:, None]
    gray, digits = rows ^ (rows >> 1), np.tile(first, (len(rows), 1))
    for bit, direction in enumerate(directions):
        digits ^= (gray >> bit & 1) * direction
    return digits / 2**_SOBOL_BITS


@lru_cache(16)
def _sobol_basis(seed: int, dimensions: int, bits: int) -> UInt32[np.ndarray, "1+bits dimensions"]:
    """The first point and the direction numbers. They are kept, since SciPy takes a second to import."""
    file = cache_file(f"{seed}-{dimensions}-{bits}-{version('scipy')}-{np.__version__}.sobol")
    if content := recalled(file):
        return np.frombuffer(content, "<u4").reshape(1 + bits, dimensions)
    from scipy.stats import qmc

    engine = qmc.Sobol(dimensions, bits=_SOBOL_BITS, rng=seed)

    def draw() -> UInt32[np.ndarray, " dimensions"]:
        return (engine.random(1)[0] * 2**_SOBOL_BITS).astype("<u4")

    rows = [last := draw()]
    for bit in range(bits):
        if skipped := 2**bit - engine.num_generated:
            engine.fast_forward(skipped - 1)
            last = draw()
        rows.append(last ^ (last := draw()))
    basis = np.stack(rows)
    keep(file, basis.tobytes())
    return basis


def _shuffled(indices: np.ndarray, count: int, key: np.uint64) -> np.ndarray:
    """Where a random permutation of `range(count)` sends `indices`: a Feistel network, walked into range."""
    half = np.uint64((max(count - 1, 1).bit_length() + 1) // 2)
    mask = (np.uint64(1) << half) - np.uint64(1)
    result, outside = indices.copy(), np.ones(len(indices), bool)
    while outside.any():
        left, right = result[outside] >> half, result[outside] & mask
        for turn in range(6):
            mixed = ((right + np.uint64(turn << 32)) ^ key) * np.uint64(0x9E3779B97F4A7C15)
            mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
            left, right = right, left ^ ((mixed >> np.uint64(32)) & mask)
        result[outside] = (left << half) | right
        outside = result >= count
    return result
