"""A claim's functions, traced once and compiled to run over many points."""

import re
import secrets
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, Float, PyTree

from ..._backend.columns import Columns
from ..._backend.jaxprs import Traced, calls_python, digest_of, steps_of
from ..._errors import as_table, require_known, with_declared_keys
from ..._model.blame import blaming, refuse
from ..._model.claim import Claim, Predicate
from ..._model.equations import Equations, one_value
from ..._model.found import FIELDS, STATES, Found
from ..._model.indices import require_indices_within
from ..._model.record import Record
from ..._model.starts import onto_domain
from ..._model.types import Scalar, Truth
from ..._regimes.engine import Engine
from .margins import with_margin
from .outlines import Outline

STATE_COUNT = 256
# The nearest that a state comes to a face of the domain, as a share of its scale.
_NEAREST = 1e-12
_DEAR = re.compile("scan|while|eigh?|svd|lu|qr|geqrf|cholesky|schur|.*_solve|.*callback")


def spread_states(equations: Equations, count: int) -> np.ndarray:
    """Shares of each state's scale, a column each: first one beside each face, then a mix of near and far."""
    size = len(equations.labels)
    uniform, near, depth, side = 1 - np.random.default_rng(0).random((count, 4, size)).transpose(1, 2, 0)
    shrink = np.where(near < np.arange(count) % 3 / 3, _NEAREST ** (depth**2), 1.0)
    faces = min(size, count // 2)
    shrink[:, :faces] = np.where(np.eye(size, faces), _NEAREST, 1.0)
    side[:, :faces] = 0
    within_box = np.where(side < 0.7, uniform * shrink, 1 - uniform * shrink)
    return onto_domain(equations, within_box, -np.log(uniform) * shrink)


class Condition:
    """A hypothesis or a conclusion. Tracing it finds its errors, and which fields of `found` it reads.

    Given its `outline`, it is traced only if a kernel has to be compiled.
    """

    def __init__(
        self,
        equations: Equations,
        predicate: Predicate,
        state_count: int = STATE_COUNT,
        outline: Outline | None = None,
    ) -> None:
        self._equations, self._predicate, self._state_count = equations, predicate, state_count
        self.reads: tuple[str, ...] = outline.reads if outline else ()
        self.over_states = outline.over_states if outline else False
        if outline is None:
            require_indices_within(self.program)
            digest = digest_of(self.program)
            outline = Outline(digest, digest + _salt(self.program), self.reads, self.over_states)
        self.outline = outline

    @cached_property
    def program(self) -> ClosedJaxpr:
        with jax.enable_x64(True):
            return jax.make_jaxpr(self._at_point)(*point_shapes(self._equations))

    @property
    def is_dear(self) -> bool:
        """Whether it loops, or calls LAPACK or Python."""
        return any(_DEAR.fullmatch(step.primitive.name) for step in steps_of(self.program))

    def holds(self, values: Sequence[Scalar], fields: Mapping[str, Array]) -> Truth:
        return jaxpr_as_fun(self.program)(*jax.tree.leaves((values, fields)))[0]

    def margin(self, values: Sequence[Scalar], fields: Mapping[str, Array]) -> list[Array]:
        """Positive where it holds. If it ranges over states, one at which it fails comes second."""
        return with_margin(self.program, jax.tree.leaves((values, fields)))

    def _at_point(self, values: tuple[Scalar, ...], fields: dict[str, Array]) -> list[Array]:
        found = Found(self._equations, fields, lambda: self._records(values))
        holds = one_value(self._predicate, self._equations.p(values), found)
        if holds.dtype != bool:
            raise refuse(
                self._predicate, "A claim's `when` and `then` must give true or false, such as `a < b`."
            )
        self.reads = tuple(name for name in FIELDS if name in found._read)
        self.over_states = bool(found._per_state)
        if not self.over_states:
            return [holds]
        # The failing state farthest from the faces is the easiest to check by other means.
        inwardness = jnp.where(jnp.all(jnp.stack(found._per_state), axis=0), 0, self._shares.min(axis=0))
        witness = self._states(values)[jnp.argmax(inwardness)]
        return [holds, jnp.where(inwardness.max() > 0, witness, jnp.nan)]

    @cached_property
    def _shares(self) -> np.ndarray:
        return spread_states(self._equations, self._state_count)

    def _states(self, values: tuple[Scalar, ...]) -> Float[Array, "sample state"]:
        pairs = zip(self._equations.scales(values), self._equations.shapes.values(), strict=True)
        return self._shares.T * jnp.concatenate([jnp.broadcast_to(*pair).ravel() for pair in pairs])

    def _records(self, values: tuple[Scalar, ...]) -> Record:
        return self._equations.y(jax.vmap(self._equations.split)(self._states(values)))


def _salt(program: Traced) -> str:
    """Keeps a kernel that calls Python from standing in for another."""
    return secrets.token_hex(16) if calls_python(program) else ""


def pinned(equations: Equations, claim: Claim, p: Record) -> dict[str, Array]:
    """The parameters that the claim's `at` fixes."""
    assert claim.at is not None
    with blaming(claim.at):
        returned = with_declared_keys(claim.at(p), equations.names)
        given = as_table(f"What `at` returns in claim {claim.name!r}", returned)
        require_known("parameter in `at`:", given, equations.names)
        return {name: jnp.asarray(value, float).reshape(()) for name, value in given.items()}


def point_shapes(
    equations: Equations,
) -> tuple[tuple[jax.ShapeDtypeStruct, ...], dict[str, jax.ShapeDtypeStruct]]:
    scalar, state = (jax.ShapeDtypeStruct(shape, np.float64) for shape in ((), (len(equations.labels),)))
    return (scalar,) * len(equations.names), {name: state if name in STATES else scalar for name in FIELDS}


class Program:
    """A function `(values, fields)` of one point, run over many. It may use only the fields in `reads`.

    A `digest` of all that the function does saves tracing it to find out.
    """

    def __init__(
        self,
        engine: Engine,
        function: Callable[..., object],
        reads: Sequence[str] = (),
        over_states: bool = False,
        digest: str | None = None,
    ) -> None:
        self.reads = tuple(reads)
        values, fields = point_shapes(engine.equations)

        def at_point(values: Sequence[Scalar], given: Mapping[str, Array]) -> object:
            unread = {name: np.zeros(field.shape) for name, field in fields.items()}
            return function(tuple(values), unread | dict(given))

        if digest is None:
            with jax.enable_x64(True):
                program = jax.make_jaxpr(at_point)(values, {name: fields[name] for name in reads})
            digest = digest_of(program) + _salt(program)
        capacity = 1024 if over_states else 8192
        self.kernel = Columns("claims", f"{digest}{sorted(reads)}", at_point, engine.device, capacity)

    def __call__(self, values: np.ndarray, fields: Mapping[str, np.ndarray]) -> PyTree[np.ndarray]:
        return self.kernel(values, {name: fields[name] for name in self.reads})
