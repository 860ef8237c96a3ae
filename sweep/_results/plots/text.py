"""Words on a picture. Only a label wholly inside `$...$` is mathematics; other text is drawn as typed."""

import math
from collections.abc import Iterable
from functools import cache

import xarray as xr
from matplotlib.mathtext import MathTextParser

from ..._analyses.stored import is_numeric, recorded, varied_names
from ..._spec.loading import builtin_names, load_model

_OUR_WORDS = {
    "r0": "$R_0$",
    "basin_dfe": "share of starts that reach the DFE",
    "final_prevalence": "final prevalence",
    "n_endemic": "endemic equilibria",
    "n_attractors": "attractors",
    "elasticity_r0": "elasticity of $R_0$",
    "elasticity_prevalence": "elasticity of prevalence",
}


def literal(text: object) -> str:
    return str(text).replace("$", r"\$")


@cache
def shown(label: str) -> str:
    if len(label) > 2 and label[0] == label[-1] == "$" and label.count("$") == 2:
        try:
            MathTextParser("path").parse(label)
        except (ValueError, RecursionError):
            return literal(label)
        return label
    return literal(label)


def symbol(dataset: xr.Dataset, name: str) -> str:
    """A parameter's or a variable's label."""
    label = recorded(dataset, "parameter_labels").get(name)
    if not label and name in _OUR_WORDS:
        return _OUR_WORDS[name]
    if not label and name in dataset.variables:
        label = dataset[name].attrs.get("label")
    return shown(str(label or name))


def axis_label(dataset: xr.Dataset, name: str) -> str:
    """The symbol, with the description where that is short."""
    words = str(dataset[name].attrs.get("long_name", "")) if name in dataset.coords else ""
    label = symbol(dataset, name)
    fits = 0 < len(words) <= 48 and shown(words) != label and words != name
    return f"{label}, {literal(words)}" if fits else label


def settings(dataset: xr.Dataset, names: Iterable[str]) -> str:
    """Such as `k = 0.1, start = 2`, for names that have one value."""
    parts = []
    for name in names:
        value = dataset[name].values.item()
        if name == "parameter":
            parts.append(f"with respect to {symbol(dataset, str(value))}")
        else:
            text = _number(value) if is_numeric(dataset[name]) else literal(value)
            parts.append(f"{symbol(dataset, name)} = {text}")
    return ", ".join(parts)


def heading(dataset: xr.Dataset, also: Iterable[str] = ()) -> str:
    """The model and whatever has been selected."""
    names = dict.fromkeys([*varied_names(dataset), *also])
    held = [name for name in names if name in dataset.variables and dataset[name].size == 1]
    return ": ".join(filter(None, (literal(_model_in_words(dataset)), settings(dataset, held))))


def _model_in_words(dataset: xr.Dataset) -> str:
    """A built-in's name is an identifier, so its description stands for it."""
    name = dataset.attrs.get("model", "")
    builtin = dataset.attrs.get("model_builtin") and name in builtin_names()
    return load_model(name).description if builtin else name


def _number(value: float) -> str:
    return f"{value:.0f}" if math.isfinite(value) and 1e4 <= abs(value) < 1e7 else f"{value:.4g}"
