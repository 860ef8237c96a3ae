"""A block of points, as the trajectories see it.

Each point has a row of trajectories: the user's starts, and then the probes of each equilibrium.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._equilibria.equilibrium_set import EquilibriumSet
from .._numerics.linalg import SMALL
from .._numerics.loops import Count, Jobs, first_of, item, rows
from .._system.coordinates import Coordinates, Point
from .._system.field import Params, picked
from .neighbourhoods import Neighbourhood

# Stable equilibria that a trajectory is checked against as it runs. It can still come to rest at any other.
TARGETS = 2
# Below this share of its least value at an equilibrium, a state's error counts as absolute.
_SMALL_SHARE = 0.05
NOWHERE = -1


class Starts(NamedTuple):
    """Padded, so that few shapes are compiled."""

    state: Float[Array, "starts n"]
    wanted: Bool[Array, " starts"]
    infected: Bool[Array, " starts"]
    # Off every invariant face, so that where it ends is an attractor of the whole model.
    generic: Bool[Array, " starts"]


class Block(NamedTuple):
    # The points before padding.
    size: Count
    params: Float[Array, "points params"]
    equilibria: EquilibriumSet
    around: Neighbourhood
    starts: Starts

    @property
    def wanted(self) -> Bool[Array, "points columns"]:
        points = len(self.params)
        starts = jnp.broadcast_to(self.starts.wanted, (points, len(self.starts.wanted)))
        every = jnp.concatenate([starts, self.around.probing.reshape(points, -1)], axis=1)
        return every & (np.arange(points) < self.size)[:, None]

    @property
    def generic(self) -> Bool[Array, " columns"]:
        return jnp.concatenate([self.starts.generic, jnp.ones(self.around.probing[0].size, bool)])


class Setting(NamedTuple):
    """What a trajectory must know of its point."""

    params: Params
    least: Point
    rate_scale: Float[Array, ""]
    # 1 if nothing hints at a second attractor, and otherwise 0.
    plain: Float[Array, ""]
    # The targets' slots, as floats, their states and their regions' entries.
    slots: Float[Array, " targets"]
    centres: Float[Array, "targets kept"]
    regions: Float[Array, "targets entries"]


class Ends(NamedTuple):
    # A slot of the equilibria, or of the cycles counted on from those, or NOWHERE.
    attractor: Int[Array, "points columns"]
    reason: Int[Array, "points columns"]
    # The first pass's steps, where its loose tolerance may have led it astray, and otherwise 0.
    doubt: Int[Array, "points columns"]


def least_of(coordinates: Coordinates, found: EquilibriumSet) -> Float[Array, "*points kept"]:
    return _SMALL_SHARE * picked(found.smallest.T, coordinates.kept).T


def settings_of(coordinates: Coordinates, block: Block) -> Setting:
    found, around, kept = block.equilibria, block.around, coordinates.kept
    captures = found.present & jnp.isfinite(around.region[..., 0, 0])
    rank = jnp.where(captures, jnp.cumsum(captures, axis=1), 0)
    wanted = rank[:, None] == np.arange(1, TARGETS + 1)[:, None]
    slots, points = jnp.argmax(wanted, axis=2), np.arange(len(rank))[:, None]
    rate = jnp.min(jnp.where(found.present & around.smooth, around.rate_scale, jnp.inf), axis=1)
    # A cycle goes round an endemic equilibrium, and a basin's edge through one.
    expected = around.smooth & ((around.sign > 0) | ((around.sign < 0) & ~found.endemic))
    plain = (jnp.sum(around.sign > 0, axis=1) == 1) & jnp.all(expected | ~found.present, axis=1)
    return Setting(
        block.params,
        least_of(coordinates, found),
        jnp.where(rate < jnp.inf, rate, 1),
        plain.astype(float),
        jnp.where(wanted.any(axis=2), slots, NOWHERE).astype(float),
        found.state[points, slots][..., kept],
        _packed(around.region[points, slots]),
    )


def _packed(regions: Float[Array, "*targets kept kept"]) -> Float[Array, "*targets entries"]:
    """Upper triangles, but large ones whole, since they would take longer to unpack than to use."""
    size = regions.shape[-1]
    return regions[..., *np.triu_indices(size)] if size <= SMALL else regions.reshape(*regions.shape[:-2], -1)


def _unpacked(entries: Float[Array, "targets entries"], size: int) -> Float[Array, "targets kept kept"]:
    if size > SMALL:
        return entries.reshape(-1, size, size)
    places = np.zeros((size, size), int)
    places[np.triu_indices(size)] = np.arange(entries.shape[1])
    return jnp.triu(entries[:, places])


def captured_by(coordinates: Coordinates, setting: Setting, point: Point) -> Count:
    """The slot of the equilibrium whose region holds the point, or NOWHERE."""
    offsets = coordinates.linear(point) - setting.centres
    images = jnp.sum(_unpacked(setting.regions, coordinates.size) * offsets[:, None], axis=2)
    inside = (jnp.sum(images * images, axis=1) < 1) & (setting.slots >= 0)
    return item(setting.slots + 1, first_of(inside)).astype(jnp.int32) - 1


def first_points(
    coordinates_of_starts: Float[Array, "starts kept"], block: Block, jobs: Jobs
) -> Float[Array, "lanes kept"]:
    starts, probes = len(coordinates_of_starts), block.around.probing[0].size
    point, column = lax.div(jobs, np.int32(starts + probes)), lax.rem(jobs, np.int32(starts + probes))
    probe = rows(
        block.around.probes.reshape(-1, coordinates_of_starts.shape[1]), point * probes + column - starts
    )
    return jnp.where((column < starts)[:, None], rows(coordinates_of_starts, column), probe)
