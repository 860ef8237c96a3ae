"""Try each dictionary in turn, until the exact check accepts what the search proposes."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from jaxtyping import Float, Int

from ..._model.equations import Equations
from ..._orbits.findings import Equilibria
from ..formulas.symbolic import SymbolicModel
from .certificate import Certificate, NotProved, RationalSystem
from .exact import cascade
from .exact.check import Theorem, check
from .rational import RationalModel
from .search.dictionary import DICTIONARIES, columns
from .search.program import solve
from .search.scaled import ScaledSystem

State = Float[np.ndarray, " state"]


class Prover:
    """Making one raises `NotProved` if the model's equations are of no use to it at any point."""

    def __init__(self, equations: Equations) -> None:
        self.model, self._infected = RationalModel(SymbolicModel(equations)), equations.infected

    def prove(self, values: Sequence[float], equilibrium: State, scales: State) -> Theorem:
        """Raises `NotProved` on failure. The equilibrium may be any: nothing is assumed of it."""
        system = self.model.at(values)
        failure = NotProved("No Lyapunov function was found among sums of Volterra and quadratic terms.")
        for certificate, reduced in self.certificates(system, equilibrium, scales):
            try:
                return check(system, certificate, reduced)
            except NotProved as refusal:
                failure = NotProved(f"A Lyapunov function was proposed, but failed the exact check. {refusal}")
        raise failure

    def certificates(
        self, system: RationalSystem, equilibrium: State, scales: State
    ) -> Iterator[tuple[Certificate, bool]]:
        """Each with whether it leaves out the downstream states."""
        aside = cascade.downstream(system)
        # Leaving out part of a simplex gives up its constraint, which most proofs need.
        keeps_simplices = all(simplex.keys().isdisjoint(aside) for simplex in system.simplices)
        attempts = [(each, reduced) for each in DICTIONARIES for reduced in (False, True)]
        scaled: dict[bool, ScaledSystem] = {}
        for dictionary, reduced in attempts:
            if reduced and not aside:
                continue
            if reduced and not keeps_simplices and dictionary != DICTIONARIES[0]:
                continue
            kept = np.delete(np.arange(len(scales)), aside if reduced else [])
            if not np.isfinite(equilibrium[kept]).all():
                continue
            with np.errstate(all="ignore"):
                if reduced not in scaled:
                    part = cascade.without(system, aside) if reduced else system
                    scaled[reduced] = ScaledSystem(part, equilibrium[kept].tolist(), scales[kept].tolist())
                blocks = columns(scaled[reduced], dictionary)
                certificate = solve(scaled[reduced], blocks, self._infected[kept])
            if certificate is not None:
                yield certificate, reduced


def lone_stable(found: Equilibria) -> Int[np.ndarray, " point"]:
    """The slot of each point's one stable equilibrium, or -1 where there is not exactly one."""
    stable = found.stability > 0
    return np.where(stable.sum(axis=1) == 1, stable.argmax(axis=1), -1)


def proved_at(
    prover: Prover,
    values: Float[np.ndarray, "parameter point"],
    found: Equilibria,
    scales: Float[np.ndarray, "state point"],
    worth_trying: np.ndarray,
) -> Float[np.ndarray, " point"]:
    """1 where a proof is found, and else 0."""
    proved, slots = np.zeros(len(worth_trying)), lone_stable(found)
    for point in np.flatnonzero(worth_trying & (slots >= 0)):
        with suppress(NotProved):
            prover.prove(values[:, point].tolist(), found.state[point, slots[point]], scales[:, point])
            proved[point] = 1
    return proved
