"""The papers' own figures, at their printed parameters."""

import numpy as np
import xarray as xr
from pages import Build, finish_inset, new_figure, open_inset, regime_in_words, share_legend, symbol, table

import sweep

# In the order of each model's parameters.
EBADI = {
    1: (3e-4, 11e-4, 3e-4, 1e-5, 1e-6, 1e-3, 4e-4, 2e-4, 1e-4, 1e-4),
    2: (2e-4, 1e-3, 1e-3, 5e-4, 5e-5, 5e-5, 1e-4, 1e-4, 1e-4, 1e-4),
    3: (1e-3, 3e-3, 1e-3, 3e-4, 3e-3, 2e-3, 2e-4, 1e-4, 1e-4, 1e-2),
}
SOROURI = {
    "2a": ("information", (0.5, 0.5, 0.5, 0.5, 0.5, 1.2, 0.5)),
    "2b": ("information", (0.25, 0.75, 0.25, 0.5, 0.5, 1.2, 0.5)),
    "4a": ("information_treatment", (0.25, 0.75, 0.125, 0.5, 0.5, 1.2, 0.5, 0.25, 0.5)),
    "5a": ("information_treatment", (0.01, 0.3333, 0.01, 0.9, 0.1, 0.01, 0.9, 0.5, 0.9)),
    "5b": ("information_treatment", (0.001, 0.02, 0.01, 0.01, 0.1, 1.2, 0.99, 0.01, 0.14)),
    "6a": ("information_treatment", (0.01, 0.02, 0.005, 0.01, 0.1, 1.2, 0.99, 0.005, 0.14)),
    "6b": ("information_treatment", (0.01, 0.02, 0.005, 1e-5, 1e-5, 0.01, 1e-5, 0.005, 0.064)),
}
CLOSE_TO_THE_DFE = ("Figure 5b", "Figure 6b")
POURHOSSEINI = (0.2, 0.4, 0.04, 0.1, 0.1, 0.04, 0.08, 0.1, 0.09)

# The papers print none of the values below.
BATTISTA_FIXED = {"beta3": 0.8, "p": 0.02, "mu": 0.01, "delta1": 0.02, "delta2": 0.01}
BATTISTA_CONTACT = {"Figure 2": 0.02, "Figure 3": 0.053, "Bistable": 0.04}
EBADI_STARTS = [
    {"s": 0.85 - u, "u": u, "tau": 0.05, "q1": 0.05, "q2": 0.05} for u in (0.2, 0.05, 0.35, 0.5, 0.65)
]
EBADI_UNTIL = {1: 20_000, 2: 20_000, 3: 12_000}

TEXT = """\
## The papers' figures

### Memarbashi and Ebadi, Cases 1 to 3

The solution, the sensitivity of u(t) to three rates, and u(t) from five starts. The paper prints no initial
values. Here tau, q1 and q2 start at 0.05, and u at 0.2 or as panel (e) shows.

{ebadi}

### Memarbashi and Sorouri, Figures 2, 4a, 5 and 6

Phase portraits, projected on (s1, u). Figure 4b is left out because its caption omits delta1 and delta2.
Both parts of Figure 6 have R0 = 1 exactly, where the DFE is marginal and `undecided` is a proper answer.

{sorouri}

### Battista, Figures 2 and 3

The paper prints only beta1 ~ 0.02 and beta3 ~ 0.8. These phase planes use
{fixed}, and each panel gives its beta1.
The third is bistable, a case that the paper does not discuss.

{battista}

### Memarbashi and Pourhosseini, Figure 1

{pourhosseini}"""

HEADER = ("figure", "R0", "regime", "endemic prevalence")


def section(build: Build) -> str:
    return TEXT.format(
        ebadi=table(HEADER, *(_ebadi(build, case) for case in EBADI)),
        sorouri=table(HEADER, *(row for number in "2456" for row in _sorouri(build, number))),
        fixed=", ".join(f"{name} = {value}" for name, value in BATTISTA_FIXED.items()),
        battista=table(HEADER, *_battista(build)),
        pourhosseini=_pourhosseini(build),
    )


