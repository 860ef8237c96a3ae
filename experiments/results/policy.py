"""The papers' advice, put to the test."""

from functools import cache
from textwrap import fill

import numpy as np
import xarray as xr
from pages import Build, new_figure, share_legend, symbol, table
from papers import SOROURI, named

import sweep

POINTS = 2048
INFORMATION = {"alpha_s": (0.03, 30), "alpha_l": (0.003, 10), "k": (0.001, 10), "d": (0.003, 10)}
# Per model: the contact rate, the relapse rate and its range, and the fixed parameters.
RELAPSE = {
    "heroin_education": ("beta", "delta1", (0.3, 30), (0.1, 1, 2, 0.1, 10, 0.1, 1)),
    "prison_counselling": ("beta1", "beta3", (1, 100), (0.1, 2, 0.1, 6, 0.1, 5, 2, 0.1, 1, 0.1)),
    "information_treatment": ("beta", "delta2", (0.1, 10), SOROURI["5a"][1]),
}
LEVERS = (
    ("white_comiskey", "p", "treatment", "fewer users"),
    ("light_heavy", "q", "deterrence by heavy users", "fewer users"),
    ("light_heavy", "eta", "completing treatment", "an unstable DFE"),
    ("heroin_education", "epsilon", "entering education", "prevention"),
    ("heroin_education", "theta", "becoming fully aware", "prevention"),
    ("education_light_hard", "epsilon", "entering education", "prevention"),
    ("prison_counselling", "p3", "imprisonment", "prevention"),
    ("prison_counselling", "p4", "counselling", "prevention"),
    ("information_treatment", "alpha_s", "information by contact", "no effect on R0; easier control"),
    ("information_treatment", "alpha_l", "information by campaigns", "no effect on R0; easier control"),
)

TEXT = """\
## Policy claims

### More information shrinks the bistable region

Memarbashi and Sorouri conclude that larger alpha_s and alpha_l, or smaller k and d, make backward bifurcation
harder. [These maps]({information_file}) vary each from the values of their Figure 5a. The population is
bistable from the fold R0c up to R0 = 1, so a higher R0c means a smaller region.

{information}

### R0 < 1 is not enough

Three papers conclude that bringing R0 under 1 may not end the epidemic. [These maps]({relapse_file}) show
how far it must fall as relapse quickens. The fixed values are in
[policy.py](../experiments/results/policy.py).

{relapse}

### Which way each lever works

The sign of the elasticity at {points:,} points, log-uniform on [0.001, 10] in every parameter. Prevalence is
compared at the points that have a stable endemic equilibrium.

{levers}

In both education models only the educated can start using, so faster entry into education raises R0. That
follows from the equations' form, and is no evidence about real programmes."""


def section(build: Build) -> str:
    information_file, information = _information(build)
    relapse_file, relapse = _relapse(build)
    header = ("model", "raising", "the paper expects", "R0", "endemic prevalence")
    return TEXT.format(
        information_file=information_file,
        information=information,
        relapse_file=relapse_file,
        relapse=relapse,
        points=POINTS,
        levers=table(header, *(_lever(*lever) for lever in LEVERS)),
    )


def _against_r0(
    build: Build, model: str, values: tuple[float, ...], via: str, name: str, ends: tuple[float, float]
) -> xr.Dataset:
    grid = {
        name: {"from": ends[0], "to": ends[1], "points": build.points(60), "scale": "log"},
        "r0": {"from": 0.005, "to": 1.195, "points": build.points(120), "via": via},
    }
    return sweep.run(sweep.Experiment(model, grid, named(model, values), starts=4))


def _fold_maps(
    build: Build, title: str, file: str, planes: dict[str, xr.Dataset], titled: bool
) -> tuple[str, list[xr.DataArray]]:
    figure = new_figure(3.1 * len(planes) + 0.5, 4.4, title)
    axes, folds = figure.subplots(1, len(planes), sharey=True), []
    for ax, plane in zip(axes, planes.values(), strict=True):
        plane.sweep.plot(y="r0", boundaries=True, ax=ax)
        folds.append(plane.sweep.threshold().r0)
        model, name = plane.attrs["model"], str(folds[-1].dims[0])
        ax.set_title(fill(sweep.load_model(model).description, 32) if titled else "", fontsize="medium")
        ax.set(xlabel=fill(f"{symbol(model, name)}, {plane[name].attrs['long_name']}", 36), ylabel="$R_0$")
        ax.label_outer()
    share_legend(figure, axes)
    return build.keep(figure, file), folds


def _information(build: Build) -> tuple[str, str]:
    model, values = SOROURI["5a"]
    planes = {
        name: _against_r0(build, model, values, "beta", name, ends) for name, ends in INFORMATION.items()
    }
    file, folds = _fold_maps(
        build, "More information shrinks the bistable region", "policy/information", planes, False
    )
    rows = []
    for (name, (low, high)), fold in zip(INFORMATION.items(), folds, strict=True):
        claimed = 1 if name.startswith("alpha") else -1
        agrees = (claimed * np.diff(fold) > -1e-6).all() and claimed * (fold[-1] - fold[0]) > 0
        verdict = "at every step" if agrees else "no"
        rows.append((f"`{name}`", f"{low:g} to {high:g}", f"{fold[0]:.3f} to {fold[-1]:.3f}", verdict))
    return file, table(("parameter", "range", "R0c", "moves as claimed"), *rows)


def _relapse(build: Build) -> tuple[str, str]:
    planes = {
        model: _against_r0(build, model, values, via, name, ends)
        for model, (via, name, ends, values) in RELAPSE.items()
    }
    file, folds = _fold_maps(build, "Relapse keeps use alive below $R_0 = 1$", "policy/relapse", planes, True)
    rows = []
    for (model, (_, name, _, _)), fold in zip(RELAPSE.items(), folds, strict=True):
        below = fold.where(fold < 1 - 1e-6, drop=True)
        rows.append(
            (
                f"`{model}`",
                f"{name} = {below[name][0]:.2g}",
                f"{below[-1]:.2g} at {name} = {below[name][-1]:.3g}",
            )
        )
    return file, table(("model", "R0c < 1 from", "R0c falls to"), *rows)


@cache
def _elasticities(model: str) -> xr.Dataset:
    over = {name: {"from": 1e-3, "to": 10, "scale": "log"} for name in sweep.load_model(model).parameters}
    return sweep.sensitivity(sweep.Experiment(model, sample={"count": POINTS, "over": over}, starts=4))


def _lever(model: str, name: str, meaning: str, expected: str) -> tuple[str, ...]:
    found = _elasticities(model).sel(parameter=name)
    signs = (_signs(found[f"elasticity_{of}"].values) for of in ("r0", "prevalence"))
    return f"`{model}`", f"`{name}`, {meaning}", expected, *signs


def _signs(elasticities: np.ndarray) -> str:
    known = elasticities[np.isfinite(elasticities)]
    # Smaller than this is rounding.
    noise = 1e-12
    counts = {"falls": known < -noise, "rises": known > noise, "is unchanged": abs(known) <= noise}
    return ", ".join(f"{verb} at {where.sum():,}" for verb, where in counts.items() if where.any())
