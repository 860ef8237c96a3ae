"""Whole curves of local bifurcations, each given once, with their points of codimension two."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq

from .census import EquilibriumCensus
from .continuation import Solution, between, correct, follow, tangent
from .defining import Bifurcation, Fold, Hopf, Transcritical, Unknowns
from .geometry import distance_to
from .seeds import Bracket, critical_borders, solve_in, true_ends
from .window import Places

LEAST_VERTICES = 24
# Places this close are on the same curve: a few times the distance between a curve and its chords.
SAME_PLACE = 5e-4

Seed = tuple[Bifurcation, Solution, Unknowns]


@dataclass(frozen=True)
class Curve:
    """A point of codimension two is a curve of one vertex."""

    kind: str
    places: Places
    # Of the equilibrium that bifurcates; None where it is not known.
    prevalence: Float[np.ndarray, " point"] | None = None
    criticality: Sequence[str] | None = None
    # Where it could be followed no further.
    lost: Sequence[Float[np.ndarray, " axis"]] = field(default=())
    # On a transcritical curve, the rows of the states that can just invade.
    invader: Sequence[int] = ()


def polylines(curves: Sequence[Curve]) -> list[Places]:
    return [curve.places for curve in curves]


def local_curves(census: EquilibriumCensus, brackets: list[Bracket]) -> tuple[list[Curve], list[Bracket]]:
    """The curves through the brackets, and the brackets that no curve explains."""
    curves: list[Curve] = []

    def is_known(kind: str | None, place: Unknowns) -> bool:
        alike = [curve.places for curve in curves if kind in (None, curve.kind)]
        return bool(distance_to(alike, place[None])[0] < SAME_PLACE)

    def add(seed: Seed, hinted: bool = False) -> None:
        traced, offshoots = _trace(*seed)
        if hinted and (traced[0].lost or len(traced[0].places) < 2):
            return
        curves.append(traced[0])
        curves.extend(point for point in traced[1:] if not is_known(point.kind, point.places[0]))
        waiting.extend(offshoots)

    def explain(bracket: Bracket) -> bool:
        if not is_known(bracket.likely_kind, bracket.place) and (seed := solve_in(census, bracket)):
            system, solution, normal = seed
            assert normal is not None
            if not is_known(system.kind, solution.z[system.place]):
                add((system, solution, normal))
            return True
        return is_known(None, bracket.place)

    waiting: list[Seed] = []
    # Curves are least degenerate away from the edges of the map.
    brackets = sorted(brackets, key=lambda bracket: abs(bracket.place - 0.5).max())
    unexplained = []
    for bracket in [bracket for bracket in brackets if not explain(bracket)]:
        ends = [bracket] if bracket.crosses_threshold else true_ends(census, bracket, SAME_PLACE / 100)
        unexplained += [end for end in ends if not is_known(None, end.place) and not explain(end)]
    # A curve that starts at a point of codimension two may bound a region too thin for the grid to see.
    while waiting:
        system, solution, normal = waiting.pop()
        place = solution.z[system.place]
        alike = [curve.places for curve in curves if curve.kind == system.kind]
        if abs(place - 0.5).max() < 0.5 and distance_to(alike, place[None])[0] > 4 * SAME_PLACE:
            add((system, solution, normal), hinted=True)
    return curves, [bracket for bracket in unexplained if not is_known(None, bracket.place)]


def as_curve(system: Bifurcation, solutions: list[Solution], kind: str | None = None) -> Curve:
    x = np.array([system.state(solution.z) for solution in solutions])
    params = np.column_stack([system.window.linearise(s.z[system.controls])[0] for s in solutions])
    invader = system.positive[system.orders > 0].tolist() if isinstance(system, Transcritical) else []
    x[:, invader] = -np.inf
    prevalence = system.field.at_many(x, np.broadcast_to(system.roles, x.shape), params)[2]
    places = np.array([solution.z[system.place] for solution in solutions]).clip(0, 1)
    return Curve(kind or system.kind, places, prevalence, invader=invader)


def _trace(system: Bifurcation, start: Solution, heading: Unknowns) -> tuple[list[Curve], list[Seed]]:
    """The curve and then its special points, and seeds for the curves that start at these."""
    direction = tangent(system, start, heading)
    ahead = follow(system, start, direction)
    behind = None if ahead.end == "closed" else follow(system, start, -direction)
    solutions = [*(behind.solutions[:0:-1] if behind else []), *ahead.solutions]
    ends = [branch for branch in (behind, ahead) if branch]
    special = [(b.end, b.solutions[-1]) for b in ends if b.end == "bogdanov_takens"]
    solutions = _filled_in(system, solutions)
    for _, point in special:
        solutions = _stopping_short(system, solutions, point)
    solutions, tests, located = _with_special_points(system, solutions)
    special += located
    whole = as_curve(system, solutions)
    words = None
    if system.criticality:
        name, negative, positive = system.criticality
        signs = np.array([test.get(name, np.nan) for test in tests])
        words = np.select([signs < 0, signs > 0], [negative, positive], "").tolist()
    lost = [branch.solutions[-1].z[system.place] for branch in ends if branch.end == "lost"]
    curve = Curve(system.kind, whole.places, whole.prevalence, words, lost, whole.invader)
    points = [as_curve(system, [point], kind) for kind, point in special]
    return [curve, *points], [seed for kind, point in special for seed in _offshoots(system, kind, point)]


def _filled_in(system: Bifurcation, solutions: list[Solution]) -> list[Solution]:
    """With enough vertices to draw smoothly, however short the curve."""
    lengths = np.linalg.norm(np.diff([s.z[system.place] for s in solutions], axis=0), axis=1)
    if not lengths.sum() > 0:
        return solutions
    filled = solutions[:1]
    pieces = np.ceil(lengths / lengths.sum() * LEAST_VERTICES)
    for first, second, count in zip(solutions[:-1], solutions[1:], pieces, strict=True):
        inner = (between(system, first, second, share) for share in np.arange(1, count) / count)
        filled += [*filter(None, inner), second]
    return filled


def _stopping_short(system: Bifurcation, solutions: list[Solution], end: Solution) -> list[Solution]:
    """A Hopf curve has no frequency at its Bogdanov-Takens point, so its last vertex lies just before."""
    if len(solutions) < 2:
        return solutions
    if solutions[0] is end:
        return [*filter(None, [between(system, solutions[1], end, 0.95)]), *solutions[1:]]
    return [*solutions[:-1], *filter(None, [between(system, solutions[-2], end, 0.95)])]


def _tests(
    system: Bifurcation, solution: Solution | None, reference: Solution | None = None
) -> dict[str, float]:
    with suppress(np.linalg.LinAlgError):
        if solution is not None:
            return system.tests(solution.z, (reference or solution).borders)
    return {}


def _with_special_points(
    system: Bifurcation, solutions: list[Solution]
) -> tuple[list[Solution], list[dict[str, float]], list[tuple[str, Solution]]]:
    """The vertices, now with one close to either side of each special point; their tests; those points."""
    vertices, tests, special = solutions[:1], [_tests(system, solutions[0])], []
    for first, second in zip(solutions[:-1], solutions[1:], strict=True):
        before, after, shares = tests[-1], _tests(system, second), []
        for kind in before.keys() & after.keys():
            if before[kind] * after[kind] < 0 and (zero := _zero_of(system, kind, first, second)):
                special.append((kind, zero[1]))
                shares += [0.95 * zero[0], 0.05 + 0.95 * zero[0]]
        beside = list(filter(None, (between(system, first, second, share) for share in sorted(shares))))
        vertices += [*beside, second]
        tests += [*(_tests(system, solution) for solution in beside), after]
    return vertices, tests, special


def _zero_of(
    system: Bifurcation, kind: str, first: Solution, second: Solution
) -> tuple[float, Solution] | None:
    """How far along a chord a test function vanishes, and the solution there. None at a pole or a jump."""

    def test(share: float) -> float:
        return _tests(system, between(system, first, second, share), first).get(kind, np.nan)

    with suppress(ValueError, RuntimeError):
        share = brentq(test, 0, 1, xtol=1e-10)
        solution = between(system, first, second, share)
        if solution and abs(test(share)) < 1e-3 * max(abs(test(0)), abs(test(1))) > abs(test(share + 1e-6)):
            return share, solution
    return None


def _offshoots(system: Bifurcation, kind: str, point: Solution) -> Iterator[Seed]:
    on_face = system.field, system.window, system.x, system.roles
    other: Bifurcation
    if isinstance(system, Transcritical):
        other, z = Fold(*on_face), system.just_inside(point.z)
        normal, borders = np.append(system.orders, np.zeros(system.window.size)), None
    elif isinstance(system, Fold) and kind == "bogdanov_takens":
        other, z = Hopf(*on_face), np.append(point.z, 0)
        normal, borders = np.eye(len(z))[-1], point.borders
    else:
        return
    if borders is None:
        jacobian = other.local(z).jacobian
        if not np.isfinite(jacobian).all():
            return
        borders = critical_borders(jacobian)
    if solution := correct(other, z, borders, normal, iterations=16):
        yield other, solution, normal
