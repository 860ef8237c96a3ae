"""The code on the manual's pages for models, experiments and sensitivity runs, and does what they say."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from pictures import assert_map_shows, heatmap, saved_figures

from sweep._cli import main
from sweep._spec.experiment import load_plan
from sweep._spec.limits import LIMITS

DOCS = Path(__file__).parents[1] / "docs"


def follow(page, folder, monkeypatch):
    """Save each block that starts with a file's name, and run the others."""
    monkeypatch.chdir(folder)
    names = {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", (DOCS / page).read_text(), re.DOTALL):
        if file := re.match(r"# (\w+\.\w+)\n", code):
            Path(file[1]).write_text(code)
        elif language == "sh":
            assert all(main(line.split()[1:]) == 0 for line in code.splitlines())
        else:
            exec(compile(code, page, "exec"), names)
    return names


def test_your_own_model(tmp_path, monkeypatch):
    names = follow("own-model.md", tmp_path, monkeypatch)
    plane = xr.open_zarr("vaccination.zarr")
    assert_map_shows("vaccination.png", plane.regime)
    backward = (0.02 + 0.2 * plane.phi) ** 2 < 1.01 * 0.2 * 0.8 * plane.phi
    bistable = plane.sweep.mask("bistable")
    assert bistable.any()
    assert not (bistable & ~(backward & (plane.r0 < 1))).any()

    mu, sigma, gamma = 1 / (75 * 365), 1 / 8, 1 / 5
    r0 = np.array([0.1, 1, 3]) * sigma / (sigma + mu) / (gamma + mu)
    infected = 1e7 * np.maximum(1 - 1 / r0, 0) * mu / (sigma + mu) * (1 + sigma / (gamma + mu))
    np.testing.assert_allclose(names["by_contact"].prevalence, infected, 1e-6)
    assert names["outbreak"].R[-1] > 0.98e7
    np.testing.assert_allclose(names["by_births"].prevalence, [0, 100, 300], 1e-6)
    radius = max(abs(np.linalg.eigvals(names["contacts"])))
    np.testing.assert_allclose(names["by_r0"].q, names["by_r0"].r0 * 0.2 / radius, 1e-8)
    assert names["by_r0"].sweep.mask("endemic").values.tolist() == [False, True, True]


def test_experiments(tmp_path, monkeypatch):
    follow("experiments.md", tmp_path, monkeypatch)
    assert {file.stem: load_plan(file).space.sizes for file in tmp_path.iterdir()} == {
        "plane": {"beta": 512, "delta2": 512, "k": 2},
        "by_r0": {"r0": 200, "beta3": 2},
        "sample": {"point": 100_000},
        "starts": {"point": 1},
    }
    for name, limit in LIMITS.items():
        assert re.search(rf"\| {name}.* \| {limit:,} \|", (DOCS / "experiments.md").read_text())


def test_sensitivity(tmp_path, monkeypatch):
    figures = saved_figures(monkeypatch)
    names = follow("sensitivity.md", tmp_path, monkeypatch)
    plt.close(names["figure"])
    elasticities = xr.open_zarr("local.zarr").elasticity_prevalence.transpose("parameter", ...)
    np.testing.assert_array_equal([heatmap(ax) for ax in figures[0].axes[:6]], elasticities)
    table = figures[1].axes[0]
    column = [label.get_text() for label in table.get_xticklabels()].index("$R_0$\ntotal")
    written = [float(text.get_text().split()[0]) for text in table.texts if text.get_position()[0] == column]
    np.testing.assert_allclose(written, xr.open_zarr("sobol.zarr").sobol_total_r0, atol=0.005)
    assert xr.open_zarr("sobol.zarr").sobol_total_r0.sel(parameter="beta3") == 0
    assert (names["users_by_treatment"][1:] < 0).all()


def test_verifying(tmp_path, monkeypatch):
    assert follow("verify.md", tmp_path, monkeypatch)["report"].checked == 2
