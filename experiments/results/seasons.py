"""The period-doubling map of the forced SIR model."""

import tomllib

import numpy as np
from pages import Build, new_figure, share_legend

import sweep
from sweep._readers.loading import bundled_experiments

TEXT = """\
## Seasons

[These maps]({file}) are of the bundled experiment `period_doubling`: the SIR model with a sinusoidal
contact rate, from one start. The cycle is annual at {annual:.0%} of the points and biennial at
{biennial:.0%}, and {aperiodic:.0%} are chaotic. [The manual](../docs/seasons.md) has the method."""


def section(build: Build) -> str:
    file = bundled_experiments()["period_doubling"]
    settings = tomllib.loads(file.read_text("utf-8"))
    settings["model"] = sweep.load_model(file)
    for axis in settings["grid"].values():
        axis["points"] = build.points(axis["points"])
    result = sweep.run(sweep.Experiment(**settings)).isel(start=0, drop=True)
    figure = new_figure(11, 4.8, "The SIR model under seasonal forcing")
    titles = {"period": "period, in years", "lyapunov": "largest Lyapunov exponent, per year"}
    for ax, (name, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        result.sweep.plot(name, x="amplitude", ax=ax)
        ax.set_title(title)
    share_legend(figure, figure.axes)
    kinds = {"annual": 1, "biennial": 2, "aperiodic": np.inf}
    shares = {name: float((result.period == period).mean()) for name, period in kinds.items()}
    return TEXT.format(file=build.keep(figure, "maps/period_doubling"), **shares)
