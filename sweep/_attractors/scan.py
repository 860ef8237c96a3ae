"""Find a strain's endemic equilibria by following one curve from the DFE to where all are infected.

Along it the infected total is held fixed and all else is at rest, except that the strain grows at some
rate. Each zero of that rate is an equilibrium, stable or not.
"""

from typing import NamedTuple

import numpy as np

from .._numerics.columns import Points, join, pick, put
from .toolkit import Toolkit

# A total below this share of its scale counts as the DFE.
LEAST_INFECTED = 1e-12
_MOST_INFECTED = 1e12
# The widest step, in the total's logarithm, over which a cubic is trusted.
_NARROW = np.log(2.5)
_MOST_NODES, _MOST_SPLITS = 200, 40


class Node(NamedTuple):
    owner: np.ndarray
    level: np.ndarray  # the logarithm of the infected total
    state: np.ndarray
    growth: np.ndarray
    state_slope: np.ndarray
    growth_slope: np.ndarray


class Scan:
    def __init__(self, kit: Toolkit, points: Points, strain: np.ndarray) -> None:
        self._kit, self._points, self._strain = kit, points, strain
        self._infected = kit.system.infected[:, None]
        unbounded = (kit.system.boxed & kit.system.infected).any()
        self._top = np.log(_MOST_INFECTED if unbounded else len(kit.system.simplices))
        # Whether the curve was followed to its end at each point.
        self.complete = np.ones(len(points.pace), bool)

    def roots(self, dfe: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The point that owns each equilibrium, and its state."""
        reached = np.asarray(self._kit.structure.upstream[:, self._strain].any(axis=1))
        first = np.where(reached[:, None], LEAST_INFECTED / reached.sum(), dfe)
        owner = np.arange(dfe.shape[1])
        node, self.complete = self._node(owner, np.full(len(owner), np.log(LEAST_INFECTED)), first, most=60)
        return self._refine(*self._march(pick(node, self.complete)))

    def _node(
        self, owner: np.ndarray, level: np.ndarray, guess: np.ndarray, most: int = 8
    ) -> tuple[Node, np.ndarray]:
        points = pick(self._points, owner)
        root = self._kit.newton(
            guess, points, entry=self._strain, target=np.exp(level), tolerance=1e-4, most=most
        )
        node = Node(owner, level, root.state, root.growth, root.state_slope, root.growth_slope)
        return node, root.converged & np.isfinite(root.growth + root.growth_slope)

    def _march(self, node: Node) -> tuple[Node, Node]:
        """The two ends of each stretch that may hold a root."""
        lefts, rights, longest = (
            [pick(node, slice(0))],
            [pick(node, slice(0))],
            np.full(len(node.owner), np.inf),
        )
        for _ in range(_MOST_NODES):
            if not len(node.owner):
                break
            step = np.minimum(np.minimum(_stride(node), self._top - node.level), longest)
            guess = self._predicted(node, step)
            after, good = self._node(node.owner, node.level + step, guess)
            # The curve may leave the domain and come back. Leaving unforeseen may be a jump to another curve.
            was_outside = self._is_outside(node.state)
            good &= ~self._is_outside(after.state) | self._is_outside(guess) | was_outside | (step < 0.1)
            suspect = good & ~self._is_clear(node, after)
            lefts.append(pick(node, suspect))
            rights.append(pick(after, suspect))
            put(after, np.flatnonzero(~good), pick(node, ~good))
            # Many models are undefined outside their domain, where the curve may end.
            lost = ~good & ((step < 1e-3) | was_outside)
            self.complete[node.owner[lost & ~was_outside & ~self._is_outside(guess)]] = False
            going = ~lost & (after.level < self._top - 1e-9)
            node, longest = pick(after, going), np.where(good, 2 * longest, step / 2)[going]
        self.complete[node.owner] = False
        return join(lefts), join(rights)

    def _is_outside(self, state: np.ndarray) -> np.ndarray:
        return self._kit.system.expand(state).min(axis=0) < -1e-9

    def _predicted(self, node: Node, step: np.ndarray) -> np.ndarray:
        rise = np.exp(step)
        linear = node.state + node.state_slope * (rise - 1)
        return np.where(self._infected, np.maximum(linear, node.state / rise), linear)

    def _is_clear(self, left: Node, right: Node) -> np.ndarray:
        """No root lies between: the cubic cannot reach zero, or the rate is far from it and barely moves."""
        polygon = _control_polygon(left, right)
        change = abs(right.growth - left.growth) + abs(left.growth_slope) + abs(right.growth_slope)
        flat = change < 0.75 * np.minimum(abs(left.growth), abs(right.growth))
        rounding = abs(polygon).max(axis=0) < 1e-12 * self._points.pace[left.owner]
        return flat | rounding | (_is_narrow(left, right) & (_sign_changes(polygon) == 0))

    def _refine(self, left: Node, right: Node) -> tuple[np.ndarray, np.ndarray]:
        owners, states = [left.owner[:0]], [left.state[:, :0]]
        for _ in range(_MOST_SPLITS):
            if not len(left.owner):
                break
            single = np.flatnonzero(
                _is_narrow(left, right) & (_sign_changes(_control_polygon(left, right)) == 1)
            )
            state, found = self._polish(pick(left, single), pick(right, single))
            owners.append(left.owner[single[found]])
            states.append(state[:, found])
            unresolved = np.ones(len(left.owner), bool)
            unresolved[single[found]] = False
            left, right = self._halved(pick(left, unresolved), pick(right, unresolved))
        self.complete[left.owner] = False
        return np.concatenate(owners), np.concatenate(states, axis=1)

    def _polish(self, left: Node, right: Node) -> tuple[np.ndarray, np.ndarray]:
        root = self._kit.newton(
            self._between(left, right, _zero_of(_control_polygon(left, right))),
            pick(self._points, left.owner),
            most=20,
        )
        level = np.log(root.state[self._infected[:, 0]].sum(axis=0))
        return root.state, root.converged & (level > left.level - 1e-7) & (level < right.level + 1e-7)

    def _halved(self, left: Node, right: Node) -> tuple[Node, Node]:
        if not len(left.owner):
            return left, right
        step = (right.level - left.level) / 2
        guess = np.where(
            _is_narrow(left, right), self._between(left, right, 0.5), self._predicted(left, step)
        )
        middle, good = self._node(left.owner, left.level + step, guess)
        # A rate that is all noise would double its stretches for ever.
        good &= np.bincount(left.owner)[left.owner] <= 32
        self.complete[left.owner[~good]] = False
        left, right = join([left, middle]), join([middle, right])
        suspect = np.tile(good, 2) & ~self._is_clear(left, right)
        return pick(left, suspect), pick(right, suspect)

    def _between(self, left: Node, right: Node, share: np.ndarray | float) -> np.ndarray:
        third = (right.level - left.level) / 3
        polygon = [left.state, left.state + third * left.state_slope, right.state - third * right.state_slope]
        state = _bezier([*polygon, right.state], share)
        return np.where(self._infected, np.maximum(state, 0.5 * np.minimum(left.state, right.state)), state)


def _stride(node: Node) -> np.ndarray:
    """Long while the rate would change by under a fifth, were it linear in the total."""
    longest = np.where(node.level < np.log(1e-7), 1e3, 1e2)
    return np.fmax(np.log(np.fmin(0.2 * abs(node.growth / node.growth_slope), longest)), _NARROW)


def _is_narrow(left: Node, right: Node) -> np.ndarray:
    return right.level - left.level < 1.01 * _NARROW


def _control_polygon(left: Node, right: Node) -> np.ndarray:
    """The cubic through both ends has no more zeros than this has changes of sign."""
    third = (right.level - left.level) / 3
    inner = [left.growth + third * left.growth_slope, right.growth - third * right.growth_slope]
    return np.stack([left.growth, *inner, right.growth])


def _sign_changes(polygon: np.ndarray) -> np.ndarray:
    positive = polygon > 0
    return (positive[1:] != positive[:-1]).sum(axis=0)


def _bezier(polygon: np.ndarray | list[np.ndarray], share: np.ndarray | float) -> np.ndarray:
    rest = 1 - share
    return rest * rest * (rest * polygon[0] + 3 * share * polygon[1]) + share * share * (
        3 * rest * polygon[2] + share * polygon[3]
    )


def _zero_of(polygon: np.ndarray) -> np.ndarray:
    share, polygon = np.full(polygon.shape[1], 0.5), np.where(polygon[0] > 0, polygon, -polygon)
    for halving in range(2, 12):
        share += np.copysign(0.5**halving, _bezier(polygon, share))
    return share
