"""Count and pick points by their regime's name."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from .._analyses.stored import blocks, require_points, variable
from .._errors import InputError, as_names, require_known
from .._model.labels import Regime


def regime_mask(dataset: xr.Dataset, names: Sequence[str]) -> xr.DataArray:
    if not names:
        raise InputError(f"Name at least one regime. Choose from: {', '.join(Regime.__members__)}.")
    require_known("regime", names, list(Regime.__members__))
    mask = variable(dataset, "regime").isin([int(Regime[name]) for name in names])
    mask.attrs = {}
    return mask.rename("mask")


def regime_shares(dataset: xr.Dataset, by: str | Sequence[str]) -> xr.DataArray:
    regime, kept = variable(dataset, "regime"), as_names("by", by)
    require_known("axis", kept, map(str, regime.dims))
    require_points(regime)
    counts = np.zeros((len(Regime), *(regime.sizes[axis] for axis in kept)))
    for block in blocks(regime):
        codes = regime.variable.isel(block).load().transpose(*kept, ...).values
        summed = tuple(range(len(kept), codes.ndim))
        place: tuple[slice, ...] = (slice(None), *(block[axis] for axis in kept))
        for code in Regime:
            counts[place][code] += (codes == code).sum(axis=summed)
    coords = {"regime": list(Regime.__members__)} | {axis: regime[axis].variable for axis in kept}
    tally = xr.DataArray(counts, coords, ("regime", *kept))
    return (tally / tally.sum("regime")).rename("share")
