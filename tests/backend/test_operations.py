"""Every operation of the compiler against JAX, on seeded numbers with NaN, infinities and wild indices."""

import platform
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.linalg import solve_triangular
from lanes import assert_alike, by_jax, by_llvm, in_gpu_form

from sweep._backend.jaxprs import steps_of
from sweep._backend.llvm import machine, matrices
from sweep._backend.llvm.drivers import source_of
from sweep._backend.rules import RULES
from sweep._backend.rules.elementwise import FUNCTIONS
from sweep._backend.tables import Table, flattened
from sweep._backend.tracing import tracing
from sweep._backend.work import Work

LANES = 37
ODD = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 2.5, -3.0, 2.0]
AVX2 = machine.Processor(machine.host().triple, "haswell", "")
ARM = machine.Processor("aarch64-unknown-linux-gnu", "neoverse-n1", "")
SERIES = np.random.default_rng(1).random(300)


def floats(shape, seed, dtype=np.float64, odd=True):
    random = np.random.default_rng(seed)
    x = random.normal(size=(LANES, *shape))
    if odd:
        # In half of the lanes, so that the others still test the sums.
        x[::2] = np.where(random.random(x[::2].shape) < 0.1, random.choice(ODD, x[::2].shape), x[::2])
    return x.astype(dtype)


def pairs(values, dtype):
    return np.array(list(product(values, repeat=2)), dtype).T.copy()


def float_pairs(dtype):
    random = np.random.default_rng(0)
    spread = random.normal(size=(2, 400)) * 10 ** random.uniform(-3, 1.3, (2, 400))
    return np.hstack([pairs(ODD, dtype), spread.astype(dtype)])


def on_floats(a, b):
    exact = [a + b, a - b, a * b, -a, abs(a), lax.max(a, b), lax.min(a, b), lax.max(a, a.dtype.type(1))]
    exact += [a < b, a <= b, a > b, a >= b, a == b, a != b, jnp.isfinite(a), jnp.sign(a), jnp.square(a)]
    exact += [
        jnp.floor(a),
        jnp.ceil(a),
        lax.round(a),
        jnp.rint(a),
        lax.clamp(-abs(b), a, abs(b)),
        jnp.sqrt(a),
    ]
    exact += [
        lax.rem(a, b),
        a % b,
        a / b,
        a**3,
        a**-2,
        a**2.0,
        0 * a,
        lax.rsqrt(a),
        jnp.signbit(jnp.nan_to_num(a)),
    ]
    exact += [(1e9 * a).astype(kind) for kind in (np.int8, np.int32, np.uint32, np.int64, np.float32, bool)]
    smooth = [
        getattr(lax, name)(a) for name in FUNCTIONS if name not in ("atan2", "nextafter", "lgamma", "erfc")
    ]
    # Far out, XLA's own has fewer digits than the C library's.
    smooth += [lax.erfc(a / 8)]
    smooth += [lax.atan2(a, b), lax.lgamma(abs(a) + 3), lax.logistic(a), lax.exp2(a), jnp.log2(a), a**b]
    return exact, smooth, lax.nextafter(a + 7, b), jax.grad(lambda x: x * jnp.tanh(x / 30) + x)(a)


