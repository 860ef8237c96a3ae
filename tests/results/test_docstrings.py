"""Every method of `ds.sweep`, and every picture behind one, has an example that gives what it shows."""

import doctest
import inspect

import pytest
from matplotlib import pyplot

from sweep._results.accessor import SweepAccessor
from sweep._results.plots import basins, bifurcation, trajectories, variable

FUNCTIONS = [
    *(method for name, method in vars(SweepAccessor).items() if not name.startswith("_")),
    variable.draw_variable,
    bifurcation.draw_bifurcation,
    basins.draw_basins,
    trajectories.draw_phase,
    trajectories.draw_series,
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_the_docstring_names_each_argument_and_its_example_holds(function):
    pyplot.switch_backend("agg")
    text, signature = function.__doc__, inspect.signature(function)
    described = [line.partition(":")[0] for line in text.partition("Args:")[2].splitlines() if ":" in line]
    assert set(signature.parameters) - {"self"} <= {n.strip(" *") for n in ",".join(described).split(",")}
    assert ("Returns:" in text) == (signature.return_annotation != "None")
    example = doctest.DocTestParser().get_doctest(
        text, dict(function.__globals__), function.__name__, None, 0
    )
    result = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert result.attempted and not result.failed
