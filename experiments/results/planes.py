"""A regime map and a sensitivity heatmap for each model, on its bundled plane."""

import xarray as xr
from matplotlib import pyplot
from pages import keep, table

import sweep

MODELS = (
    "white_comiskey",
    "light_heavy",
    "heroin_education",
    "education_light_hard",
    "prison_counselling",
    "information",
    "information_treatment",
)

TEXT = """\
## Regime maps and sensitivities

![The regimes of information_treatment](maps/information_treatment.png)

Each map is `sweep run MODEL_plane`; the experiment's file in [experiments/](../experiments) has the fixed
parameters. Each heatmap is `sweep sensitivity MODEL_plane`: the elasticity of endemic prevalence to every
parameter. Red means that raising the parameter raises prevalence, and grey that the elasticity has no
meaning.

{table}"""


def section() -> str:
    header = ("model", "map", "sensitivity", "share of the plane")
    return TEXT.format(table=table(header, *map(_row, MODELS)))


def _row(model: str) -> tuple[str, ...]:
    regimes = sweep.run(f"{model}_plane")
    picture = keep(regimes.sweep.plot(), f"maps/{model}", dpi=150)
    heatmap = keep(sweep.sensitivity(f"{model}_plane").sweep.plot(), f"sensitivity/{model}", dpi=100)
    pyplot.close("all")
    return f"`{model}`", f"[map]({picture})", f"[heatmap]({heatmap})", _shares(regimes)


def _shares(regimes: xr.Dataset) -> str:
    shares = regimes.sweep.shares().to_series().sort_values(ascending=False)
    return ", ".join(f"{name} {100 * share:.2g}%" for name, share in shares.items() if share > 0)
