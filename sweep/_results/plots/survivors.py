"""`persisting` as one code for each set of surviving strains."""

import json
import textwrap

import numpy as np
import xarray as xr

from .text import literal


def as_survivors(dataset: xr.Dataset) -> xr.DataArray:
    """Its `flag_labels` name each set by its infected states."""
    array, infected = dataset["persisting"], json.loads(dataset.attrs["infected"])
    array = array.isel(state=np.isin(array["state"], infected)).transpose(..., "state")
    flags = np.nan_to_num(array.values, nan=-1).reshape(-1, array.sizes["state"])
    # Reversed, so that the first state's strain comes first.
    sets, codes = np.unique(flags[:, ::-1], axis=0, return_inverse=True)
    names, labels = list[str](), list[str]()
    for present in sets[:, ::-1]:
        states = ", ".join(array["state"].values[present > 0])
        names.append("undecided" if (present < 0).any() else f"set{len(names)}" if states else "dfe")
        labels.append(literal(textwrap.fill(states, 28)))
    attributes = {
        "long_name": "infected states that persist",
        "flag_values": list(range(len(sets))),
        "flag_meanings": " ".join(names),
        "flag_labels": labels,
    }
    one = array.isel(state=0, drop=True)
    return xr.DataArray(codes.reshape(one.shape), one.coords, one.dims, attrs=attributes)
