"""Every printed parameter set and worked example, through the public interface."""

from functools import cache

import numpy as np
import pytest
from closed_forms import FORMS
from examples import EXAMPLES

import sweep


@cache
def mapped(name):
    examples = [example for example in EXAMPLES if example.model == name]
    table = {key: [example.parameters[key] for example in examples] for key in FORMS[name].parameters}
    store = {"add": ["equilibrium_state", "equilibrium_growth"]}
    result = sweep.run(sweep.Experiment(name, table=table, store=store)).load()
    return {example.name: result.isel(point=at) for at, example in enumerate(examples)}


@pytest.mark.parametrize("example", EXAMPLES, ids=str)
def test_example(example):
    form, point = FORMS[example.model], mapped(example.model)[example.name]
    regime = point.regime.attrs["flag_meanings"].split()[int(point.regime)]
    assert float(point.r0) == pytest.approx(example.r0, abs=6e-4)
    if example.marginal and regime == "undecided":
        return
    assert regime == example.regime
    assert int(point.n_endemic) == len(example.endemic)
    endemic = point.isel(equilibrium=slice(1, 1 + len(example.endemic)))
    users = endemic.equilibrium_state.sel(state=form.infected[0]).values
    np.testing.assert_allclose(users, [x for x, _ in example.endemic], rtol=1e-3)
    assert list(endemic.equilibrium_growth.values < 0) == [stable for _, stable in example.endemic]
    if example.eigenvalues:
        np.testing.assert_allclose(endemic.equilibrium_growth, np.real(example.eigenvalues), rtol=0.02)
