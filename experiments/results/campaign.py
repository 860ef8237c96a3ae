"""A campaign against relapse, by when it is launched and how long it runs."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from pages import Build, new_figure

import sweep

BASE = sweep.load_model("white_comiskey")
START, UNTIL, LONGEST = {"s": 0.95, "u1": 0.05, "u2": 0}, 150, 40
PANELS = {"peak": "highest share of users", "burden": f"users, integrated to t = {UNTIL}"}

TEXT = """\
### A campaign that ends can end the epidemic

At its defaults `white_comiskey` is bistable. [These maps]({file}) start it with 5% using, and prevent
90% of relapses for a time. Launched at once, the campaign must run for {early:.1f} units of time to leave
fewer than 0.1% using at t = {until}. Launched at t = {latest}, it must run for {late:.1f}. One that is much
shorter only delays the epidemic. The model is in [the manual](../docs/outbreaks.md)."""


def _rhs(t: Array, y: sweep.Record, p: sweep.Record) -> dict[str, Array]:
    running = (t >= p.launch) & (t < p.launch + p.length)
    prevented = jnp.where(running, 0.9, 0) * p.beta3 * y.u1 * y.u2
    rates: dict[str, Array] = dict(BASE.rhs(t, y, p))  # type: ignore[arg-type]
    return rates | {"u1": rates["u1"] - prevented, "u2": rates["u2"] + prevented}


def section(build: Build) -> str:
    timing = {"launch": sweep.Parameter(10, "time of launch"), "length": sweep.Parameter(5, "its duration")}
    model = sweep.Model(
        _rhs,
        BASE.states,
        BASE.infected,
        {**BASE.parameters, **timing},
        jumps=lambda p: [p.launch, p.launch + p.length],
    )
    axis = {"from": 0, "to": LONGEST, "points": build.points(301)}
    outputs = {"peak": {"max": "u1"}, "burden": {"integral": "u1"}, "left": {"final": "u1"}}
    experiment = sweep.Experiment(
        model, dict.fromkeys(timing, axis), starts=[START], outputs={"until": UNTIL, **outputs}
    )
    result = sweep.run(experiment).isel(start=0, drop=True)
    figure = new_figure(9.5, 4.2, f"{BASE.description}: a campaign against relapse")
    for ax, (name, words) in zip(figure.subplots(1, 2), PANELS.items(), strict=True):
        result.sweep.plot(name, x="launch", ax=ax)
        ax.set(title=words, xlabel="time of the campaign's launch", ylabel="its length")
    early, late = np.asarray(result.length.where(result.left < 1e-3).min("length"))[[0, -1]]
    file = build.keep(figure, "policy/campaign")
    return TEXT.format(file=file, early=early, late=late, until=UNTIL, latest=LONGEST)
