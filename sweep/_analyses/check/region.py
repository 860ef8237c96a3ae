"""Where the checker looks: within the ranges of an experiment's space, or at a table's rows."""

import numpy as np

from ..._model.space import PointTable, point_count
from ..study import Study
from .evaluation import Judge
from .evidence import Evidence, Instrument

POOL = 2**17


class ParameterRegion:
    def __init__(self, study: Study, instrument: Instrument) -> None:
        self._study, self.instrument, self._space = study, instrument, study.plan.space
        self.seed = getattr(self._space, "seed", 0)
        self.is_table = isinstance(self._space, PointTable)
        self.ranges = self._space.ranges
        varied = [*self.ranges, study.plan.via]
        self.varied = np.array([name in varied for name in study.equations.names], bool)
        self._unit, self._values = self._draw()
        self._shared: dict[int, Evidence] = {}

    def pool(self, judge: Judge, most: int | None = None) -> Evidence:
        """An unbiased sample. Claims that pin nothing share one, and so what is measured there."""
        values, unit = self._values[:, :most], self._unit[:, :most]
        shared = self._shared if judge.claim.at is None else {}
        if values.shape[1] not in shared:
            shared[values.shape[1]] = self._admit(judge, values, unit)[0]
        return shared[values.shape[1]]

    def evidence(self, judge: Judge, unit: np.ndarray) -> tuple[Evidence, np.ndarray]:
        """At points of the unit cube, a column each. Also which of them were allowed and kept."""
        return self._admit(judge, self._place(unit), unit)

    def rounded(self, point: np.ndarray, digits: int) -> np.ndarray:
        point = point.copy()
        for row in np.flatnonzero(self.varied & (not self.is_table)):
            point[row] = float(f"{point[row]:.{digits}g}")
            if span := self.ranges.get(self._study.equations.names[row]):
                point[row] = sorted((span.low, point[row], span.high))[1]
        return point

    def _draw(self) -> tuple[np.ndarray, np.ndarray]:
        random = np.random.default_rng(self.seed)
        if not self.is_table:
            unit = random.random((len(self.ranges), POOL))
            return unit, self._place(unit)
        rows = random.permutation(point_count(self._space))
        columns = {name: column[rows] for name, column in self._space.points((slice(None),)).items()}
        values = self._study.values(self.instrument.engine, columns)
        return np.empty((0, values.shape[1])), values

    def _place(self, unit: np.ndarray) -> np.ndarray:
        varied = {name: span.at(row) for (name, span), row in zip(self.ranges.items(), unit, strict=True)}
        return self._study.values(self.instrument.engine, varied)

    def _admit(self, judge: Judge, values: np.ndarray, unit: np.ndarray) -> tuple[Evidence, np.ndarray]:
        """Without repeats, which `at` makes of any points that differ only in what it fixes."""
        values, allowed = judge.pin(values)
        kept = np.flatnonzero(allowed)
        if len(values):
            points = np.ascontiguousarray(values[:, kept].T).view(f"V{values.itemsize * len(values)}")
            kept = kept[np.sort(np.unique(points, return_index=True)[1])]
        return Evidence(self.instrument, values[:, kept], unit[:, kept]), kept
