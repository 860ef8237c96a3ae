"""Points in the unit cube, any stretch of which can be made from its indices alone."""

import numpy as np

METHODS = ("sobol", "lhs", "random")


def unit_points(method: str, seed: int, count: int, dimensions: int, start: int, stop: int) -> np.ndarray:
    """Rows `start:stop` of a design of `count` points."""
    if method == "sobol":
        return _sobol(seed, dimensions, start, stop)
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


def _sobol(seed: int, dimensions: int, start: int, stop: int) -> np.ndarray:
    from scipy.stats import qmc

    engine = qmc.Sobol(dimensions, rng=seed)
    if start:
        engine.fast_forward(start)
    if start or stop < 2:
        return engine.random(stop - start)
    # SciPy warns if the first draw is not a power of two, which a chunk need not be.
    return np.concatenate([engine.random(1), engine.random(stop - 1)])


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
