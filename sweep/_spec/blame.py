"""Name the user's own line when their code goes wrong."""

import inspect
import re
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax

from .errors import InputError

_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    f"{Path(__file__).parents[1]}/",
    "<frozen",
)
_ADVICE = {
    jax.errors.TracerBoolConversionError: (
        "Python's `if`, `and`, `or`, `min` and `max` cannot look at a traced value. "
        "Use jnp.where(condition, a, b), & and |, jnp.minimum and jnp.maximum."
    ),
    jax.errors.TracerArrayConversionError: (
        "NumPy cannot work on a traced value. Use jax.numpy: jnp.exp for np.exp, jnp.array for np.array."
    ),
    jax.errors.ConcretizationTypeError: (
        "float(), int() and the math module cannot work on a traced value. "
        "Use jax.numpy: jnp.exp for math.exp."
    ),
}


def is_library_file(path: str) -> bool:
    return path.startswith(_LIBRARIES) or "site-packages" in path or "dist-packages" in path


def locate(function: Callable[..., Any], name: str | None = None) -> str:
    """The line of `function` that quotes `name`, or else its last `return`, or else its first."""
    return _line_of(function, ([rf"[\"']{re.escape(str(name))}[\"']"] if name else []) + [r"\breturn\b"])


def _line_of(function: Callable[..., Any], patterns: list[str]) -> str:
    function = inspect.unwrap(getattr(function, "func", function))
    code = getattr(function, "__code__", None)
    if code is None:
        return repr(function)
    try:
        lines, first = inspect.getsourcelines(function)
    except OSError:
        return _place(code.co_filename, code.co_firstlineno, "")
    hits = [at for pattern in patterns for at in reversed(range(len(lines))) if re.search(pattern, lines[at])]
    offset = hits[0] if hits else 0
    return _place(code.co_filename, first + offset, lines[offset])


def refuse(function: Callable[..., Any], problem: str, name: str | None = None) -> InputError:
    return _ModelError(f"{locate(function, name)}\n{problem}")


@contextmanager
def blaming(function: Callable[..., Any] | Path) -> Iterator[None]:
    """Turn whatever the user's function or file raises into an `InputError` that names their line."""
    try:
        yield
    except _ModelError:
        raise
    except SyntaxError as error:
        place = _place(error.filename or str(function), error.lineno, error.text or "")
        raise _ModelError(f"{place}\nSyntaxError: {error.msg}.") from error
    except (Exception, SystemExit) as error:
        frames = list(filter(_is_users, traceback.extract_tb(error.__traceback__)))
        if frames:
            place = _place(frames[-1].filename, frames[-1].lineno, frames[-1].line or "")
        else:
            place = locate(function) if callable(function) else str(function)
        raise _ModelError(f"{place}\n{_explain(error)}") from error


def require_arguments(function: Callable[..., Any], role: str, arguments: str) -> None:
    try:
        inspect.signature(function).bind(*arguments.split())
    except ValueError:
        pass  # It has no signature to read.
    except TypeError:
        problem = f"{role} takes ({arguments}). Give it those arguments."
        raise _ModelError(f"{_line_of(function, [])}\n{problem}") from None


def _is_users(frame: traceback.FrameSummary) -> bool:
    generated_by_dataclass = (frame.filename, frame.name) == ("<string>", "__init__")
    return not generated_by_dataclass and not is_library_file(frame.filename)


class _ModelError(InputError):
    """Already names a line."""


def _explain(error: BaseException) -> str:
    for kind, advice in _ADVICE.items():
        if isinstance(error, kind):
            return advice
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error.__cause__, jax.errors.ConcretizationTypeError):
        return "A NumPy array cannot hold a traced value. Use jax.numpy: jnp.array([...]) or x.at[i].set(v)."
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"


def _place(file: str, line: int | None, text: str) -> str:
    return f"{file}, line {line}:" + (f"\n    {text.strip()}" if text.strip() else "")
