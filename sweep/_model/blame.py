"""Name the user's own line when their code goes wrong."""

import inspect
import linecache
import re
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import jax

from .._errors import InputError

_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    f"{Path(__file__).parents[1]}/",
    "<frozen",
)
_NOT_A_COUNT = (
    "A parameter or a state is a traced float, so it cannot set a loop's length, an array's size or an "
    "index. Make the count a plain Python constant, such as STAGES = 3, outside `parameters`."
)
# JAX raises these as plain TypeErrors and IndexErrors.
_COUNT_ERRORS = re.compile(
    "Shapes must be 1D sequences of concrete|slice indices must have static"
    "|Slice entries must be static|arose in the jnp.arange|arose in jnp.arange|'num' argument of jnp"
)
_ADVICE = {
    jax.errors.TracerIntegerConversionError: _NOT_A_COUNT,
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


def locate(function: Callable[..., object], name: str | None = None) -> str:
    """The line of `function` that quotes `name`, or else its last `return`, or else its first."""
    return _line_of(function, ([rf"[\"']{re.escape(str(name))}[\"']"] if name else []) + [r"\breturn\b"])


def _line_of(function: Callable[..., object], patterns: list[str]) -> str:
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


def refuse(function: Callable[..., object], problem: str, name: str | None = None) -> InputError:
    return _ModelError(f"{locate(function, name)}\n{problem}")


def refuse_line(file: str, line: int, problem: str) -> InputError:
    linecache.checkcache(file)
    return _ModelError(f"{_place(file, line, linecache.getline(file, line))}\n{problem}")


@contextmanager
def blaming(function: Callable[..., object] | Path) -> Iterator[None]:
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


def require_arguments(function: Callable[..., object], role: str, arguments: str) -> None:
    try:
        names = list(inspect.signature(function).bind(*arguments.split()).arguments)
    except ValueError:
        return  # It has no signature to read.
    except TypeError:
        problem = f"{role} takes ({arguments}). Give it those arguments."
        raise _ModelError(f"{_line_of(function, [])}\n{problem}") from None
    is_time = [name.strip("_").lower() in ("t", "time") for name in names]
    if arguments.startswith("t,") and not is_time[0] and any(is_time):
        raise _ModelError(
            f"{_line_of(function, [])}\n{role} takes ({arguments}), with time first as in solve_ivp, "
            f"not ({', '.join(names)}) as in odeint or Julia. Put its arguments in that order."
        )


def _is_users(frame: traceback.FrameSummary) -> bool:
    generated_by_dataclass = (frame.filename, frame.name) == ("<string>", "__init__")
    return not generated_by_dataclass and not is_library_file(frame.filename)


class _ModelError(InputError):
    """Already names a line."""


def _explain(error: BaseException) -> str:
    if _COUNT_ERRORS.search(str(error)) and re.search("[Tt]race", str(error)):
        return _NOT_A_COUNT
    for kind, advice in _ADVICE.items():
        if isinstance(error, kind):
            return advice
    if isinstance(error, InputError):
        return str(error)
    if re.search("Indexer must have integer|Only integer scalar arrays", str(error)):
        return f"A count or an index must be a whole number. {_NOT_A_COUNT}"
    if isinstance(error.__cause__, jax.errors.ConcretizationTypeError):
        return "A NumPy array cannot hold a traced value. Use jax.numpy: jnp.array([...]) or x.at[i].set(v)."
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"


def _place(file: str, line: int | None, text: str) -> str:
    return f"{file}, line {line}:" + (f"\n    {text.strip()}" if text.strip() else "")
