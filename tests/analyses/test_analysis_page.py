"""docs/analysis.md runs as written."""

import re
import shlex
from pathlib import Path

from matplotlib import pyplot

from sweep._cli import main

PAGE = Path(__file__).parents[2] / "docs" / "analysis.md"


def test_the_page_runs_and_writes_every_file_it_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    blocks = re.findall(r"```(python|sh)\n(.*?)```", PAGE.read_text(), re.DOTALL)
    names = {}
    for language, code in blocks:
        if language == "python":
            exec(compile(code, str(PAGE), "exec"), names)
        else:
            assert [main(shlex.split(line)[1:]) for line in code.splitlines()] == [0] * code.count("\n")
    pyplot.close("all")
    files = set(re.findall(r"\w+\.(?:png|svg|pdf|csv|nc)\b", "".join(code for _, code in blocks)))
    assert len(files) >= 10
    assert all(Path(file).stat().st_size > 1000 for file in files)