def on_integers(a, b):
    found = [a + b, a - b, a * b, lax.div(a, b), lax.rem(a, b), a // 7, a % 7, -a, abs(a), jnp.sign(a), ~a]
    found += [a & b, a | b, a ^ b, a < b, a <= b, a == b, lax.max(a, b), lax.min(a, b), (a < b) ^ (b > 0)]
    found += [shift(a, b) for shift in (lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic)]
    return found, [
        a.astype(kind) for kind in (np.int8, np.uint8, np.int64, np.uint32, np.float32, float, bool)
    ]


def moves(x, _):
    n = len(x)
    found = [x.T, x[::-1], x[1:, ::2], x.reshape(-1), (2 * x).T.reshape(n, -1), x[None, :, :1].squeeze(0)]
    found += [
        jnp.concatenate([x, x[:1] + 1]),
        jnp.stack([x[0], x[1]], 1),
        *jnp.split(x, [1]),
        jnp.tile(x[0], 3),
    ]
    found += [*jnp.unstack(x[:2]), jnp.pad(x, ((1, 0), (0, 2))), lax.pad(x, 7.0, [(1, 1, 1), (0, 0, 0)])]
    found += [jnp.broadcast_to(x[0], (3, n, n + 1)), jnp.triu(x), jnp.roll(x, 1, 1), x + jnp.arange(n + 1.0)]
    return found, lax.stop_gradient(x), jnp.copy(x), lax.optimization_barrier(x), x[:0].sum(), jnp.diag(x[0])


def reductions(x, _):
    found = [jnp.sum(x, axis) for axis in (0, 1, None)] + [
        jnp.max(jnp.nan_to_num(x), 1),
        jnp.min(jnp.nan_to_num(x)),
    ]
    found += [jnp.prod(x, 0), jnp.any(x > 2, 1), jnp.all(x < 2), jnp.sum(x > 0), jnp.max(jnp.isnan(x) * 3, 0)]
    found += [jnp.argmax(x, 1), jnp.argmin(x), jnp.argmax(x > 0, 0), jnp.cumsum(x, 1), lax.cumprod(x[0])]
    return found, lax.cummax(jnp.nan_to_num(x), 0, reverse=True), lax.cummin(jnp.nan_to_num(x[0]))


def products(x, _):
    fixed = np.random.default_rng(0).random((len(x), len(x)))
    stacked = jnp.stack([x, 2 * x])
    return (
        x @ x.T,
        x @ x[0],
        x[:, 0] @ x,
        x[0] @ x[1],
        fixed @ x,
        jnp.einsum("bij,bkj->bik", stacked, stacked),
    )


def reads(x, at):
    found = [
        x[at[0]],
        x[:, at[1]],
        x[at[:2], at[2:4]],
        x[np.array([1, 0, 1])],
        x.at[at].get(mode="fill", fill_value=9),
    ]
    found += [
        lax.dynamic_slice(x, (at[0], at[1]), (2, 2)),
        jnp.asarray(SERIES)[40 * at[0]],
        x[at[0].astype(np.uint8)],
    ]
    found += [
        jnp.take_along_axis(x, jnp.resize(at, (len(x), 1)), 1),
        x.at[np.array([0, 99])].get(mode="fill"),
    ]
    return (
        found,
        jnp.interp(x[0], 4 * np.sort(SERIES) - 2, SERIES),
        [jnp.searchsorted(np.sort(SERIES), x[1, 0], side) for side in ("left", "right")],
    )


def writes(x, at):
    found = [x.at[at[0]].set(x[0]), x.at[at[0], at[1]].add(1), x.at[at].add(x[0]), x.at[at, 0].max(0.5)]
    found += [x.at[at[0]].mul(2, mode="clip"), x.at[at, 1].min(0.0), x.at[np.array([0, 1, 0, 99])].add(x[1])]
    found += [
        x.at[:, 1].set(x[:, 0]),
        x.at[at[1]].subtract(1),
        lax.dynamic_update_slice(x, -x[:2, :2], (at[0], at[1])),
    ]
    return found, jax.vmap(lambda row, k: row.at[k].set(5))(x, jnp.resize(at, len(x)))


def control(x, at):
    def halved(carry):
        count, a, b = carry
        inner = lax.while_loop(lambda k: k < count + at[1], lambda k: k + 2, 0)
        return count + 1, b.T.T / 2 + inner, a

    found = [lax.while_loop(lambda carry: carry[0] < at[0], halved, (0, x, -x))]
    found += [lax.fori_loop(0, len(x), lambda k, total: total + x[k], x[0])]
    found += [
        lax.while_loop(lambda carry: carry[0] < 40, lambda carry: (carry[0] + 1, carry[1] + 1), (0, x[0, 0]))
    ]
    found += [
        lax.scan(lambda total, row: (total + row, total * row), x[0], x, reverse=back)
        for back in (False, True)
    ]
    found += [lax.cond(at[0] > 0, lambda: (x + 1, at[0]), lambda: (x, at[1]))]
    found += [
        lax.switch(at[1], [jnp.sin, jnp.abs, lambda y: y[::-1]], x),
        lax.select_n(jnp.clip(at[0], 0, 2), x, -x, 2 * x),
    ]
    return (
        found,
        jax.checkpoint(jnp.cos)(x),
        jax.nn.relu(x),
        lax.platform_dependent(x, cpu=jnp.abs, default=jnp.negative),
    )


def elimination(x, _):
    x = jnp.nan_to_num(x, posinf=1, neginf=1)
    square, right = x[:, :-1], x[:, -2:]
    triangle = square + 9 * jnp.eye(len(x))
    found = [
        lax.linalg.lu(x),
        jnp.linalg.solve(triangle, right),
        jnp.linalg.inv(triangle),
        jnp.linalg.slogdet(square),
    ]
    found += [
        jnp.linalg.cholesky(jnp.stack([triangle @ triangle.T, square + square.T - 9 * jnp.eye(len(x))]))[0]
    ]
    found += [
        solve_triangular(triangle, right, lower=lower, trans=turn)
        for lower in (False, True)
        for turn in (0, 1)
    ]
    return found, lax.linalg.triangular_solve(triangle, right.T), solve_triangular(triangle, x[:, 0])


ON_ARRAYS = [moves, reductions, products, reads, writes, control, elimination]


def arrays(rows):
    wild = np.random.default_rng(rows).integers(-rows - 2, rows + 3, (LANES, 5)).astype(np.int32)
    return floats((rows, rows + 1), rows), wild


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("run", [by_llvm, in_gpu_form])
def test_floats(run, dtype):
    given = float_pairs(dtype)
    assert_alike(run(on_floats, *given), by_jax(on_floats, *given), atol=np.finfo(dtype).tiny * 4)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_fast_elementary_functions(dtype):
    def functions(a, b):
        return jnp.exp(a), jnp.log(a), jnp.sin(a), jnp.cos(a), lax.rem(a, b), a / b

    a, b = float_pairs(dtype)
    limit = np.log(np.finfo(dtype).max)
    a = np.concatenate([a, np.linspace(-0.98 * limit, 0.9999 * limit, 300), 1e6 * a, [1.001 * limit]]).astype(
        dtype
    )
    b = np.resize(b, len(a))
    found, expected = by_llvm(functions, a, b, fast_math=True), by_jax(functions, a, b)
    representable = abs(a) < abs(b) / np.finfo(dtype).eps / 2
    assert_alike(
        [x for at, x in enumerate(found) if at != 4], [x for at, x in enumerate(expected) if at != 4], 4
    )
    np.testing.assert_array_equal(found[4][representable], expected[4][representable])
    a, b = float_pairs(dtype)
    assert_alike(
        by_llvm(jnp.power, a, b, fast_math=True), by_jax(jnp.power, a, b), 256, np.finfo(dtype).tiny * 4
    )


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int32, np.uint32, np.int64])
def test_integers(dtype):
    info = np.iinfo(dtype)
    given = pairs(np.array([info.min, info.max, 0, 1, -1, 2, 7, -7, 31, 32, 64, 100]).astype(dtype), dtype)
    assert_alike(by_llvm(on_integers, *given), by_jax(on_integers, *given))


