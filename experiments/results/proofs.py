"""Rebuild results/proofs.md and its figures: `python experiments/results/proofs.py`."""

import argparse
import tomllib
from pathlib import Path

import matplotlib
import numpy as np
import xarray as xr
from pages import RESULTS, Build, new_figure, share_legend, table

import sweep

# The paper's sufficient conditions for global stability: of the DFE, and of the endemic state.
THEOREMS: dict[str, dict[str, tuple[str, ...]]] = {
    "white_comiskey": {"dfe": (), "endemic": ("sec-2.2.2",)},
    "light_heavy": {"dfe": (), "endemic": ()},
    "heroin_education": {"dfe": ("prop-4.1", "thm-4.2.1"), "endemic": ("thm-4.2.2",)},
    "education_light_hard": {"dfe": ("lemma-4.1", "thm-4.5"), "endemic": ("thm-4.5",)},
    "prison_counselling": {"dfe": ("lemma-5.1", "thm-5.5.1"), "endemic": ("thm-5.5.2",)},
    "information": {"dfe": ("lemma-2.1",), "endemic": ("thm-2.3",)},
    "information_treatment": {"dfe": ("thm-3.3.1",), "endemic": ("thm-3.3.2",)},
}
SAMPLE, POINTS, STARTS = 1024, 32, 4
# Each plane is the contact rate against this parameter, with the others at the model's defaults.
SECOND_AXIS = {
    "white_comiskey": "beta3",
    "light_heavy": "sigma2",
    "heroin_education": "delta1",
    "education_light_hard": "delta",
    "prison_counselling": "beta3",
    "information": "alpha_l",
    "information_treatment": "delta2",
}

TEXT = """\
# What can be proved

`python experiments/results/proofs.py` rebuilds this page. [Proofs and formulas](../docs/proofs.md) has the
method.

![What a paper covers, and what sweep proves](proofs/prison_counselling.png)

Each model was run at {sample:,} points, with every parameter log-uniform on [0.001, 10]. A row counts the
points at which trajectories show that the disease dies out (`dfe`), or settles at one endemic state, from
every start. Of those, it gives the share that meets a hypothesis under which the paper claims global
stability, and the share that `sweep.prove` proves. [claims.md](claims.md) has the papers' statements.

{shares}

The {others:,} other points have a cycle or several attractors, or are undecided. The rates of `light_heavy`
are not rational, so no proof is tried.

## Maps

Each is {points} x {points} points. The contact rate and one other parameter vary from a thirtieth of their
defaults to thirty times, and the rest keep their defaults.

{maps}

The bundled planes were chosen to show cycles and bistability, and proofs are much rarer on most:

{planes}
"""


def covered(found: xr.Dataset, model: str, regime: str) -> xr.DataArray:
    applies = found.claim_applies.sel(claim=list(THEOREMS[model][regime])) == 1
    return applies.any("claim") & found.sweep.mask(regime)


def percent(part: xr.DataArray, whole: xr.DataArray) -> str:
    return f"{float(100 * (part & whole).sum() / whole.sum()):.1f}%" if whole.any() else "no points"


def run(model: str, **space: object) -> xr.Dataset:
    return sweep.run(sweep.Experiment(model, starts=STARTS, store={"add": ["proved"]}, **space))  # type: ignore[arg-type]


def sampled(build: Build, model: str) -> tuple[list[tuple[str, ...]], int]:
    over = dict.fromkeys(sweep.load_model(model).parameters, {"from": 1e-3, "to": 10, "scale": "log"})
    found = run(model, sample={"count": SAMPLE if build.most_points is None else 64, "over": over})
    rows: list[tuple[str, ...]] = []
    for regime, theorems in THEOREMS[model].items():
        there = found.sweep.mask(regime)
        claimed = percent(covered(found, model, regime), there) if theorems else "no claim"
        cells = f"{int(there.sum()):,}", ", ".join(theorems), claimed, percent(found.proved == 1, there)
        rows.append((f"`{model}`", f"`{regime}`", *cells))
    others = ~(found.sweep.mask("dfe") | found.sweep.mask("endemic"))
    if found.proved.where(others).sum() > 0:
        raise SystemExit(f"{model} has a proof where trajectories disagree.")
    return rows, int(others.sum())


def picture(build: Build, name: str) -> str:
    model = sweep.load_model(name)
    spread = np.geomspace(1 / 30, 30, build.points(POINTS))
    grid = {
        axis: {"from": spread[0] * default, "to": spread[-1] * default, "points": len(spread), "scale": "log"}
        for axis in (str(model.contact_rate), SECOND_AXIS[name])
        for default in [float(model.parameters[axis].default)]
    }
    found = run(name, grid=grid)
    # The paper's conditions are drawn together, as if they were its first claim.
    paper = found.isel(claim=[0])
    paper["claim_applies"] = 0 * paper.claim_applies + (
        covered(found, name, "dfe") | covered(found, name, "endemic")
    )
    paper["claim_violated"] = 0 * paper.claim_applies
    figure = new_figure(10, 4.8, model.description)
    left, right = figure.subplots(1, 2)
    paper.sweep.plot(claim=paper.claim.item(), ax=left)
    found.sweep.plot("proved", ax=right)
    left.set_title("(a) where the paper claims global stability", fontsize="medium")
    right.set_title("(b) where sweep proves it", fontsize="medium")
    share_legend(figure, [left, right])
    return f"- [`{name}`]({build.keep(figure, f'proofs/{name}', dpi=130)})"


def on_bundled_plane(build: Build, model: str) -> tuple[str, ...]:
    bundled = tomllib.loads((RESULTS.parent / "experiments" / f"{model}_plane.toml").read_text())
    for axis in bundled["grid"].values():
        axis["points"] = build.points(12)
    found = run(model, grid=bundled["grid"], parameters=bundled["parameters"])
    return f"`{model}_plane`", *(
        percent(found.proved == 1, found.sweep.mask(each)) for each in ("dfe", "endemic")
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draft", type=Path, metavar="FOLDER", help="build there instead, on coarse grids")
    draft = parser.parse_args().draft
    build = Build(draft, most_points=12) if draft else Build(RESULTS)
    matplotlib.use("agg")
    maps = [picture(build, model) for model in THEOREMS]
    samples = [sampled(build, model) for model in THEOREMS]
    header = ("model", "trajectories show", "points", "the paper's theorems", "they cover", "proved")
    planes = [on_bundled_plane(build, model) for model in THEOREMS if model != "light_heavy"]
    text = TEXT.format(
        sample=SAMPLE,
        points=POINTS,
        shares=table(header, *(row for rows, _ in samples for row in rows)),
        others=sum(count for _, count in samples),
        maps="\n".join(maps),
        planes=table(("at 12 x 12 points", "`dfe` proved", "`endemic` proved"), *planes),
    )
    (build.folder / "proofs.md").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
