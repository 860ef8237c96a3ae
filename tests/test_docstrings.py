"""`help()` on any public name or accessor method gives its arguments, its result and a true example."""

import doctest
import inspect

import pytest
from matplotlib import pyplot
from sbml_files import sir

import sweep
from sweep._results.accessor import SweepAccessor
from sweep._results.plots import basins, bifurcation, trajectories, variable

PUBLIC = [
    *(getattr(sweep, name) for name in sweep.__all__),
    *(method for name, method in vars(SweepAccessor).items() if not name.startswith("_")),
    variable.draw_variable,
    bifurcation.draw_bifurcation,
    basins.draw_basins,
    trajectories.draw_phase,
    trajectories.draw_series,
]


def name_of(item):
    return item.__name__


@pytest.mark.parametrize("item", [item for item in PUBLIC if item is not sweep.InputError], ids=name_of)
def test_the_docstring_names_each_argument_and_the_result(item):
    text, signature = item.__doc__, inspect.signature(item)
    described = [line.partition(":")[0] for line in text.partition("Args:")[2].splitlines() if ":" in line]
    assert set(signature.parameters) - {"self"} <= {n.strip(" *") for n in ",".join(described).split(",")}
    if inspect.isfunction(item):
        assert ("Returns:" in text) == (signature.return_annotation != "None")


@pytest.mark.parametrize("item", PUBLIC, ids=name_of)
def test_the_example_gives_what_it_shows(item, tmp_path, monkeypatch):
    pyplot.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    sir().save(tmp_path).rename("flu.xml")
    # Only the want of this file makes an example one to skip.
    text = item.__doc__.replace("# doctest: +SKIP", "")
    names = dict(item.__globals__) if item.__name__.startswith("draw_") else {}
    result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, names, "example", None, 0))
    pyplot.close("all")
    assert result.attempted and not result.failed
