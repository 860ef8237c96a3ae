"""Find a model or a bundled experiment by name, or load a model from its file."""

import os
import pkgutil
from importlib import import_module, resources
from pathlib import Path

from .errors import InputError, suggestion
from .model import Model
from .model_file import model_from_file


def builtin_names() -> list[str]:
    package = import_module("sweep.models")
    return sorted(module.name for module in pkgutil.iter_modules(package.__path__) if not module.ispkg)


def bundled_experiments() -> dict[str, Path]:
    files = sorted(str(file) for file in resources.files("sweep.experiments").iterdir())
    return {Path(file).stem: Path(file) for file in files if file.endswith(".toml")}


def load_model(model: Model | str | os.PathLike[str]) -> Model:
    """A built-in model by name, the `model` of `"file.py"`, or the named one of `"file.py:name"`."""
    return find_model(model, Path())


def find_model(model: Model | str | os.PathLike[str], folder: Path) -> Model:
    if isinstance(model, Model):
        return model
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"A model is a sweep.Model, a built-in's name or a .py file, not {model!r}.")
    text = os.fspath(model)
    if names_a_file(text):
        file, name = (text, "model") if text.endswith(".py") else text.rsplit(":", 1)
        require_file("model file", path := folder / Path(file).expanduser())
        return model_from_file(path, name)
    if text not in builtin_names():
        raise InputError(
            f"Unknown model {text!r}. {suggestion(text, builtin_names())} For your own, give its .py file."
        )
    return import_module(f"sweep.models.{text}").model


def names_a_file(text: str) -> bool:
    return text.endswith(".py") or ".py:" in text


def require_file(kind: str, path: Path) -> None:
    if not path.is_file():
        siblings = sorted(file.name for file in path.parent.glob(f"*{path.suffix}") if file.is_file())[:20]
        hint = suggestion(path.name, siblings) if siblings else "Check the path."
        raise InputError(f"There is no {kind} {str(path)!r}. {hint}")
