"""Run a user's Python file, and take a model from it."""

import dataclasses
import hashlib
import sys
from pathlib import Path
from types import ModuleType

from .._backend.startup import kept_to_the_cpu
from .._backend.tracing import own_settings
from .._errors import InputError
from .._model.blame import blaming
from .._model.model import Model
from .user_modules import importing_from


def model_from_file(path: Path, name: str) -> Model:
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
    # Which device is wanted may not be known yet.
    with kept_to_the_cpu(), importing_from(path.parent), blaming(path), own_settings():
        # Not imported: cached bytecode would miss an edit made within the same second.
        exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    return module