def named(model: str, values: tuple[float, ...]) -> dict[str, float]:
    return dict(zip(sweep.load_model(model).parameters, values, strict=True))


def _row(
    label: str, file: str, model: str, parameters: dict[str, float], point: xr.Dataset
) -> tuple[str, ...]:
    found = sweep.equilibria(model, parameters=parameters).squeeze()
    levels, stable = (np.ravel(found[name])[1:] for name in ("equilibrium_prevalence", "equilibrium_stable"))
    kinds = {1: "stable", 0: "unstable"}
    endemic = [f"{x:.4g} ({kinds.get(s, 'marginal')})" for x, s in zip(levels, stable, strict=True) if x > 0]
    regime = regime_in_words(point.sweep.shares().idxmax().item())
    return f"[{label}]({file})", f"{point.r0.item():.4g}", regime, ", ".join(endemic) or "none"


def _ebadi(build: Build, case: int) -> tuple[str, ...]:
    model, until = "prison_counselling", EBADI_UNTIL[case]
    parameters = named(model, EBADI[case])
    experiment = sweep.Experiment(model, parameters=parameters, starts=EBADI_STARTS)
    point = sweep.run(experiment)
    slopes = sweep.sensitivity(experiment, method="time", times=np.linspace(0, until, 400))
    figure = new_figure(11, 6.4, f"Memarbashi and Ebadi (2022), Case {case}: $R_0$ = {point.r0.item():.4f}")
    axes = figure.subplot_mosaic("aaaeee;bbccdd")
    point.isel(start=0).sweep.plot_series(until=until, ax=axes["a"])
    axes["a"].set_title("(a) the solution", fontsize="medium")
    states = [text.get_text() for text in axes["a"].get_legend().get_texts()]
    axes["a"].legend(axes["a"].lines, states, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    axes["a"].set_ylabel("share of the population")
    for at, letter in enumerate("bcd", start=1):
        slopes.isel(start=0).sel(parameter=f"beta{at}", state="u").sweep.plot(ax=axes[letter])
        axes[letter].set_title(rf"({letter}) sensitivity of $u$ to $\beta_{at}$", fontsize="medium")
        axes[letter].set_ylabel(rf"$\partial u / \partial \beta_{at}$")
    point.sweep.plot_series("u", until=until, ax=axes["e"])
    axes["e"].set_title("(e) $u$ from five starts", fontsize="medium")
    axes["e"].set_ylabel("$u$, users")
    for ax in axes.values():
        ax.locator_params(axis="x", nbins=4)
    for letter in "bcde":
        axes[letter].legend([], []).remove()
    return _row(f"Case {case}", build.keep(figure, f"papers/ebadi_case_{case}"), model, parameters, point)


def _phase_planes(
    build: Build,
    title: str,
    file: str,
    panels: dict[str, tuple[str, dict[str, float]]],
    shown: tuple[str, ...] = (),
) -> list[tuple[str, ...]]:
    figure = new_figure(max(4.4 * len(panels), 6.5), 4.6, title)
    axes = figure.subplots(1, len(panels), squeeze=False)[0]
    rows = []
    for ax, (label, (model, parameters)) in zip(axes, panels.items(), strict=True):
        point = sweep.run(sweep.Experiment(model, parameters=parameters, starts=_starts(model)))
        point.sweep.plot_phase(ax=ax)
        across, up = ax.get_xlabel(), ax.get_ylabel()
        ax.set(xlabel=f"{across}, susceptibles", ylabel=f"{up}, users")
        if label in CLOSE_TO_THE_DFE:
            ax.set_yscale("symlog", linthresh=1e-4, linscale=0.5)
            ax.set(ylim=(-4e-5, 1.3), ylabel=f"{up}, users (logarithmic above 0.0001)")
        given = "".join(f"{symbol(model, name)} = {parameters[name]}, " for name in shown)
        ax.set_title(f"{label}: {given}$R_0$ = {point.r0.item():.3g}", fontsize="medium")
        rows.append(_row(label, f"{file}.png", model, parameters, point))
    share_legend(figure, axes)
    build.keep(figure, file)
    return rows


def _starts(model: str) -> list[dict[str, float]]:
    """Round the edge of the plane of susceptibles and users. The last other state has the rest."""
    found = sweep.load_model(model)
    susceptible, *others = found.states
    users, rest = found.infected[0], [name for name in others if name not in found.infected][-1]
    edge = [(1 - u, u) for u in (0.01, 0.04, 0.1, 0.25, 0.45, 0.65, 0.85)]
    inner = [(0.02, 0.6), (0.02, 0.3), (0.05, 0.05), (0.3, 0.02), (0.55, 0.01), (0.8, 0.005), (0.99, 0.0002)]
    empty = dict.fromkeys(found.states, 0.0)
    return [empty | {susceptible: s, users: u, rest: max(1 - s - u, 0)} for s, u in edge + inner]


def _sorouri(build: Build, number: str) -> list[tuple[str, ...]]:
    panels = {
        f"Figure {part}": (model, named(model, values))
        for part, (model, values) in SOROURI.items()
        if part.startswith(number)
    }
    return _phase_planes(build, "Memarbashi and Sorouri (2020)", f"papers/sorouri_figure_{number}", panels)


def _battista(build: Build) -> list[tuple[str, ...]]:
    panels = {
        label: ("white_comiskey", BATTISTA_FIXED | {"beta1": beta1})
        for label, beta1 in BATTISTA_CONTACT.items()
    }
    return _phase_planes(build, "Battista (2009)", "papers/battista_phase_planes", panels, ("beta1",))


def _pourhosseini(build: Build) -> str:
    model = "education_light_hard"
    printed = named(model, POURHOSSEINI)
    r0 = sweep.equilibria(model, parameters=printed).r0.item()
    grid = {"delta": [printed["delta"], 10], "r0": {"from": 0.01, "to": 2, "points": 20, "via": "beta"}}
    lines = sweep.run(sweep.Experiment(model, grid, printed))
    figure = new_figure(9.5, 4.6, "Memarbashi and Pourhosseini (2019), Figure 1")
    axes = figure.subplots(1, 2)
    for at, title in enumerate(("as printed", "with faster relapse")):
        lines.isel(delta=at).sweep.plot_bifurcation(ax=axes[at])
        axes[at].set_title(rf"{title}: $\delta$ = {lines.delta[at].item():g}", fontsize="medium")
    axes[0].annotate(
        r"the printed $\beta$" + f"\ngives $R_0$ = {r0:.3g}",
        (r0, 0),
        (25, 45),
        textcoords="offset points",
        arrowprops={"arrowstyle": "->"},
    )
    as_printed, faster = lines.sweep.threshold().r0.values
    near_the_fold = {"r0": {"values": [2 * faster - 1, 2 - faster], "via": "beta"}}
    small = open_inset(axes[1], (0.12, 0.52, 0.34, 0.43))
    closer = sweep.run(sweep.Experiment(model, near_the_fold, printed | {"delta": lines.delta[1].item()}))
    closer.sweep.plot_bifurcation(ax=small)
    share_legend(figure, [*axes, small], finish_inset(axes[1], small))
    file = build.keep(figure, "papers/pourhosseini_figure_1")
    return (
        f"The caption reports a backward bifurcation. [The diagram]({file}) at its values\n"
        f"has no fold: endemic states begin at R0 = {as_printed:.4g}, and the printed beta gives "
        f"R0 = {r0:.3g}.\nWith relapse raised from delta = {printed['delta']} to {lines.delta[1].item():g}, "
        f"the bifurcation is backward, with its fold at R0 = {faster:.3g}."
    )
