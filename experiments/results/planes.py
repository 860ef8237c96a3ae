"""A regime map and a sensitivity heatmap for each model, on its bundled plane."""

import tomllib

import xarray as xr
from matplotlib import pyplot
from pages import RESULTS, keep, new_figure, share_legend, table

import sweep

# Points along each axis. Fewer where much of the plane has cycles, which take far longer to settle.
POINTS = {
    "white_comiskey": 200,
    "light_heavy": 80,
    "heroin_education": 80,
    "education_light_hard": 80,
    "prison_counselling": 80,
    "information": 200,
    "information_treatment": 300,
}
STARTS = 4

TEXT = """\
## Regime maps and sensitivities

![The regimes of information_treatment](maps/information_treatment.png)

Each plane is the bundled experiment `MODEL_plane`, whose file in [experiments/](../experiments) has the fixed
parameters, at the size below and with {starts} starts. The heatmap is the elasticity of endemic prevalence to
every parameter. Red means that raising the parameter raises prevalence; grey, that there is no elasticity.

{table}

[Two claims on a map]({claims}), as `sweep plot --claim` draws them: this project's sufficient
condition for eradication in `white_comiskey`, and Battista's count of at most two steady states."""


def section() -> str:
    header = ("model", "points", "regimes", "sensitivity", "share of the plane")
    return TEXT.format(starts=STARTS, table=table(header, *map(_row, POINTS)), claims=_claims())


def _row(model: str) -> tuple[str, ...]:
    bundled = tomllib.loads((RESULTS.parent / "experiments" / f"{model}_plane.toml").read_text())
    grid = {name: axis | {"points": POINTS[model]} for name, axis in bundled["grid"].items()}
    found = sweep.sensitivity(sweep.Experiment(model, grid, bundled["parameters"], STARTS), of="prevalence")
    picture = keep(found.sweep.plot("regime"), f"maps/{model}", dpi=150)
    heatmap = keep(found.sweep.plot("elasticity_prevalence"), f"sensitivity/{model}", dpi=100)
    pyplot.close("all")
    size = f"{POINTS[model]} x {POINTS[model]}"
    return f"`{model}`", size, f"[map]({picture})", f"[heatmap]({heatmap})", _shares(found)


def _claims() -> str:
    regimes = sweep.run("white_comiskey_plane")
    figure = new_figure(11, 5, "white_comiskey")
    axes = figure.subplots(1, 2)
    titles = {
        "ours-dfe": r"the DFE is globally stable if $\max(\beta_1, \beta_3) \leq p + \mu + \delta_1$",
        "sec-2.3": "at most two steady states",
    }
    for ax, (claim, title) in zip(axes, titles.items(), strict=True):
        regimes.sweep.plot(claim=claim, ax=ax)
        ax.set_title(f"{claim}: {title}", fontsize="medium")
    share_legend(figure, axes)
    return keep(figure, "maps/white_comiskey_claims")


def _shares(regimes: xr.Dataset) -> str:
    shares = regimes.sweep.shares().to_series().sort_values(ascending=False)
    return ", ".join(f"{name} {100 * share:.2g}%" for name, share in shares.items() if share > 0)
