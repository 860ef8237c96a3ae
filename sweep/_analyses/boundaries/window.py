"""The part of parameter space that a map shows.

A *place* has a coordinate per axis, which runs from 0 to 1 as the axis is drawn: by ratios on a log axis.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..._model.parameter import allowed_range
from ..rebuilt import Rebuilt
from ..stored import is_log

Place = Float[np.ndarray, " axis"]
Places = Float[np.ndarray, "point axis"]
# The places of a grid's lines along one axis.
Lines = Float[np.ndarray, " line"]

_DIFFERENCE = 1e-6


class Window:
    """The *controls* are a place and then, where the map fixes R0, the logarithm of its `via`."""

    def __init__(self, rebuilt: Rebuilt, axes: Sequence[str]) -> None:
        self.rebuilt, self.engine, self.axes = rebuilt, rebuilt.engine, list(axes)
        dataset, names = rebuilt.dataset, rebuilt.equations.names
        self._held = {name: dataset[name].values.ravel() for name in rebuilt.varied if name not in axes}
        self._log = np.array([is_log(dataset[axis]) for axis in axes])
        self._ends = np.array([[dataset[axis].min(), dataset[axis].max()] for axis in axes], float).T
        drawn = self._as_drawn(self._ends)
        self._low, self._span = drawn[0], drawn[1] - drawn[0]
        self._direct = [at for at, axis in enumerate(axes) if not (rebuilt.via and axis == "r0")]
        moving = [axes[at] for at in self._direct] + ([rebuilt.via] if rebuilt.via else [])
        # The rows of the parameters that differ from place to place.
        self.rows = [names.index(name) for name in moving]
        self.size = len(axes) + bool(rebuilt.via)
        # The lowest and highest value of each control.
        self.limits = [(0.0, 1.0)] * len(axes)
        if rebuilt.via:
            low, high = allowed_range(rebuilt.model.parameters[rebuilt.via])
            self.limits.append((np.log(low) if low > 0 else -np.inf, np.log(high)))
        self._template = self.params(np.full((1, len(axes)), 0.5))[:, 0]

    def coordinates(self, places: Places) -> Places:
        """In the axes' own units."""
        drawn = self._low + places * self._span
        exact = np.where(self._log, np.exp(np.where(self._log, drawn, 0)), drawn)
        return np.where((places >= 0) & (places <= 1), exact.clip(*self._ends), exact)

    def stored(self, axis: int) -> Lines:
        """Where the map's own grid lines are, in its order."""
        values = self.rebuilt.dataset[self.axes[axis]].values.astype(float)
        return ((np.log(values) if self._log[axis] else values) - self._low[axis]) / self._span[axis]

    def lines(self, least: int, most: int) -> list[Lines]:
        """The map's grid lines, thinned to about `most` and with no gap wider than 1 / `least`."""
        found = []
        for axis in range(len(self.axes)):
            lines = np.unique(self.stored(axis))
            lines = lines[np.linspace(0, len(lines) - 1, min(len(lines), most)).round().astype(int)]
            parts = np.ceil(np.diff(lines) * least - 1e-6).clip(1).astype(int)
            gaps = map(np.linspace, lines[:-1], lines[1:], parts + 1)
            found.append(np.concatenate([lines[:1], *(gap[1:] for gap in gaps)]).clip(0, 1))
        return found

    def params(self, places: Places) -> Float[np.ndarray, "parameter point"]:
        return self.rebuilt.values(self._held | dict(zip(self.axes, self.coordinates(places).T, strict=True)))

    def controls(
        self, place: Float[np.ndarray, " axis"], params: Float[np.ndarray, " parameter"]
    ) -> Float[np.ndarray, " control"]:
        return np.append(place, np.log(params[self.rows[-1]])) if self.rebuilt.via else place

    def linearise(
        self, controls: Float[np.ndarray, " control"]
    ) -> tuple[Float[np.ndarray, " parameter"], Float[np.ndarray, "row control"]]:
        """The parameters, and the derivatives of those in `rows`."""
        count = len(self.axes)
        coordinates = self.coordinates(controls[:count])
        values = np.append(coordinates, np.exp(controls[count:]))
        slopes = np.append(self._span * np.where(self._log, coordinates, 1), values[count:])
        moving = [*self._direct, *range(count, self.size)]
        params = self._template.copy()
        params[self.rows] = values[moving]
        return params, np.diag(slopes)[moving]

    def r0_condition(
        self, controls: Float[np.ndarray, " control"]
    ) -> tuple[Float[np.ndarray, " condition"], Float[np.ndarray, "condition control"]]:
        """How far R0 is from the map's, with its gradient. Empty unless the map fixes R0."""
        if not self.rebuilt.via:
            return np.zeros(0), np.zeros((0, self.size))
        # Differences are taken inwards, since the model may be undefined beyond the map.
        steps = np.where(controls > 0.5, -_DIFFERENCE, _DIFFERENCE)
        trials = controls + np.vstack([np.zeros(self.size), np.diag(steps)])
        r0 = self.engine.r0(np.column_stack([self.linearise(trial)[0] for trial in trials]))
        wanted = self._held.get("r0")
        if wanted is None:
            wanted = self.coordinates(trials[:, :-1])[:, self.axes.index("r0")]
        miss = np.log(r0 / wanted)
        return miss[:1], ((miss[1:] - miss[0]) / steps)[None]

    def _as_drawn(self, coordinates: Places) -> Places:
        return np.where(self._log, np.log(np.where(self._log, coordinates, 1)), coordinates)
