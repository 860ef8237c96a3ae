"""A model as a function of blocks of lanes.

States are shares of their scale, with a row per state and a column per lane. In *reduced* form one
uninfected state of each Simplex is left out, which removes the zero eigenvalue of a conserved total.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics import linalg
from .._spec.equations import Equations, Parts
from .._spec.errors import InputError


class System:
    def __init__(self, equations: Equations, reduced: bool = True) -> None:
        self.equations = equations
        self.simplices = equations.simplices if reduced else []
        self.dropped = np.array([self._first_uninfected(rows) for rows in self.simplices], int)
        self.kept = np.setdiff1d(np.arange(len(equations.labels)), self.dropped)
        self.size = len(self.kept)
        self.infected = equations.infected[self.kept]
        self._sharing = [np.flatnonzero(np.isin(self.kept, rows)) for rows in self.simplices]
        self.boxed = ~np.isin(self.kept, np.concatenate([[], *equations.simplices]))

    def expand(self, state: np.ndarray, total: float = 1.0) -> np.ndarray:
        """Every row, on the host. A change of state has a `total` of 0."""
        full = np.empty((len(self.equations.labels), *state.shape[1:]))
        full[self.kept] = state
        for row, sharing in zip(self.dropped, self._sharing, strict=True):
            full[row] = total - state[sharing].sum(axis=0)
        return full

    def centre(self) -> np.ndarray:
        full = (1 + self.equations.lowest) / 2
        for rows in self.equations.simplices:
            full[rows] = 1 / len(rows)
        return full[self.kept]

    def rates(self, t: Any, state: Any, values: Any) -> Any:
        t = jnp.broadcast_to(t, state.shape[-1:]) if self.equations.uses_time else jnp.zeros_like(state[0])
        return self._rows(self._shares_of(self.equations.rates, t, state, values), state.dtype)

    def new_infections(self, state: Any, values: Any) -> Any:
        def gains(t: Any, parts: Parts, p: Parts) -> Parts:
            return self.equations.new_infections(parts, p)

        return self._rows(self._shares_of(gains, state[0], state, values), state.dtype)

    def prevalence(self, state: Any, values: Any) -> Any:
        def one(parts: Parts, p: Parts) -> Any:
            return self.equations.prevalence(self._in_units(parts, p), p)

        return _by_lane(one, self._parts(state), tuple(values)).astype(state.dtype)

    def scales(self, values: Any) -> Any:
        """Every row's scale, dropped rows included."""
        sizes = _by_lane(self._scales, tuple(values), lanes=values.shape[-1])
        return jnp.concatenate([size.reshape(-1, size.shape[-1]) for size in sizes]).astype(values.dtype)

    def given_dfe(self, values: Any) -> Any:
        def one(p: Parts) -> Parts:
            return self._as_shares(self.equations.given_dfe(p), p)

        return self._rows(_by_lane(one, tuple(values), lanes=values.shape[-1]), values.dtype)

    def given_r0(self, values: Any) -> Any:
        return _by_lane(self.equations.given_r0, tuple(values), lanes=values.shape[-1]).astype(values.dtype)

    def _first_uninfected(self, rows: np.ndarray) -> int:
        if self.equations.infected[rows].all():
            names = ", ".join(self.equations.labels[row] for row in rows)
            raise InputError(
                f"{names} share a total and are all infected, so there is no disease-free state."
            )
        return int(rows[~self.equations.infected[rows]][0])

    def _scales(self, p: Parts) -> Parts:
        sizes = zip(self.equations.scales(p), self.equations.shapes.values(), strict=True)
        return tuple(jnp.broadcast_to(jnp.asarray(size, float), shape) for size, shape in sizes)

    def _in_units(self, parts: Parts, p: Parts) -> Parts:
        return tuple(
            part * size.astype(part.dtype) for part, size in zip(parts, self._scales(p), strict=True)
        )

    def _as_shares(self, parts: Parts, p: Parts) -> Parts:
        sizes = self._scales(p)
        return tuple(x / size.astype(jnp.result_type(x, 1.0)) for x, size in zip(parts, sizes, strict=True))

    def _shares_of(self, function: Callable[..., Parts], t: Any, state: Any, values: Any) -> Parts:
        def one(t: Any, parts: Parts, p: Parts) -> Parts:
            return self._as_shares(function(t, self._in_units(parts, p), p), p)

        return _by_lane(one, t, self._parts(state), tuple(values))

    def _parts(self, state: Any) -> Parts:
        """An array per compartment."""
        rest = {
            int(row): 1 - linalg.total(take_rows(state, sharing))
            for row, sharing in zip(self.dropped, self._sharing, strict=True)
        }
        parts = []
        for name, rows in self.equations.rows.items():
            if rest.keys() & set(rows.tolist()):
                part = jnp.stack(
                    [rest[r] if r in rest else state[np.searchsorted(self.kept, r)] for r in rows.tolist()]
                )
            else:
                part = take_rows(state, np.searchsorted(self.kept, rows))
            parts.append(part if self.equations.shapes[name] else part[0])
        return tuple(parts)

    def _rows(self, parts: Parts, dtype: Any) -> Any:
        kept = [np.flatnonzero(np.isin(rows, self.kept)) for rows in self.equations.rows.values()]
        blocks = [part.reshape(-1, part.shape[-1]).astype(dtype) for part in parts]
        return jnp.concatenate(
            [take_rows(x, rows) for x, rows in zip(blocks, kept, strict=True) if len(rows)]
        )


def take_rows(block: Any, rows: Sequence[int] | np.ndarray) -> Any:
    """`block[rows]` as slices, which fuse where a gather would not."""
    if not len(rows):
        return block[:0]
    runs = np.split(np.asarray(rows), np.flatnonzero(np.diff(rows) != 1) + 1)
    return jnp.concatenate([block[run[0] : run[-1] + 1] for run in runs])


def _by_lane(function: Callable[..., Any], *arguments: Any, lanes: int | None = None) -> Any:
    return jax.vmap(function, in_axes=-1, out_axes=-1, axis_size=lanes)(*arguments)
