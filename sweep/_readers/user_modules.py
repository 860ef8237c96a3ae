"""Give each run of a model file fresh copies of the user's own modules.

Python imports a name once a process. A second model's `rates.py`, or an edited one, would never be read.
"""

import os
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import invalidate_caches
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType

from .._model.blame import is_library_file

_lock = threading.RLock()


class _FromSource(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        # Cached bytecode would miss an edit made within the same second.
        return compile(self.get_data(self.path), self.path, "exec", dont_inherit=True)


class _Finder:
    """Looks beside the model file first, but lets no file there shadow an installed library."""

    def __init__(self, folder: Path) -> None:
        self._folder = str(folder)

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path)
        if name.partition(".")[0] == "sweep" or spec is None or not _is_users(spec):
            return None
        beside = PathFinder.find_spec(name, [self._folder]) if path is None else None
        spec = beside if beside and beside.origin else spec
        if spec.origin:
            spec.loader = _FromSource(name, spec.origin)
        spec.loader_state = _Finder
        return spec


@contextmanager
def importing_from(folder: Path) -> Iterator[None]:
    with _lock:
        invalidate_caches()
        finder = _Finder(folder)
        sys.path.append(str(folder))
        sys.meta_path.insert(sys.meta_path.index(PathFinder), finder)
        hidden = _hide_outdated(finder)
        try:
            yield
        finally:
            sys.meta_path.remove(finder)
            sys.path.remove(str(folder))
            sys.modules.update(hidden)


def _is_users(spec: ModuleSpec) -> bool:
    if spec.origin is None:
        places = list(spec.submodule_search_locations or ())
        return bool(places) and not any(map(is_library_file, places))
    return spec.origin.endswith(".py") and not is_library_file(spec.origin)


def _hide_outdated(finder: _Finder) -> dict[str, ModuleType]:
    """Drops what earlier model files imported. Returns what the caller imported, to be put back."""
    own = {}
    for name, module in list(sys.modules.items()):
        spec = vars(module).get("__spec__") if isinstance(module, ModuleType) else None
        if spec is None or name.partition(".")[0] in ("sweep", "__main__", "__mp_main__"):
            continue
        if spec.loader_state is _Finder:
            del sys.modules[name]
        elif spec.origin and _is_users(spec):
            own[name] = (module, spec.origin)
    # The caller's modules are shared as usual, unless one is edited, or is not the one that this file means.
    began, outdated = _process_start(), False
    for name, (_, file) in own.items():
        meant = None if "." in name else finder.find_spec(name)
        with suppress(OSError):
            outdated |= Path(file).stat().st_mtime >= began or bool(meant and meant.origin != file)
    # All of them, since any may hold something from the outdated one.
    return {name: sys.modules.pop(name) for name in own} if outdated else {}


def _process_start() -> float:
    """As a time of day. Where it cannot be told, every file counts as edited since."""
    with suppress(OSError, AttributeError, ValueError, IndexError):
        ticks = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[19])
        return time.time() - time.clock_gettime(time.CLOCK_BOOTTIME) + ticks / os.sysconf("SC_CLK_TCK")
    return 0.0
