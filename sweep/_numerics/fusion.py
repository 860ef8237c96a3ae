"""Steer XLA's CPU compiler. None of this changes a result, and none of it applies to a GPU.

Left alone, XLA recomputes shared values for each use, and dispatches each fused loop separately, which for
a hundred lanes costs more than the loop.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto
from typing import Any

from jax import lax

try:
    from jax.experimental.scheduling_groups import xla_metadata_call
except ImportError:
    xla_metadata_call = None  # type: ignore[assignment]

CPU_OPTIONS = {
    # The first pass would drop our barriers; the second would fight our own workers for the cores.
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
    # As fast on these plain loops as the default, and quicker to compile.
    "xla_backend_optimization_level": 1,
}
_NEEDS_DISPATCH = re.compile(r"stablehlo\.(custom_call|scatter|sort|fft|dot_general|convolution|rng)")


class Style(Enum):
    plain = auto()
    # Barriers stop the recomputing.
    barriers = auto()
    # What `as_one` wraps becomes one machine function. Calls stand in for barriers, which it cannot hold.
    merged = auto()


_STYLE = ContextVar("style", default=Style.plain)


@contextmanager
def styled(style: Style) -> Iterator[None]:
    token = _STYLE.set(Style.barriers if style is Style.merged and xla_metadata_call is None else style)
    try:
        yield
    finally:
        _STYLE.reset(token)


def can_merge(program: str) -> bool:
    return _NEEDS_DISPATCH.search(program) is None


def once(compute: Callable[[], Any]) -> Any:
    """Compute a value once, however often it is used."""
    if _STYLE.get() is Style.merged:
        return xla_metadata_call(compute, inlineable="false")()
    return lax.optimization_barrier(compute()) if _STYLE.get() is Style.barriers else compute()


def keep(values: Any) -> Any:
    """Like `once`, and shorter to write, but it may cost a copy."""
    return once(lambda: values)


def as_one(compute: Callable[[], Any]) -> Any:
    if _STYLE.get() is Style.merged:
        return xla_metadata_call(compute, xla_cpu_small_call="true", inlineable="false")()
    return compute()
