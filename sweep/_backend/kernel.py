"""Run a JAX function on NumPy arrays of any length, with one compilation."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.stages import Compiled, Lowered
from jaxtyping import Array, Int, PyTree, Shaped

from . import executables
from .executables import Saved
from .lanewise import HAS_OLDER_EMITTERS, compiling_for

Result = TypeVar("Result")
Arrays: TypeAlias = PyTree[Shaped[Array, "..."]]
Columns: TypeAlias = PyTree[Shaped[Array, "... batch"]]

# JAX's annotation for these leaves out integers.
_CPU_OPTIONS: dict[str, Any] = {
    # These would drop our barriers, fight our own workers for the cores, and split short sums into kernels.
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner,tree_reduction_rewriter",
    "xla_cpu_prefer_vector_width": 512,
    # Call a library only for products of matrices: a loop with no such call can become one function.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # As fast on these plain loops as the default, and quicker to compile.
    "xla_backend_optimization_level": 1,
}
# Their code is slower, but the newer ones' time grows as the square of a kernel's length.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if HAS_OLDER_EMITTERS else {}
_LONG_PROGRAM_LINES = 7500
_MOST_LOADED = 256
_loaded: OrderedDict[Hashable, Compiled] = OrderedDict()
_locks: dict[Hashable, threading.Lock] = {}
_compiling: dict[Hashable, Future[tuple[Compiled, str]]] = {}


class NothingToPrepare(Exception):
    """The program is ready or on its way, or is not worth compiling before it is needed."""


def as_input(array: Shaped[np.ndarray, "*shape"] | np.generic) -> Shaped[Array, "*shape"]:
    """A program takes NumPy's arrays as they are."""
    return cast(jax.Array, array)


def default_device() -> jax.Device:
    return jax.local_devices()[0]


class Program:
    """A function compiled for one device and one set of shapes.

    `digest` must name everything that the function closes over. With None, nothing is shared or saved.
    """

    def __init__(
        self,
        name: str,
        digest: str | None,
        function: Callable[..., Arrays],
        device: jax.Device | None = None,
    ) -> None:
        self._name, self._digest, self._function = name, digest, function
        self._device = device or default_device()
        self._own: dict[Hashable, Compiled] = {}
        self._latest: Compiled | None = None

    def __call__(self, *arguments: Arrays) -> Arrays:
        return jax.tree.map(np.asarray, self.launch(*arguments))

    def launch(self, *arguments: Arrays) -> Arrays:
        """The results stay on the device."""
        with jax.enable_x64(True):
            if (latest := self._latest) is not None:
                # Shapes seldom change, and JAX compares them far faster than Python could.
                with suppress(TypeError):
                    return latest(*arguments)
            if (key := self._key(arguments)) not in self._own:
                self._own[key] = self._executable(key, arguments)
            self._latest = self._own[key]
            return self._own[key](*arguments)

    def prepare(self, *arguments: Arrays, may_compile: bool = True) -> Arrays:
        """Start loading or compiling in another thread, and return the shapes of the results."""
        shared = (key := self._key(arguments), self._device)
        with _locks.setdefault(shared, threading.Lock()):
            if self._digest is None or shared in _loaded or shared in _compiling:
                raise NothingToPrepare
            if saved := executables.read(self._file(key)):
                _in_background(self._executable, key, arguments, saved)
                return saved.results
            if not may_compile:
                raise NothingToPrepare
            lowered = self.lower(*arguments)
            _compiling[shared] = _in_background(self._compile, lowered)
        return lowered.out_info

    def _key(self, arguments: Arrays) -> Hashable:
        leaves, layout = jax.tree.flatten(arguments)
        return self._name, self._digest, tuple((leaf.shape, leaf.dtype.char) for leaf in leaves), str(layout)

    def _file(self, key: Hashable) -> Path:
        return executables.file_for(key, _source_of(self._function), self._device)

    def lower(self, *arguments: Arrays, platform: str | None = None) -> Lowered:
        sharding = jax.sharding.make_single_device_sharding(self._device)
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arguments)
        # Left to itself, a GPU multiplies float32 matrices with half their digits.
        with (
            jax.enable_x64(True),
            jax.default_matmul_precision("highest"),
            compiling_for(platform or self._device.platform),
        ):
            # A new function each time, since JAX's trace cache cannot see the platform.
            traced = jax.jit(lambda *inputs: self._function(*inputs), out_shardings=sharding).trace(*shapes)
            return traced.lower(lowering_platforms=(platform,)) if platform else traced.lower()

    def _executable(self, key: Hashable, arguments: Arrays, saved: Saved | None = None) -> Compiled:
        if self._digest is None:
            return self._compile(self.lower(*arguments))[0]
        shared = (key, self._device)
        with _locks.setdefault(shared, threading.Lock()):
            executable = _loaded.get(shared) or self._load_or_compile(key, arguments, saved)
            _loaded[shared] = executable
        if len(_loaded) > _MOST_LOADED:
            _locks.pop(_loaded.popitem(last=False)[0], None)
        return executable

    def _load_or_compile(self, key: Hashable, arguments: Arrays, saved: Saved | None) -> Compiled:
        file, started = self._file(key), _compiling.pop((key, self._device), None)
        saved = None if started else saved or executables.read(file)
        if saved is None or (executable := executables.load(saved, self._device)) is None:
            executable, text = started.result() if started else self._compile(self.lower(*arguments))
            # Callbacks and LAPACK calls point into this process.
            if "custom_call" not in text:
                executables.save(file, executable)
        return executable

    def _options(self, text: str) -> dict[str, Any]:
        if self._device.platform != "cpu":
            return {}
        return _CPU_OPTIONS | (_OLDER_EMITTERS if text.count("\n") > _LONG_PROGRAM_LINES else {})

    def _compile(self, lowered: Lowered) -> tuple[Compiled, str]:
        text = lowered.as_text()
        options = self._options(text)
        while True:
            try:
                return lowered.compile(options or None), text
            except jax.errors.JaxRuntimeError as error:
                # They only tune, and not every version of XLA has each.
                if not (refused := [name for name in options if name in str(error)]):
                    raise
                del options[refused[0]]


