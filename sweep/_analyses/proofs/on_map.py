"""`proved`: whether a proof is found, at the points of a run."""

from contextlib import suppress
from threading import Event

import numpy as np
from jaxtyping import Float

from ..._batch.progress import say
from ..._errors import Cancelled
from ..._model.equations import Equations
from ..._orbits.findings import Classification
from .certificate import NotProved
from .prover import Prover, lone_stable


class ProofFlags:
    """Each point is tried afresh, so that its answer does not depend on the chunks or the shards."""

    def __init__(self, equations: Equations, cancel: Event) -> None:
        self._cancel, self._prover = cancel, None
        try:
            self._prover = Prover(equations)
        except NotProved as failure:
            say(f"`proved` will be 0 everywhere. {failure}")

    def __call__(
        self,
        values: Float[np.ndarray, "parameter point"],
        scales: Float[np.ndarray, "state point"],
        found: Classification,
    ) -> Float[np.ndarray, " point"]:
        proved, slots = np.zeros(values.shape[1]), lone_stable(found.equilibria)
        if self._prover is None:
            return proved
        for point in np.flatnonzero((found.n_attractors == 1) & (slots >= 0)):
            if self._cancel.is_set():
                raise Cancelled
            with suppress(NotProved):
                equilibrium = found.equilibria.state[point, slots[point]]
                self._prover.prove(values[:, point].tolist(), equilibrium, scales[:, point])
                proved[point] = 1
        return proved
