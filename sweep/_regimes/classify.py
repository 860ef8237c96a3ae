"""Run a block of points through the programs. The host only decides which program comes next."""

from contextlib import suppress

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._backend.kernel import NothingToPrepare, as_input
from .._equilibria.equilibrium_set import EquilibriumSet
from .._equilibria.search import MOST_SLOTS
from .._orbits.block import NOWHERE, Block, Ends, Starts
from .._orbits.compiled import Ahead, Variant
from .._orbits.findings import Classification, Equilibria, Reason, overlaid
from .._orbits.matching import Matched
from .._system.structure import Structure
from .points import Followed, Guesses, Points
from .tally import Tally

FinalStates = Float[np.ndarray, "points columns n"]

_SEARCHES = 3
_CALLS_FOR_A_SEARCH = np.isin(np.arange(256), (Reason.lost_curve, Reason.no_dfe, Reason.not_isolated))
# A state that starts empty but fills at once starts with this share of the least infected state.
_TRACE = 1e-7


def find_equilibria(points: Points, guesses: Guesses | None = None) -> Equilibria:
    no_starts = as_starts(points.variant, np.zeros((len(points.structure.active), 0)), False)
    if not points.structure.smooth:
        # Only the probes can tell whether the DFE is stable.
        return classify(points, no_starts, 0, False).equilibria
    block = points.block(points.search(guesses), no_starts)
    found = _equilibria(points, block.equilibria, block.around.sign, points.is_complete(block))
    if len(crowded := _crowded(points, block)):
        found = overlaid(found, crowded, find_equilibria(points.some(crowded).with_most_slots()))
    again = np.flatnonzero(~found.complete & np.isfinite(points.values).all(axis=0))
    if guesses is None and len(again):
        return overlaid(found, again, find_equilibria(points.some(again), points.no_guesses()))
    return found


def prepare(points: Points, starts: Starts, how: Ahead) -> None:
    """The programs that every block needs, side by side. Loading is quick, and takes in the rarer ones."""
    ahead = points.some(slice(1), how)
    with suppress(NothingToPrepare):
        block = ahead.block(ahead.search(), starts)
        known = ahead.first_pass(block)
        pending = ahead.tally(block, known).pending
        ahead.in_units(block.equilibria)
        if how == "load":
            _prepare_careful_pass(ahead, block, known, pending)


def _prepare_careful_pass(ahead: Points, block: Block, known: Matched, pending: Followed) -> None:
    with suppress(NothingToPrepare):
        ahead.matched(block, known, *ahead.careful_pass(block, known.cycles, pending))


def classify(
    points: Points,
    starts: Starts,
    count: int,
    final_state: bool,
    guesses: Guesses | None = None,
    searches: int = 1,
) -> Classification:
    """`count` is the number of starts before padding."""
    block = points.block(points.search(guesses), starts)
    known, result, final = _followed(points, block, final_state)
    labels = {name: np.asarray(x)[: points.count] for name, x in result.labels._asdict().items()}
    labels |= {name: labels[name][:, :count] for name in ("outcome", "outcome_reason", "final_prevalence")}
    if final is not None:
        scales = np.asarray(points.in_units(block.equilibria)[3])
        final = (final[:, :count] * scales[:, None])[: points.count]
    equilibria = _equilibria(points, block.equilibria, result.stability, result.complete)
    found = Classification(equilibria, **labels, final_state=final)
    if (found.reason == Reason.too_many).any() and len(crowded := _crowded(points, block)):
        roomy = points.some(crowded).with_most_slots()
        found = overlaid(found, crowded, classify(roomy, starts, count, final_state))
    if searches == _SEARCHES or not (lost := _CALLS_FOR_A_SEARCH[found.reason]).any():
        return found
    new = np.asarray(known.guesses)[: points.count]
    if guesses is not None:
        lost &= np.isfinite(new[:, 0, 0])
        # Keep one of the earlier guesses.
        new = np.stack([new[:, 0], np.where(np.isfinite(guesses[:, 0]), guesses[:, 0], new[:, 1])], axis=1)
    if not len(again := np.flatnonzero(lost)):
        return found
    harder = classify(points.some(again), starts, count, final_state, new[again], searches + 1)
    return overlaid(found, again, harder)


def _crowded(points: Points, block: Block) -> Int[np.ndarray, " some"]:
    """The points that need more slots for their equilibria, and can have more."""
    return np.flatnonzero(np.asarray(block.equilibria.too_many)[: points.count] & (points.slots < MOST_SLOTS))


def _equilibria(
    points: Points,
    found: EquilibriumSet,
    sign: Int[Array, "points slots"],
    complete: Bool[Array, " points"],
) -> Equilibria:
    state, prevalence, r0, _, slots = map(np.asarray, points.in_units(found))
    used = np.s_[: points.count, : int(slots)]
    stability = (np.asarray(sign, np.int8) * (prevalence == prevalence))[used]
    return Equilibria(state[used], prevalence[used], stability, r0[used[0]], np.asarray(complete)[used[0]])


def _followed(points: Points, block: Block, final_state: bool) -> tuple[Matched, Tally, FinalStates | None]:
    known, last = points.first_pass(block), None
    while np.asarray((result := points.tally(block, known)).unfinished):
        # A known cycle captures a trajectory that is only near it, which will not do for a final state.
        cycles = as_input(np.zeros(known.cycles.shape)) if final_state else known.cycles
        if points.model.is_first_time(f"careful/{points.structure.key}"):
            _prepare_careful_pass(points.some(slice(1), "compile"), block, known, result.pending)
        found, followed = points.careful_pass(block, cycles, result.pending)
        known = points.matched(block, known, found, followed)
        if final_state:
            states, where = np.asarray(points.states(found)), np.asarray(followed)
            last = np.full((*where.shape, states.shape[1]), np.nan) if last is None else last
            last[where] = states[: where.sum()]
    return known, result, _final_states(points.structure, block, known.ends, last) if final_state else None


def _final_states(structure: Structure, block: Block, ends: Ends, last: FinalStates | None) -> FinalStates:
    """The equilibrium reached, or else where the careful pass left off."""
    place, states = np.asarray(ends.attractor), np.asarray(block.equilibria.state)
    final = states[np.arange(len(place))[:, None], np.clip(place, 0, states.shape[1] - 1)]
    resting = (place != NOWHERE) & (place < states.shape[1]) & (not structure.line)
    final = np.where(resting[..., None], final, np.nan if last is None else np.maximum(last, 0))
    return np.where(structure.active, final, np.nan)


def as_starts(variant: Variant, shares: Float[np.ndarray, "n starts"], all_wanted: bool) -> Starts:
    """Starts with no infected need no following, unless their final states are wanted."""
    structure, state = variant.equations.structure, shares.T.copy()
    for start in state:
        if not (present := start > 0).all():
            filled = variant.trials.closure(present) & structure.logged & ~present
            start[filled] = _TRACE * start[present & structure.logged].min(initial=1)
    infected = np.asarray((state[:, structure.infected] > 0).any(axis=1))
    generic = np.all(~structure.logged | ((state > 0) & (state != structure.ceiling)), axis=1)
    width = next((few for few in (1, 4, 16) if len(state) <= few), 1 << (len(state) - 1).bit_length())

    def padded(x: np.ndarray) -> Array:
        return as_input(np.concatenate([x, np.zeros((width - len(x), *x.shape[1:]), x.dtype)]))

    return Starts(
        padded(state),
        padded(infected | all_wanted),
        padded(infected),
        padded(np.asarray(generic)),
    )