class Kernel:
    """A function whose arguments and results all have the batch as their last axis.

    The device takes `capacity` columns per call, and works through them `tile` at a time, so that they
    stay in cache and a slow column holds up only its own tile.
    """

    def __init__(
        self,
        name: str,
        digest: str | None,
        function: Callable[..., Arrays],
        device: jax.Device | None = None,
        capacity: int | None = None,
        tile: int | None = None,
    ) -> None:
        on_cpu = (device or default_device()).platform == "cpu"
        self.capacity = capacity or (4096 if on_cpu else 2**16)
        tile = tile or (512 if on_cpu and self.capacity % 512 == 0 else self.capacity)
        self._tile = min(tile, self.capacity)
        self.program = Program(f"{name}/{self._tile}", digest, _tiled(function, self._tile), device)

    def __call__(self, *arguments: Columns) -> Columns:
        leaves, layout = jax.tree.flatten(arguments)
        leaves = [np.asarray(leaf) for leaf in leaves]
        total, pieces = leaves[0].shape[-1], []
        for first in range(0, max(total, 1), self.capacity):
            count = min(self.capacity, total - first)
            padded = [self._padded(leaf[..., first : first + count]) for leaf in leaves]
            result = self.program(np.int32(count), *jax.tree.unflatten(layout, padded))
            pieces.append(jax.tree.map(lambda x, count=count: x[..., :count], result))
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *pieces)

    def _padded(self, columns: Shaped[np.ndarray, "*rows count"]) -> Shaped[np.ndarray, "*rows capacity"]:
        count = columns.shape[-1]
        if count == self.capacity:
            return np.ascontiguousarray(columns)
        padded = np.zeros((*columns.shape[:-1], self.capacity), columns.dtype)
        padded[..., :count] = columns
        if count:
            # Copies of a real column finish when it does.
            padded[..., count : count + -count % self._tile] = columns[..., -1:]
        return padded


def _tiled(function: Callable[..., Arrays], tile: int) -> Callable[..., Arrays]:
    def whole(count: Int[Array, ""], *arguments: Columns) -> Columns:
        capacity = jax.tree.leaves(arguments)[0].shape[-1]
        if capacity == tile:
            return function(*arguments)
        traced_once = jax.jit(lambda *inputs: function(*inputs))

        def one(at: Int[Array, ""]) -> Columns:
            cut = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, at * tile, tile, -1), arguments)
            return lax.optimization_barrier(traced_once(*lax.optimization_barrier(cut)))

        def fill(at: Int[Array, ""], results: Columns) -> Columns:
            return jax.tree.map(
                lambda x, y: lax.dynamic_update_slice_in_dim(x, y, at * tile, -1), results, one(at)
            )

        empty = jax.tree.map(
            lambda x: jnp.zeros((*x.shape[:-1], capacity), x.dtype), jax.eval_shape(one, count)
        )
        return lax.fori_loop(np.int32(0), (count + tile - 1) // tile, fill, empty)

    whole.func = function  # type: ignore[attr-defined]
    return whole


def _in_background(function: Callable[..., Result], *arguments: object) -> Future[Result]:
    pool = ThreadPoolExecutor(1)
    started = pool.submit(function, *arguments)
    pool.shutdown(wait=False)
    return started


def _source_of(function: object) -> str:
    while hasattr(function, "func"):
        function = function.func
    return getattr(getattr(function, "__code__", None), "co_filename", "")
