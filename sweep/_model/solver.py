"""The `[solver]` table."""

import inspect
import re
import secrets
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from hashlib import sha256
from typing import Any

from .._errors import InputError, as_count, as_number, as_table, require_known

EXPLICIT = ("Tsit5", "Dopri5", "Dopri8", "Bosh3", "Heun", "Midpoint", "Ralston")
IMPLICIT = ("Kvaerno5", "Kvaerno4", "Kvaerno3")
ROSENBROCK = "Rodas4"
# As a setting this name is an alias of "auto", and it is how a store records that.
AUTOMATIC = "Tsit5"
_METHODS = ("auto", *EXPLICIT, *IMPLICIT, ROSENBROCK)


class OwnMethod:
    """A diffrax solver that the user made."""

    def __init__(self, solver: Any) -> None:
        import diffrax

        self.solver, self.is_implicit = solver, isinstance(solver, diffrax.AbstractImplicitSolver)
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            raise InputError(
                f"[solver] method {type(solver).__name__} has no estimate of its error, so it cannot "
                "choose its steps. Give an adaptive solver, such as diffrax.Tsit5(), or wrap it in "
                "diffrax.HalfSolver."
            )
        # What a store records. The brackets tell it from a method's name.
        self.description = re.sub(r"\s+| at 0x[0-9a-f]+", "", repr(solver))
        self._digest = self._traced_digest()

    def __repr__(self) -> str:
        """Part of its kernels' names, so it changes with the solver's code."""
        return f"{self.description}#{self._digest}"

    def _traced_digest(self) -> str:
        import diffrax
        import jax
        import numpy as np

        from .._backend.jaxprs import calls_python, digest_of
        from .._backend.tracing import own_settings

        def step(size: jax.Array, y: jax.Array) -> object:
            span = diffrax.ODETerm(lambda t, y, _: t - y * y), 0 * size, size, y, None
            return self.solver.step(*span, self.solver.init(*span), False)[:2]

        text = f"{jax.tree.leaves(self.solver)}{_source_of(type(self.solver))}"
        # diffrax's implicit solvers cannot step until they have a tolerance.
        with suppress(Exception), own_settings():
            program = jax.make_jaxpr(step)(np.float64(1), np.ones(2))
            text += secrets.token_hex(8) if calls_python(program) else digest_of(program)
            return sha256(text.encode()).hexdigest()[:16]
        is_stock = type(self.solver).__module__.startswith("diffrax.")
        return sha256(text.encode()).hexdigest()[:16] if is_stock else secrets.token_hex(8)


def _source_of(kind: type) -> str:
    with suppress(OSError, TypeError):
        return inspect.getsource(kind)
    return ""


Method = str | OwnMethod


def is_explicit(method: Method) -> bool:
    return not method.is_implicit if isinstance(method, OwnMethod) else method in EXPLICIT


@dataclass(frozen=True)
class Solver:
    method: Method = AUTOMATIC
    rtol: float = 1e-6
    # As a share of each state's scale.
    atol: float = 1e-9
    max_steps: int = 100_000
    precision: str = "float64"

    @property
    def stiff_method(self) -> Method:
        return ROSENBROCK if is_explicit(self.method) else self.method

    def describe(self) -> dict[str, object]:
        return vars(self) | {"method": getattr(self.method, "description", self.method)}


def recorded_solver(settings: object) -> Solver:
    """From a store, which cannot bring back a solver that the user made. The automatic choice stands in."""
    if isinstance(settings, Mapping) and "(" in str(settings.get("method")):
        settings = {**settings, "method": AUTOMATIC}
    return as_solver(settings)


def _as_method(given: object) -> Method:
    # Whoever has one of its solvers has imported diffrax.
    kind = getattr(sys.modules.get("diffrax"), "AbstractSolver", None)
    if kind and isinstance(given, type) and issubclass(given, kind):
        raise InputError(f"[solver] method is the class {given.__name__}. Give a solver: {given.__name__}().")
    if kind and isinstance(given, kind):
        return OwnMethod(given)
    name = next((name for name in _METHODS if name.lower() == str(given).lower()), given)
    require_known("solver method", [name], _METHODS)
    return AUTOMATIC if name == "auto" else str(name)


def as_solver(settings: object, tolerances: Mapping[str, float] | None = None) -> Solver:
    """`tolerances` replace the defaults, in double precision."""
    table = as_table(
        "[solver]", {} if settings is None else settings, [field.name for field in fields(Solver)]
    )
    method = _as_method(table.get("method", AUTOMATIC))
    precision = table.get("precision", Solver.precision)
    require_known("precision", [precision], ("float64", "float32"))
    if tolerances and precision == "float64":
        table = {**tolerances, **table}
    rtol, atol = (
        as_number(f"[solver] {name}", table.get(name, getattr(Solver, name))) for name in ("rtol", "atol")
    )
    if not 1e-14 <= rtol < 1 or not 0 < atol < 1:
        raise InputError(
            f"[solver] needs 1e-14 <= rtol < 1 and 0 < atol < 1, but has rtol={rtol:g}, atol={atol:g}."
        )
    if precision == "float32" and rtol < 1e-7:
        raise InputError(f"float32 cannot reach rtol={rtol:g}. Use at least 1e-7, or float64.")
    max_steps = as_count("[solver] max_steps", table.get("max_steps", Solver.max_steps))
    return Solver(method, rtol, atol, min(max_steps, 2**30), precision)
