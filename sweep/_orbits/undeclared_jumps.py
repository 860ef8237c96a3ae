"""Find times at which a model's rates jump, and which its `jumps` does not list."""

import warnings
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal
from jaxtyping import Array, Float

from .._backend.columns import Columns
from .._backend.jaxprs import callee
from .._model.blame import locate
from .._model.equations import Equations
from .._numerics.linalg import Number
from .._system.compiled import Values
from .._system.field import Params, VectorField
from .._system.transient import jumps_around

_SWITCHES = ("lt", "le", "gt", "ge", "floor", "ceil", "round", "sign")
# The points that are tried, the parts that an interval is cut into, and the most intervals in hand.
_POINTS, _PARTS, _INTERVALS = 8, 16, 128
# Cuts that leave an interval 1e-13 of the whole: no smooth change shows in one so short.
_CUTS = 9
_LISTED = 4


def warn_of_undeclared_jumps(
    equations: Equations, values: Values, until: float, device: jax.Device | None
) -> None:
    """At a few of these points. A model that does not read the time costs nothing."""
    if not equations.uses_time or until <= 0:
        return
    function = partial(_observed, VectorField(equations))
    observe = Columns("jumps", equations.digest, function, device, 4096)
    for column in np.unique(np.linspace(0, values.shape[1] - 1, min(_POINTS, values.shape[1])).astype(int)):
        with np.errstate(all="ignore"):
            times = _undeclared(observe, values[:, column], until)
        if len(times):
            listed = ", ".join([f"{time:.6g}" for time in times[:_LISTED]] + ["..."] * (len(times) > _LISTED))
            warnings.warn(
                f"{locate(equations.model.rhs)}\nThe rates jump at t = {listed}, which the model does not "
                "declare, so a step may pass over a brief change. List every such time in "
                "sweep.Model(jumps=lambda p: [...]).",
                stacklevel=3,
            )
            return


def _undeclared(
    observe: Columns, params: Float[np.ndarray, " params"], until: float
) -> Float[np.ndarray, " jumps"]:
    def at(times: Float[np.ndarray, "intervals times"]) -> list[Float[np.ndarray, "_ intervals times"]]:
        found = observe(times.ravel(), np.broadcast_to(params[:, None], (len(params), times.size)))
        return [x.reshape(len(x), *times.shape) for x in found]

    # A jump at either end does no harm.
    edges = np.linspace(1e-11 * until, (1 - 1e-11) * until, _INTERVALS + 1)
    ends = np.column_stack([edges[:-1], edges[1:]])
    for _ in range(_CUTS):
        times = np.linspace(ends[:, 0], ends[:, 1], _PARTS + 1, axis=1)
        rates, switches, _ = at(times)
        change = abs(np.diff(rates))
        # A smooth change is shared among the parts, and a jump falls in one.
        sudden = (change > 0.3 * change.sum(axis=2, keepdims=True)) & (change > 1e-9 * abs(rates[..., 1:]))
        flips = np.asarray((abs(np.diff(switches)) > 0).any(axis=0))
        row, part = np.nonzero(flips | sudden.any(axis=0))
        if not len(row):
            return np.zeros(0)
        kept = np.argsort(~flips[row, part], kind="stable")[: 4 * _INTERVALS]
        ends = np.column_stack([times[row, part], times[row, part + 1]])[kept]
    rates = at(ends)[0]
    # Against the rate's size elsewhere, since one that rises from zero has no size of its own there.
    usual = np.nan_to_num(abs(at(edges[None])[0])).max(axis=(1, 2))[:, None]
    jumps = (abs(np.diff(rates)[..., 0]) > 1e-6 * np.maximum(usual, abs(rates).max(axis=2))).any(axis=0)
    known = ends[:, 0] - at(ends + 1e-9 * until)[2][0, :, 1] < 1e-9 * until
    return np.sort(ends[jumps & ~known].mean(axis=1))


def _observed(field: VectorField, t: Number, params: Params) -> tuple[Float[Array, " _"], ...]:
    """The rates at a state with everyone present, each switch that time throws, and the last declared jump.

    A pulse may be too brief for any grid, but the comparisons that begin and end it are not.
    """
    state = field.centre() * np.random.default_rng(0).uniform(0.5, 1, field.size)
    switches: list[Array] = [jnp.zeros(0)]
    program = jax.make_jaxpr(lambda t, params: field.rates(t, jnp.asarray(state), params))(t, params)
    ((rates, _),) = _evaluated(program, [(t, True), (params, False)], switches)
    return rates, jnp.concatenate(switches), jumps_around(field.equations, t, params)[0][None]


def _evaluated(
    program: ClosedJaxpr, arguments: Sequence[tuple[Array, bool]], switches: list[Array]
) -> list[tuple[Array, bool]]:
    """Each value goes with whether it depends on time."""
    jaxpr = getattr(program, "jaxpr", program)
    known = {
        name: (x, False) for name, x in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True)
    }
    known |= zip(jaxpr.invars, arguments, strict=True)

    def read(names: Sequence[object]) -> list[tuple[Array, bool]]:
        return [(x.val, False) if isinstance(x, Literal) else known[x] for x in names]  # type: ignore[index]

    for step in jaxpr.eqns:
        operands = read(step.invars)
        if inner := callee(step):
            known |= zip(step.outvars, _evaluated(inner, operands, switches), strict=True)  # type: ignore[arg-type]
            continue
        timed = any(reads_time for _, reads_time in operands)
        found = step.primitive.bind(*(x for x, _ in operands), **step.params)
        results = found if step.primitive.multiple_results else [found]
        known |= {name: (x, timed) for name, x in zip(step.outvars, results, strict=True)}
        if timed and step.primitive.name in _SWITCHES:
            switches.append(jnp.ravel(found).astype(float))
    return read(jaxpr.outvars)