@pytest.mark.parametrize("function", [on_floats, on_integers])
def test_constants_fold_as_they_would_run(function):
    given = (
        pairs(ODD[:8], np.float64) if function is on_floats else pairs([-(2**31), -7, -1, 0, 3, 33], np.int32)
    )
    # A known zero drops out of a product, whatever the other factor.
    given = given[:, (given != 0).all(axis=0) | np.isfinite(given).all(axis=0)]
    found = by_llvm(lambda _: jax.vmap(function)(*given), np.zeros(1))
    assert_alike(jax.tree.map(lambda x: x[0], found), by_jax(function, *given), atol=1e-300)


# Written out, written out or in loops by turns, and in loops.
@pytest.mark.parametrize("rows", [3, 7, 19])
@pytest.mark.parametrize("function", ON_ARRAYS)
def test_arrays(function, rows):
    assert_alike(by_llvm(function, *arrays(rows)), by_jax(function, *arrays(rows)), 4096, 1e-12)


@pytest.mark.parametrize("function", ON_ARRAYS)
def test_arrays_in_the_gpus_form(function):
    assert_alike(in_gpu_form(function, *arrays(3)), by_jax(function, *arrays(3)), 4096, 1e-12)


@pytest.mark.parametrize("rows", [3, 19])
def test_an_extreme_of_anything_with_nan_is_nan(rows):
    # Against NumPy, since some versions of XLA drop the NaN from a long row.
    def extremes(x):
        return [extreme(axis=axis) for extreme in (x.max, x.min) for axis in (0, 1, None)]

    x = arrays(rows)[0]
    assert_alike(by_llvm(extremes, x), list(map(np.array, zip(*map(extremes, x), strict=True))), 0)


def test_these_tests_reach_every_rule():
    with jax.enable_x64(True):
        programs = [jax.jit(f).trace(*(x[0] for x in arrays(3))).lojax.jaxpr for f in ON_ARRAYS]
        programs += [jax.make_jaxpr(on_floats)(1.0, 1.0), jax.make_jaxpr(on_integers)(1, 1)]
    reached = {step.primitive.name.replace("-", "_") for program in programs for step in steps_of(program)}
    # The first is the engine's own, which tests/numerics has. Only some versions of JAX have the others.
    elsewhere = {"lu_in_order", "copy_p", "device_put", "name", "empty", "log2", "one_minus_square"}
    assert {name.replace("-", "_") for name in RULES | matrices.RULES} - reached <= elsewhere


def everything(x, at):
    return [function(x, at) for function in ON_ARRAYS], on_floats(x[0, 0], x[0, 1]), on_integers(at[0], at[1])


@pytest.mark.skipif("+avx2" not in machine.host().features, reason=f"{platform.machine()} has no AVX2")
def test_avx2_gives_the_same():
    found = by_llvm(everything, *arrays(7), fast_math=True, processor=AVX2)
    assert_alike(found, by_llvm(everything, *arrays(7), fast_math=True), 4096, 1e-12)


def test_it_compiles_for_arm():
    work = Work(lambda job, table: everything(*table[job]))
    with tracing(for_llvm=True):
        source = source_of(work, flattened((Table.of(arrays(7), LANES),))[2], ARM)
    code = machine.object_code(source.text, ARM)
    aarch64 = 183
    assert code[:4] == b"\x7fELF" and int.from_bytes(code[18:20], "little") == aarch64
