"""A block of points, as the trajectories' kernels see it.

Each point has a row of trajectories, its *columns*: the user's starts, and then the probes of each
equilibrium. Trajectory `point * columns + column` is one job.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int8, UInt8

from .._backend.tables import Table
from .._equilibria.equilibrium_set import EquilibriumSet
from .._equilibria.neighbourhoods import Neighbourhoods, is_complete, neighbourhoods
from .._equilibria.newton import EquilibriumEquations
from .._numerics.linalg import Flag
from .._numerics.trees import Count, take
from .._orbits.setting import Setting
from .._system.coordinates import Point
from .._system.field import Params

# The error floor, as a share of each state's least value at an equilibrium.
_FLOOR_SHARE = 0.05
# Up to so many states a Jacobian for each step always pays. Above, an explicit method takes the easy points.
FEW_STATES = 12
# An easy point has states above these shares. The last of a Simplex is what the others leave, and so has
# fewer digits.
_LEAST_SINGLE, _LEAST_DROPPED = 1e-6, 1e-3
# And its rates are within 2 to this power of one another: for single precision, and for an explicit method.
_STIFFEST_SINGLE, _STIFFEST_EXPLICIT = 14, 10


class Start(NamedTuple):
    point: Point
    wanted: Flag
    infected: Flag
    # Off every invariant face, so that where it ends is an attractor of the whole model.
    generic: Flag


class Survey(NamedTuple):
    """What is known of a point before any trajectory is run."""

    around: Neighbourhoods
    setting: Setting
    complete: Flag
    # One equilibrium is stable, and the others are disease-free. A cycle would go round an endemic one, and
    # the edge of a basin through one.
    expects_one_attractor: Flag
    several_stable: Flag
    has_saddle: Flag
    # For single precision, and in a large model for an explicit method.
    is_easy: Flag
    # One more than the number of the last probe that is wanted.
    probe_columns: Count


class End(NamedTuple):
    """Where a trajectory ended."""

    # A slot of the equilibria, or of the cycles counted on from those, or NOWHERE.
    attractor: Int8[Array, ""]
    reason: UInt8[Array, ""]
    # Whether the first pass's loose tolerance may have led it astray, and its steps if they were many.
    in_doubt: Flag
    many_steps: Count
    # Whether it took few steps and may have passed a saddle on the wrong side, or an explicit method left it.
    worth_repeating: Flag

    @classmethod
    def certain(cls, attractor: Count, reason: Count) -> "End":
        false = jnp.zeros((), bool)
        return cls(attractor.astype(jnp.int8), reason.astype(jnp.uint8), false, jnp.int32(0), false)


class Block(NamedTuple):
    equilibria: Table[EquilibriumSet]
    surveys: Table[Survey]
    starts: Table[Start]
    start_count: Count
    columns: Count

    def place_of(self, job: Count) -> tuple[Count, Count]:
        """Its point and its column."""
        point = lax.div(job, self.columns)
        return point, job - point * self.columns

    def start_of(self, point: Count, column: Count) -> Start:
        around, own = self.surveys.part("around"), self.starts[column]
        probe, per_slot = column - self.start_count, jnp.int32(around.arrays.probing.shape[-1])
        at, is_probe = (point, lax.div(probe, per_slot), lax.rem(probe, per_slot)), probe >= 0
        return Start(
            point=jnp.where(is_probe, around.part("probes")[at], own.point),
            wanted=jnp.where(is_probe, around.part("probing")[at], own.wanted),
            infected=is_probe | own.infected,
            generic=is_probe | own.generic,
        )


def survey(equations: EquilibriumEquations, params: Params, found: EquilibriumSet) -> Survey:
    structure, around = equations.structure, neighbourhoods(equations, params, found)
    stable, probing = jnp.sum(around.sign > 0, dtype=jnp.int32), around.probing.ravel()
    expected = (around.sign > 0) | ((around.sign < 0) & ~found.endemic)
    least = _LEAST_SINGLE * structure.logged
    least[structure.dropped] = _LEAST_DROPPED
    stiffest = _STIFFEST_SINGLE if equations.size <= FEW_STATES else _STIFFEST_EXPLICIT
    is_easy = (around.stiffness <= stiffest) & jnp.all(found.smallest > least)
    # An explicit method cannot tell that it passed close to a saddle.
    is_easy &= (stable <= 1) | (equations.size <= FEW_STATES)
    return Survey(
        around=around,
        setting=Setting(params, _FLOOR_SHARE * take(found.smallest, structure.kept), around.rate_scale),
        complete=is_complete(equations, found, around),
        expects_one_attractor=(stable == 1) & jnp.all(expected | ~found.present),
        several_stable=stable > 1,
        has_saddle=jnp.any(around.signed_index < 0),
        is_easy=is_easy,
        probe_columns=jnp.max(probing * jnp.arange(1, len(probing) + 1, dtype=jnp.int32)),
    )
