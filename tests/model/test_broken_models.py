"""A model that is wrong is refused before the run, with the user's own line named."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from sweep._cli import main
from sweep._model.equations import Equations
from sweep._model.model import with_defaults

SOURCE = """\
import math
import numpy as np
import jax.numpy as jnp
import sweep

def rhs(t, y, p):
    infection = p.beta * y.s * y.i
    return {"s": p.gamma * y.i - infection, "i": infection - p.gamma * y.i}

model = sweep.Model(rhs, states=("s", "i"), infected=("i",), parameters={"beta": 0.5, "gamma": 0.1})
"""


def equations_of(model):
    return Equations(model, with_defaults(model, None))


def saved(folder, old="", new=""):
    assert old in SOURCE
    path = folder / "mine.py"
    path.write_text(SOURCE.replace(old, new, 1))
    return path


def sis(**changes):
    settings = {
        "rhs": lambda t, y, p: (-p.beta * y.s * y.i, p.beta * y.s * y.i),
        "states": ("s", "i"),
        "infected": ("i",),
        "parameters": {"beta": 1},
    }
    return sweep.Model(**settings | changes)


@pytest.mark.parametrize(
    ("old", "new", "line", "advice"),
    [
        ("y.s *", "y.S *", 7, "no state 'S'. Did you mean 's'"),
        ("p.beta", "p.betta", 7, "Did you mean 'beta'"),
        ('"i": infection', '"I": infection', 8, "Did you mean 'i'"),
        (', "i": infection - p.gamma * y.i', "", 8, "no rate for 'i'"),
        ("return {", "{", 6, "must return a value for each of s, i"),
        ("p.beta *", "(p.beta if y.i < 0.1 else 0) *", 7, "jnp.where"),
        ("p.beta *", "max(p.beta, 1) *", 7, "jnp.maximum"),
        ("p.beta *", "np.exp(p.beta) *", 7, "jnp.exp for np.exp"),
        ("p.beta *", "math.exp(p.beta) *", 7, "jnp.exp for math.exp"),
        ("p.beta *", "jnp.ones(3) *", 8, r"shape \(3,\)"),
        ("p.beta *", "beta *", 7, "NameError"),
        ("y.s * y.i", "y.s * * y.i", 7, "SyntaxError"),
        ("rhs(t, y, p)", "rhs(y, p)", 6, r"takes \(t, y, p\)"),
        ("import math", "import no_such_library", 1, "ModuleNotFoundError"),
        ('infected=("i",)', 'infected=("I",)', 10, "Did you mean 'i'"),
        ("0.5", '"0.5"', 10, "must be a finite number"),
    ],
)
def test_the_error_names_the_line_and_the_fix(tmp_path, old, new, line, advice):
    with pytest.raises(sweep.InputError, match=advice) as caught:
        equations_of(sweep.load_model(saved(tmp_path, old, new)))
    assert f"mine.py, line {line}:" in str(caught.value)


def test_a_broken_model_exits_2_before_anything_is_written(tmp_path, capsys):
    saved(tmp_path, "y.s *", "y.S *")
    (tmp_path / "plane.toml").write_text('model = "mine.py"\n[grid]\nbeta = [0.1, 0.2]\n')
    assert main(["run", str(tmp_path / "plane.toml"), "-o", str(tmp_path / "out.zarr")]) == 2
    assert "infection = p.beta * y.S * y.i" in capsys.readouterr().err
    assert not (tmp_path / "out.zarr").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"states": {"s", "i"}}, "no order"),
        ({"states": ("s", "i", "s")}, "'s' twice"),
        ({"infected": ()}, "infected is empty"),
        ({"contact_rate": "bta"}, "Did you mean 'beta'"),
        ({"r0": 2.0}, "must be a function"),
        ({"domain": sweep.Box(s=(0, 1))}, "leaves out i"),
        ({"domain": [sweep.Box(s=(0, 1)), sweep.Simplex(("s", "i"))]}, "'s' twice"),
        ({"parameters": {"beta": float("nan")}}, "finite number"),
        ({"states": {"s": 300, "i": 300}}, "600 states is over the limit of 512"),
    ],
)
def test_a_wrong_declaration_is_refused(changes, message):
    with pytest.raises(sweep.InputError, match=message):
        sis(**changes)


def test_a_file_without_the_named_model_says_what_it_has(tmp_path):
    path = saved(tmp_path, "model =", "sis =")
    with pytest.raises(sweep.InputError, match="mine.py:sis"):
        sweep.load_model(path)
    assert sweep.load_model(f"{path}:sis").name == "sis"


def test_an_edit_is_seen_at_once_and_only_the_mathematics_changes_the_digest(tmp_path):
    def digest(old, new):
        return equations_of(sweep.load_model(saved(tmp_path, old, new))).digest

    assert digest("", "") == digest("import math", "# A comment.\n") != digest("p.beta *", "2 * p.beta *")


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "jitted"])
def test_a_captured_array_is_part_of_the_digest(wrap):
    def digest(last):
        weights = np.append(np.linspace(0, 1, 2000), last)
        force = wrap(lambda i: (i * weights).sum())
        equations = equations_of(sis(rhs=lambda t, y, p: (-force(y.i), force(y.i))))
        assert not equations.uses_time
        return equations.digest

    assert digest(1.0) == digest(1.0) != digest(2.0)


def test_time_dependence_is_noticed():
    assert not equations_of(sis()).uses_time
    assert equations_of(sis(rhs=lambda t, y, p: (-t * y.i, t * y.i))).uses_time


def test_a_float32_constant_draws_a_warning():
    weights = jnp.array([0.1, 0.2], dtype="float32")
    model = sis(rhs=lambda t, y, p: (-(weights * y.i).sum(), (weights * y.i).sum()))
    with pytest.warns(UserWarning, match="float32 constant"):
        equations_of(model).warn_of_float32()
