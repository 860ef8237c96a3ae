"""Map where an epidemic dies out, where it persists, and where that depends on how it starts.

The names in `__all__` are the whole public interface. `__init__.pyi` lists them, and they load on first
use, so that `sweep --help` imports neither JAX nor xarray.
"""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from lazy_loader import attach_stub as _attach_stub

from ._hook import when_imported as _when_imported

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = _attach_stub(__name__, __file__)


def _register_accessor(xarray: _ModuleType) -> None:
    @xarray.register_dataset_accessor("sweep")
    def accessor(dataset: object) -> object:
        """Shares, masks, thresholds, boundaries, exports and pictures of a sweep."""
        return _import_module("._results.accessor", __name__).SweepAccessor(dataset)


_when_imported("xarray", _register_accessor)
