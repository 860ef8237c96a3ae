"""The examples in the docstrings of models, domains, their loaders and `simulate`."""

import doctest

import pytest
from sbml_files import sir

import sweep


@pytest.mark.parametrize("name", ["Model", "Simplex", "Box", "load_model", "load_sbml", "simulate"])
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sir().save(tmp_path).rename("flu.xml")
    # Only the want of this file makes an example one to skip.
    text = getattr(sweep, name).__doc__.replace("# doctest: +SKIP", "")
    result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, name, None, 0))
    assert result.attempted and not result.failed
