"""A global curve whose place is known exactly."""

import jax.numpy as jnp
import pytest
from unrun import span, unrun

import sweep


def bautin(t, y, p):
    """Bautin's normal form about (3, 3), which is damped while nobody is infected."""
    u, v = y.u - 3, y.v - 3
    square = u**2 + v**2
    growth = p.a + p.b * square - square**2 - 3 * jnp.exp(-40 * y.i)
    return growth * u - v, growth * v + u, y.i * (y.u / 3 - y.i)


def test_a_fold_of_cycles_runs_from_the_generalised_hopf_point_to_the_frame():
    domain = sweep.Box(u=(1, 5), v=(1, 5), i=(0, 2))
    model = sweep.Model(bautin, ("u", "v", "i"), ("i",), {"a": 1, "b": 1}, domain=domain)
    found = unrun(model, a=span(-0.7, 0.3), b=span(-0.4, 1.5)).sweep.boundaries(model).to_dataframe()
    assert found.groupby("curve").kind.first().tolist() == ["hopf", "global", "generalised_hopf"]
    assert found.query("kind == 'generalised_hopf'")[["a", "b"]].values[0] == pytest.approx(0, abs=1e-6)
    fold = found.query("kind == 'global'")
    assert len(fold) >= 20
    assert fold.a.values == pytest.approx(-(fold.b.values**2) / 4, abs=1e-3)
    assert fold.b.min() < 0.2 and fold.b.max() > 1.45
