"""docs/analysis.md and docs/boundaries.md run as written, and their pictures show their stores."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot
from pictures import assert_map_shows, heatmap, saved_figures

from sweep._cli import main

DOCS = Path(__file__).parents[2] / "docs"


def follow(page, folder, monkeypatch):
    """The page's variables, and its figures by the names of their files."""
    monkeypatch.chdir(folder)
    pyplot.switch_backend("agg")
    blocks = re.findall(r"```(python|sh)\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)
    names, figures = {}, saved_figures(monkeypatch)
    for language, code in blocks:
        if language == "python":
            exec(compile(code, page, "exec"), names)
        else:
            assert [main(shlex.split(line)[1:]) for line in code.splitlines()] == [0] * code.count("\n")
    pyplot.close("all")
    files = re.findall(r"\w+\.(?:png|svg|pdf|csv|nc)\b", "".join(code for _, code in blocks))
    assert all(Path(file).stat().st_size > 1000 for file in files)
    pictures = [file for file in files if not file.endswith(("csv", "nc"))]
    return names, {file: figure.axes[0] for file, figure in zip(pictures, figures, strict=True)}


def line_named(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return line.get_xydata()


def test_analysis(tmp_path, monkeypatch):
    names, panels = follow("analysis.md", tmp_path, monkeypatch)
    ds = names["ds"]
    assert_map_shows("map.png", ds.regime)
    np.testing.assert_array_equal(heatmap(panels["basin_dfe.pdf"]), ds.basin_dfe)
    np.testing.assert_array_equal(heatmap(panels["prevalence.pdf"]), ds.prevalence.T)
    fold = line_named(panels["bifurcation.svg"], "fold")[0, 0]
    np.testing.assert_allclose(fold, names["edge"].r0.sel(beta3=3), 1e-6)
    ends = [line.get_ydata()[-1] for line in panels["series.png"].lines]
    np.testing.assert_allclose(ends, names["point"].final_prevalence, atol=0.01)


def test_boundaries(tmp_path, monkeypatch):
    names, panels = follow("boundaries.md", tmp_path, monkeypatch)
    fold = names["fold"][["beta1", "beta3"]]
    assert len(fold) >= 20
    np.testing.assert_allclose(line_named(panels["diagram.png"], "fold"), fold)
    np.testing.assert_allclose(pd.read_csv("curves.csv").query("kind == 'fold'")[["beta1", "beta3"]], fold)
