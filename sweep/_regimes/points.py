"""A block of points on a device, and each program that it goes through."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._backend.kernel import NothingToPrepare, as_input
from .._backend.lanewise import lanewise
from .._equilibria.equilibrium_set import EquilibriumSet, equilibrium_sets
from .._equilibria.reproduction import r0_at
from .._equilibria.search import MOST_SLOTS, Options, slots_for
from .._model.solver import ROSENBROCK, Solver
from .._numerics.linalg import SMALL, Flag, Number, Vector
from .._numerics.loops import chosen
from .._numerics.sizes import Sizes
from .._numerics.stepping import Tolerance
from .._orbits.block import Block, Starts
from .._orbits.compiled import Ahead, CompiledModel, Values, Variant
from .._orbits.cycles import Cycles, no_cycles
from .._orbits.first_pass import first_pass, suits_single_precision
from .._orbits.limit_sets import LimitSet, find_limit_sets
from .._orbits.matching import GUESSES, Matched, matched
from .._orbits.neighbourhoods import neighbourhoods
from .._system.coordinates import Coordinates
from .._system.field import Params, VectorField
from .._system.structure import Structure
from .tally import Tally, is_complete, tally

Result = TypeVar("Result")
Guesses = Float[np.ndarray, "points guesses n"]
Followed = Bool[Array, "points columns"]

# Seeds for Newton's method, beyond the curves: where those may not reach all, and where one is known missed.
_SOME_SEEDS, _MANY_SEEDS = 8, 96
# How much looser than the default tolerance the first pass is, and its budget.
_SLACK, _FIRST_STEPS = 1000, 288
_EXPLICIT_SLACK, _LONG_STEPS = 100, 4096


class Left(NamedTuple):
    """What the first pass leaves to another call of itself."""

    skipped: Followed
    any_skipped: Flag
    # Trajectories that may have passed a saddle on the wrong side.
    doubtful: Followed
    any_doubtful: Flag


class Points:
    """Of one variant, padded to the width of the programs. With `ahead`, results are only shapes."""

    def __init__(
        self,
        model: CompiledModel,
        variant: Variant,
        values: Values,
        width: int,
        ahead: Ahead = None,
        slots: int = 0,
    ) -> None:
        self.model, self.variant, self.values, self.count = model, variant, values, values.shape[1]
        self.equations, self.structure, self.width = variant.equations, variant.equations.structure, width
        self.slots = slots or slots_for(self.structure)
        self._ahead, self._count = ahead, as_input(np.int32(self.count))
        self._params = as_input(_padded(values.T, width))
        if model.device.platform != "cpu":
            self._params = jax.device_put(self._params, model.device)

    def some(self, columns: np.ndarray | slice, ahead: Ahead = None) -> "Points":
        return Points(self.model, self.variant, self.values[:, columns], self.width, ahead, self.slots)

    def with_most_slots(self) -> "Points":
        """Its programs are others, and slower."""
        return Points(self.model, self.variant, self.values, self.width, slots=MOST_SLOTS)

    def no_guesses(self) -> Guesses:
        return np.full((1, GUESSES, len(self.structure.active)), np.nan)

    def search(self, guesses: Guesses | None = None, disease_free: bool = False) -> EquilibriumSet:
        """With `guesses`, the search is the hard one."""
        structure, hard = self.structure, guesses is not None
        barred = disease_free & (structure.invasions.invader & structure.infected).any(axis=1)
        simple = len(structure.faces) <= 2 and structure.linear_without_infected
        # With no Jacobian on some face, the sum of indices cannot tell that an equilibrium is missing.
        some = _SOME_SEEDS * (1 if structure.smooth_faces else 3)
        spread = _MANY_SEEDS if hard else 0 if structure.line or disease_free or simple else some
        if guesses is None:
            shape = (self.width, *self.no_guesses().shape[1:])
            given = self.model.constant(f"guesses/{shape}", lambda: np.full(shape, np.nan))
        else:
            given = as_input(_padded(guesses, self.width))
        settings = self.variant.invasions & ~barred, np.int32(spread), np.bool_(hard)
        name, fixed = f"equilibria/{self.slots}", (self.equations, self.model.sizes.tile, self.slots)
        options = Options(*map(as_input, settings))
        return self._launch(name, equilibrium_sets, fixed, self._count, self._params, given, options)

    def in_units(self, found: EquilibriumSet) -> tuple[Array, ...]:
        """States and prevalences of the DFE and the endemic equilibria, R0, the scales, and slots used."""
        fixed = self.model.field, self.structure
        return self._launch("units", _in_units, fixed, self._params, found)

    def block(self, found: EquilibriumSet, starts: Starts) -> Block:
        fixed = self.equations, self.model.sizes.tile
        around = self._launch("stability", neighbourhoods, fixed, self._params, found)
        return Block(self._count, self._params, found, around, starts)

    def is_complete(self, block: Block) -> Bool[Array, " points"]:
        return self._launch("complete", is_complete, (self.structure,), block)

    def first_pass(self, block: Block) -> Matched:
        solver = self.model.solver
        # A Jacobian for each step pays only while the model is small.
        automatic = solver.method == Solver.method and self.model.field.size <= SMALL
        method = ROSENBROCK if automatic else solver.method
        slack = _SLACK if method == ROSENBROCK else _EXPLICIT_SLACK if method == Solver.method else 1
        rtol = max(slack * min(solver.rtol, Solver.rtol), solver.rtol)
        loose = slack > 1 and solver.rtol >= Solver.rtol
        tolerance = self._tolerance(rtol, _FIRST_STEPS if loose and method == ROSENBROCK else _LONG_STEPS)

        def launch(precision: str, tolerance: Tolerance, *earlier: object) -> tuple[Matched, Left]:
            choices = method, precision, precision != solver.precision
            fixed = self.equations.coordinates, self.model.sizes, *choices
            return self._launch(f"first/{choices}", _first, fixed, tolerance, block, *earlier)

        known, left = launch("float32" if loose else solver.precision, tolerance)
        if self._ahead == "load":
            with suppress(NothingToPrepare):
                launch(solver.precision, tolerance, known, left.skipped)
        if self._ahead:
            return known
        if np.asarray(left.any_skipped):
            known, left = launch(solver.precision, tolerance, known, left.skipped)
        if np.asarray(left.any_doubtful):
            full = self._tolerance(min(solver.rtol, Solver.rtol), _LONG_STEPS)
            known, _ = launch("float64", full, known, left.doubtful)
        return known

    def tally(self, block: Block, known: Matched) -> Tally:
        return self._launch("tally", tally, (self.structure,), block, known)

    def careful_pass(self, block: Block, cycles: Cycles, pending: Followed) -> tuple[LimitSet, Followed]:
        solver = self.model.solver
        tolerance = self._tolerance(min(solver.rtol, Solver.rtol), solver.max_steps)
        fixed = self.equations.coordinates, self.model.sizes, solver.stiff_method
        return self._launch(f"careful/{fixed[2]}", find_limit_sets, fixed, tolerance, block, cycles, pending)

    def matched(self, block: Block, known: Matched, found: LimitSet, followed: Followed) -> Matched:
        return self._launch("match", matched, (self.equations.coordinates,), block, known, found, followed)

    def states(self, found: LimitSet) -> Float[Array, "jobs n"]:
        return self._launch("states", _states, (self.equations.coordinates,), found)

    def _tolerance(self, rtol: float, steps: int) -> Tolerance:
        return Tolerance.of(rtol, self.model.solver.atol, min(steps, self.model.solver.max_steps))

    def _launch(self, name: str, function: Callable[..., Result], fixed: tuple, *arguments: object) -> Result:
        return self.model.launch(
            f"{name}/{self.structure.key}", function, fixed, *arguments, ahead=self._ahead
        )


def _first(
    coordinates: Coordinates,
    sizes: Sizes,
    method: str,
    precision: str,
    selective: bool,
    tolerance: Tolerance,
    block: Block,
    earlier: Matched | None = None,
    wanted: Followed | None = None,
) -> tuple[Matched, Left]:
    """If `selective`, points that need double precision are skipped. Later calls take what is `wanted`."""
    count, around = len(block.params), block.around
    skipped = block.wanted & selective & ~suits_single_precision(coordinates.structure, block)[:, None]
    if earlier is None or wanted is None:
        ends = first_pass(coordinates, sizes, method, precision, tolerance, block, block.wanted & ~skipped)
        guesses = jnp.full((count, GUESSES, coordinates.field.size), jnp.nan)
        known = Matched(ends, no_cycles(count, coordinates.size), guesses, jnp.zeros(count, bool))
    else:
        ends = first_pass(coordinates, sizes, method, precision, tolerance, block, wanted)
        known, skipped = earlier._replace(ends=chosen(wanted, ends, earlier.ends)), skipped & False
    # One that also took many steps is left to the careful pass.
    doubtful = (known.ends.doubt == 1) & (jnp.sum(around.sign > 0, axis=1, keepdims=True) > 1)
    return known, Left(skipped, skipped.any(), doubtful, doubtful.any())


def _states(coordinates: Coordinates, found: LimitSet) -> Float[Array, "jobs n"]:
    return jax.vmap(coordinates.state)(found.point)


def _in_units(
    field: VectorField,
    structure: Structure,
    params: Float[Array, "points params"],
    found: EquilibriumSet,
) -> tuple[Array, ...]:
    def one(params: Params, dfe: Vector) -> tuple[Number, Vector]:
        return r0_at(field, dfe, params), field.scales(params)

    r0, scales = lanewise(one, field.size <= SMALL)(params, found.state[:, 0])
    shown = found.endemic.at[:, 0].set(found.present[:, 0])
    state = jnp.where(shown[..., None] & structure.active, found.state * scales[:, None], jnp.nan)
    r0 = jnp.where(found.present[:, 0] | (field.equations.model.r0 is not None), r0, jnp.nan)
    return state, jnp.where(shown, found.prevalence, jnp.nan), r0, scales, 1 + found.endemic.sum(axis=1).max()


def _padded(table: np.ndarray, width: int) -> np.ndarray:
    padded = np.empty((width, *table.shape[1:]), table.dtype)
    padded[: len(table)], padded[len(table) :] = table, table[-1] if len(table) else 0
    return padded
