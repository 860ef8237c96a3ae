"""The curves that have no smooth defining equations, and so come from bisection."""

from collections import Counter

import numpy as np
from jaxtyping import Int
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..._model.labels import Regime, is_decided
from .census import EquilibriumCensus
from .curves import LEAST_VERTICES, SAME_PLACE, Curve, polylines
from .edges import EdgeFinder
from .field import Role
from .geometry import chains, distance_to, loose_ends
from .seeds import CELL, Bracket, find_brackets, inset, true_ends
from .window import Lines, Places, Window

# As shares of the map's width. Trajectories settle ever more slowly near a global bifurcation.
_GLOBAL_TOLERANCE = 2e-5
# An eigenvalue this small beside the others is on the imaginary axis.
_CRITICAL = 1e-4
_LOCAL_TOLERANCE = 1e-11


def threshold_curves(window: Window, lines: list[Lines], known: list[Curve]) -> list[Curve]:
    """R0 = 1 where no single endemic equilibrium emerges, as in a model with no births."""

    def side(places: Places) -> Int[np.ndarray, " point"]:
        r0 = window.engine.r0(window.params(places))
        return np.where(np.isfinite(r0), r0 > 1, -1)

    grid = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    labels = side(grid.reshape(-1, 2)).reshape(grid.shape[:2])
    edges = EdgeFinder(side, lines, polylines(known), beside_known=False).find(labels, _LOCAL_TOLERANCE)
    return [Curve("transcritical", edge.places, np.zeros(len(edge.places))) for edge in edges]


def nonsmooth_curves(
    census: EquilibriumCensus, unexplained: list[Bracket], known: list[Curve]
) -> list[Curve]:
    """Where an equilibrium meets a kink in the rates, and vanishes or changes its stability there."""
    curves: list[Curve] = []
    for ends in _in_order(census, unexplained, known, CELL):
        if len(ends) < LEAST_VERTICES:
            places = np.array([end.place for end in ends])
            low, high = (places.min(axis=0) - CELL).clip(0, 1), (places.max(axis=0) + CELL).clip(0, 1)
            closer = find_brackets(census, inset(list(np.linspace(low, high, 2 * LEAST_VERTICES).T)))
            parts = _in_order(census, closer, known + curves, (high - low).max() / LEAST_VERTICES)
        else:
            parts = [ends]
        for part in parts:
            kind = Counter(map(_kind, part)).most_common(1)[0][0]
            invader = _invader(part[len(part) // 2]) if kind == "transcritical" else []
            curves.append(Curve(kind, np.array([end.place for end in part]), invader=invader))
    return curves


def _in_order(
    census: EquilibriumCensus, brackets: list[Bracket], known: list[Curve], cell: float
) -> list[list[Bracket]]:
    """The exact ends of the brackets' equilibria, away from the known curves, along each curve they form."""

    def new(brackets: list[Bracket]) -> list[Bracket]:
        places = np.reshape([bracket.place for bracket in brackets], (-1, 2))
        # Two equilibria that vanish together end at the same place.
        twins = KDTree(places).query_pairs(SAME_PLACE / 10, output_type="ndarray")[:, 1]
        apart = np.flatnonzero(distance_to(polylines(known), places) > 2 * SAME_PLACE)
        return [brackets[at] for at in np.setdiff1d(apart, twins)]

    ends = new([end for bracket in new(brackets) for end in true_ends(census, bracket, 1e-9)])
    places = np.reshape([end.place for end in ends], (-1, 2))
    return [[ends[at] for at in path] for path in chains(places, reach=3 * cell)]


def _kind(end: Bracket) -> str:
    """With an eigenvalue on the imaginary axis, the bifurcation is a smooth one after all."""
    values = next(end.changed())[1].eigenvalues
    if not abs(values.real).min() < _CRITICAL * np.median(abs(values)):
        return "nonsmooth"
    return "transcritical" if _invader(end) else "unresolved"


def _invader(end: Bracket) -> list[int]:
    """The absent states whose growth is zero. If they feed a fitter strain, no equilibrium emerges."""
    found = next(end.changed())[1]
    absent = np.flatnonzero(found.roles == Role.zero)
    block, small = found.jacobian[np.ix_(absent, absent)], _CRITICAL * np.median(abs(found.eigenvalues))
    count, labels = connected_components(abs(block) > 1e-9 * small, connection="strong")
    for members in (labels == label for label in range(count)):
        if abs(np.linalg.eigvals(block[np.ix_(members, members)]).real.max()) < small:
            return list(absent[members])
    return []


def global_curves(window: Window, known: list[Curve]) -> list[Curve]:
    """Where the regime changes and the equilibria do not."""
    rebuilt, lines = window.rebuilt, window.lines(least=15, most=128)
    grid = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    params = window.params(grid[::4, ::4].reshape(-1, 2))
    if not (allowed := np.isfinite(params).all(axis=0)).any():
        return []
    shares = rebuilt.shares(rebuilt.engine.scales(params[:, allowed][:, :1])[:, 0])

    def regimes(places: Places) -> Int[np.ndarray, " point"]:
        regime = rebuilt.engine.classify(window.params(places), shares).regime
        return np.where(is_decided(regime), regime.astype(int), -1)

    labels = _stored_regimes(window, lines)
    if (missing := labels == Regime.pending).any():
        labels[missing] = regimes(grid[missing])
    cycles = (labels == Regime.oscillatory).any() or any(curve.kind == "hopf" for curve in known)
    edges = EdgeFinder(regimes, lines, polylines(known), bool(cycles)).find(labels, _GLOBAL_TOLERANCE)
    found = [edge.places for edge in edges]
    return [
        Curve("global", line, lost=loose_ends(line, polylines(known) + found[:at] + found[at + 1 :], CELL))
        for at, line in enumerate(found)
    ]


def _stored_regimes(window: Window, lines: list[Lines]) -> Int[np.ndarray, "x y"]:
    """Pending where the map has no point, and -1 where it has no answer."""
    dataset = window.rebuilt.dataset
    if "regime" not in dataset:
        return np.full([len(line) for line in lines], int(Regime.pending))
    gaps = [abs(line[:, None] - window.stored(axis)) for axis, line in enumerate(lines)]
    nearest = {name: gap.argmin(axis=1) for name, gap in zip(window.axes, gaps, strict=True)}
    regime = np.nan_to_num(dataset["regime"].isel(nearest).squeeze().transpose(*window.axes).values).astype(
        int
    )
    regime[regime >= Regime.undecided] = -1
    return np.where(np.outer(*(gap.min(axis=1) < 1e-9 for gap in gaps)), regime, Regime.pending)
