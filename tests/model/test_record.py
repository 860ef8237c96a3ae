import copy
import pickle

import pytest

from sweep._model.record import Record

MICRO, MU, PHI_SYMBOL, PHI = "\u00b5", "\u03bc", "\u03d5", "\u03c6"


def test_any_name_can_be_read_as_a_key():
    names = ["lambda", "_1", "_names", "__class__", "tree_flatten"]
    p = Record("parameter", names, range(5))
    assert [p[name] for name in names] == [0, 1, 2, 3, 4] and p._1 == 1
    assert list(copy.deepcopy(p)) == list(pickle.loads(pickle.dumps(p))) == list(p)


@pytest.mark.parametrize("name", [MICRO, MU, PHI_SYMBOL, "\u2113", "\u03f5"])
def test_a_name_that_python_folds_is_read_as_it_was_declared(name):
    assert eval(f"p.{name}", {"p": Record("parameter", ["beta", name], [1, 2])}) == 2


def test_two_names_that_python_folds_together_are_never_confused():
    p = Record("parameter", [PHI_SYMBOL, PHI], [1, 2])
    assert (p[PHI_SYMBOL], p[PHI]) == (1, 2)
    with pytest.raises(AttributeError, match="as one name"):
        eval(f"p.{PHI_SYMBOL}")
