"""Try each dictionary in turn, until the exact check accepts what the search proposes."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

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
Term = TypeVar("Term")
_DIGITS = (2, 3, 5, 8, 17)


class Prover:
    """Making one raises `NotProved` if the model's equations are of no use to it at any point."""

    def __init__(self, equations: Equations) -> None:
        self.model, self._infected = RationalModel(SymbolicModel(equations)), equations.infected

    def prove(self, values: Sequence[float], equilibrium: State, scales: State, shortened: bool = False) -> Theorem:
        """Raises `NotProved` on failure. Nothing is assumed of the equilibrium.

        If `shortened`, the weights have as few digits as will do, for a reader's sake.
        """
        system = self.model.at(values)
        failure = NotProved(
            "No sum of Volterra and quadratic terms was found to be a Lyapunov function. "
            "The equilibrium may be globally stable all the same."
        )
        for certificate, reduced in self.certificates(system, equilibrium, scales):
            try:
                theorem = check(system, certificate, reduced)
            except NotProved as refusal:
                failure = NotProved(f"A Lyapunov function was proposed, but failed the exact check. {refusal}")
                continue
            for digits in _DIGITS if shortened else ():
                with suppress(NotProved):
                    return check(system, _rounded(certificate, digits), reduced)
            return theorem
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


def _rounded(certificate: Certificate, digits: int) -> Certificate:
    """Scaled so that V's first weight is 1."""
    first = next(iter(certificate.function.values()))

    def rounded(weights: Mapping[Term, float]) -> dict[Term, float]:
        return {term: float(f"{weight / first:.{digits}g}") for term, weight in weights.items()}

    return replace(certificate, function=rounded(certificate.function), remainder=rounded(certificate.remainder))


def lone_stable(found: Equilibria) -> Int[np.ndarray, " point"]:
    """The slot of each point's one stable equilibrium, or -1 where there is not exactly one."""
    stable = found.stability > 0
    return np.where(stable.sum(axis=1) == 1, stable.argmax(axis=1), -1)
