"""A statement about a model that the checker can test."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

from jax.typing import ArrayLike

from .._errors import InputError, require_known
from .labels import Regime
from .record import Record
from .types import Truth

if TYPE_CHECKING:
    from .found import Found

Predicate = Callable[[Record, "Found"], ArrayLike]

CONCLUSIONS: dict[str, Predicate] = {
    "dfe_globally_stable": lambda p, found: (found.regime == Regime.dfe.name) & found.dfe_stable,
    "endemic_globally_stable": lambda p, found: found.regime == Regime.endemic.name,
    "converges": lambda p, found: found.n_cycles == 0,
    "backward_bifurcation": lambda p, found: found.backward,
}


@dataclass(frozen=True, eq=False)
class Claim:
    """Wherever `when` holds, so does `then`.

    Args:
        name: The claim's id in tables and stores.
        when: The hypothesis, a JAX function `(p, found)` of one point. Left out, it always holds.
        then: A function of the same form, or `"dfe_globally_stable"`, `"endemic_globally_stable"`,
            `"converges"` or `"backward_bifurcation"`.
        iff: Test the converse too.
        at: For a hypothesis with an equality, which sampling would never meet: `lambda p:` giving the
            parameters that it fixes, such as `{"beta": p.gamma + p.mu}` for R0 = 1.
        description: The claim in words.
        source: Who makes it, if not the model's source.

    Examples:
        >>> import sweep
        >>> claim = sweep.Claim("threshold", when=lambda p, found: found.r0 < 1, then="dfe_globally_stable")
        >>> claim.name, claim.iff
        ('threshold', False)
    """

    name: str
    when: Predicate | None = None
    then: Predicate | str | None = None
    _: KW_ONLY
    iff: bool = False
    at: Callable[[Record], Mapping[str, ArrayLike]] | None = None
    description: str = ""
    source: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"A claim's first argument is its name, not {self.name!r}.")
        if isinstance(self.then, str):
            require_known(f"conclusion in claim {self.name!r}:", [self.then], CONCLUSIONS)
        elif not callable(self.then):
            raise InputError(
                f"Claim {self.name!r} needs `then`: a function (p, found) or one of {', '.join(CONCLUSIONS)}."
            )
        for role, function in (("when", self.when), ("at", self.at)):
            if function is not None and not callable(function):
                raise InputError(f"In claim {self.name!r}, `{role}` must be a function, not {function!r}.")


def conclusion_of(claim: Claim) -> Predicate:
    return claim.then if callable(claim.then) else CONCLUSIONS[str(claim.then)]


def for_all_states(holds: Callable[[Record, Record], ArrayLike]) -> Predicate:
    """A hypothesis or conclusion that is true where `holds(y, p)` is true all over the domain's interior.

    Args:
        holds: A JAX function `(y, p)` of one state. The domain is searched for one at which it fails.

    Returns:
        A function `(p, found)`, for a `sweep.Claim`'s `when` or `then`.

    Examples:
        >>> import sweep
        >>> shrinks = sweep.for_all_states(lambda y, p: p.beta * y.s < p.gamma)
        >>> sweep.Claim("lyapunov", when=shrinks, then="dfe_globally_stable").when is shrinks
        True
    """

    def predicate(p: Record, found: "Found") -> Truth:
        equations = found._equations
        return found._search.holds_throughout(lambda state: holds(equations.y(equations.split(state)), p))

    return predicate
