"""The `[solver]` table."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

from .._errors import InputError, as_count, as_number, as_table, require_known

EXPLICIT = ("Tsit5", "Dopri5", "Dopri8", "Bosh3", "Heun", "Midpoint", "Ralston")
IMPLICIT = ("Kvaerno5", "Kvaerno4", "Kvaerno3")
ROSENBROCK = "Rodas4"
_METHODS = (*EXPLICIT, *IMPLICIT, ROSENBROCK)


@dataclass(frozen=True)
class Solver:
    method: str = "Tsit5"
    rtol: float = 1e-6
    # As a share of each state's scale.
    atol: float = 1e-9
    max_steps: int = 100_000
    precision: str = "float64"

    @property
    def stiff_method(self) -> str:
        return self.method if self.method in IMPLICIT else ROSENBROCK


def as_solver(settings: object, tolerances: Mapping[str, float] | None = None) -> Solver:
    """`tolerances` replace the defaults, in double precision."""
    table = as_table(
        "[solver]", {} if settings is None else settings, [field.name for field in fields(Solver)]
    )
    method = table.get("method", Solver.method)
    method = next((name for name in _METHODS if name.lower() == str(method).lower()), method)
    require_known("solver method", [method], _METHODS)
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
