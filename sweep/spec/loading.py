"""Find a model or a bundled experiment by name, or load a model from its file."""

import dataclasses
import hashlib
import os
import pkgutil
import sys
from importlib import import_module, resources
from pathlib import Path
from types import ModuleType

import jax

from .blame import blaming
from .errors import InputError, suggestion
from .model import Model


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
        return _from_file(folder / Path(file).expanduser(), name)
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


def _from_file(path: Path, name: str) -> Model:
    require_file("model file", path)
    module = _execute(path.resolve())
    models = {key: value for key, value in vars(module).items() if isinstance(value, Model)}
    if name not in models:
        hint = f"It has {', '.join(models)}: write '{path.name}:{next(iter(models))}'." if models else ""
        raise InputError(
            f"{path} has no sweep.Model called {name!r}. {hint or 'Add `model = sweep.Model(...)`.'}"
        )
    model = models[name]
    return model if model.name else dataclasses.replace(model, name=path.stem if name == "model" else name)


def _execute(path: Path) -> ModuleType:
    # A private module name, so that a file called models.py or numpy.py shadows nothing.
    module = ModuleType(f"_sweep_model_{hashlib.sha256(bytes(path)).hexdigest()[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.append(str(path.parent))
    try:
        with blaming(path), jax.enable_x64(True):
            # Not imported: cached bytecode would miss an edit made within the same second.
            exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    finally:
        sys.path.remove(str(path.parent))
    return module
