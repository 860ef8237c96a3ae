"""What the batch layer runs: a function of the points of a space, and the arrays it fills."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from threading import Event
from typing import TYPE_CHECKING, Any

import numpy as np

from .._model.space import Space

if TYPE_CHECKING:
    from jax import Device

Arrays = dict[str, np.ndarray]
# From each varying quantity's values at N points to arrays of shape (*before, N, *after).
Compute = Callable[[Arrays], Arrays]
# No parameter that is swept has a slash in its name.
KEPT = "kept/"


@dataclass(frozen=True)
class Variable:
    """An array over `before`, the space's dimensions and `after`. Until written it reads as NaN, or 0."""

    dtype: str
    attributes: Mapping[str, object] = field(default_factory=dict)
    before: tuple[str, ...] = ()
    after: tuple[str, ...] = ()

    @property
    def blank(self) -> float:
        return np.nan if np.dtype(self.dtype).kind == "f" else 0


@dataclass(frozen=True)
class Constant:
    """An array that is whole from the start, such as a coordinate. Text has dtype `object`."""

    dimensions: tuple[str, ...]
    values: np.ndarray
    attributes: Mapping[str, object] = field(default_factory=dict)


@dataclass(frozen=True)
class Layout:
    """A store's contents. Each dimension in a `before` or `after` takes its length from a constant."""

    # The first marks a point as done, so it is written last.
    variables: dict[str, Variable]
    constants: dict[str, Constant]
    attributes: dict[str, object]
    # Variables and constants that are coordinates without being dimensions.
    coordinates: tuple[str, ...] = ()
    # Arrays over `before` and `after` alone, which `Job.conclude` fills once every chunk is done.
    conclusions: dict[str, Variable] = field(default_factory=dict)


@dataclass(frozen=True)
class Fingerprint:
    """Tells whether a model's equations have changed."""

    # Exact, but comparable only under one version of JAX, which ends `compiler`.
    digests: dict[str, str]
    compiler: str
    # Each function's results at fixed points: comparable anywhere, to a tolerance.
    samples: dict[str, list[float]]
    # Sums of their results over many times and magnitudes. Older stores have none.
    sums: dict[str, list[float]] = field(default_factory=dict)

    @classmethod
    def of(cls, attributes: Mapping[str, Any]) -> "Fingerprint":
        sums = json.loads(attributes.get("fingerprint_sums", "{}"))
        return cls(**json.loads(attributes["fingerprint"]), sums=sums)

    def attributes(self) -> dict[str, object]:
        """The sums are apart, so that earlier versions can still read the rest."""
        main = {"digests": self.digests, "compiler": self.compiler, "samples": self.samples}
        return {"fingerprint": main} | ({"fingerprint_sums": self.sums} if self.sums else {})


class Job(ABC):
    """Run by `sweep._batch.runner.run_job`. For Dask it must survive cloudpickle."""

    space: Space
    layout: Layout
    # The work at one point, which sets the size of chunks.
    pairs_per_point: int = 1
    # Arrays that may be added, dropped or redefined in a store that is kept, and the variables that
    # they are worked out from.
    revisable: tuple[str, ...] = ()
    revised_from: tuple[str, ...] = ()
    # The points in a chunk of a new store, if the user has chosen.
    chunk_points: int | None = None
    # The relative difference allowed between two devices' numbers, and the variables that may differ by any.
    tolerance: float = 1e-3
    unrepeatable: tuple[str, ...] = ()
    # Variables that every version of sweep computes alike, so that a change in them is the model's.
    witnesses: tuple[str, ...] = ()

    @abstractmethod
    def identity(self) -> dict[str, object]:
        """JSON values, each kept as text in an attribute. A store whose own differ is not resumed."""

    @abstractmethod
    def fingerprint(self) -> Fingerprint: ...

    @abstractmethod
    def prepare(self, device: "Device", cancel: Event) -> Compute:
        """Called once per device. Several threads then call the result, on a bounded number of points.

        It returns every variable of the layout. Other arrays, points first, go to `tally` alone.
        """

    def revision(self) -> str:
        """Changes whenever the revisable arrays would.

        To redo them, `compute` also gets each of `revised_from`, with `KEPT` before its name.
        """
        return ""

    def tally(self, arrays: Arrays) -> dict[str, int]:
        """One chunk's counts, which are summed for the closing summary and `sweep status`."""
        return {}

    def undecided(self, arrays: Arrays) -> np.ndarray:
        """For each point, or for all at once, whether some of its results were not found."""
        return np.array(False)

    def conclude(self, read: Callable[[str], np.ndarray]) -> Arrays:
        """The layout's conclusions. `read(name)` gives a whole variable."""
        return {}
