"""Map where an epidemic dies out, where it persists, and where that depends on how it starts.

The names in `__all__` are the whole public interface. They load on first use, so that
`sweep --help` imports neither JAX nor xarray.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from ._hook import when_imported as _when_imported

__version__ = "0.1.0"

_HOMES = {
    "Box": "spec.domain",
    "Claim": "spec.claim",
    "Experiment": "spec.experiment",
    "InputError": "spec.errors",
    "Model": "spec.model",
    "Parameter": "spec.parameter",
    "Simplex": "spec.domain",
    "check": "analysis.claims.checker",
    "compound_matrix": "analysis.claims.compound",
    "equilibria": "analysis.equilibria",
    "for_all_states": "spec.claim",
    "load_model": "spec.loading",
    "run": "analysis.regime_map",
    "sensitivity": "analysis.sensitivity",
    "simulate": "analysis.simulate",
}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from .analysis.claims.checker import check as check
    from .analysis.claims.compound import compound_matrix as compound_matrix
    from .analysis.equilibria import equilibria as equilibria
    from .analysis.regime_map import run as run
    from .analysis.sensitivity import sensitivity as sensitivity
    from .analysis.simulate import simulate as simulate
    from .spec.claim import Claim as Claim
    from .spec.claim import for_all_states as for_all_states
    from .spec.domain import Box as Box
    from .spec.domain import Simplex as Simplex
    from .spec.errors import InputError as InputError
    from .spec.experiment import Experiment as Experiment
    from .spec.loading import load_model as load_model
    from .spec.model import Model as Model
    from .spec.parameter import Parameter as Parameter


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sweep' has no attribute {name!r}")
    return getattr(_import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _register_accessor(xarray: Any) -> None:
    @xarray.register_dataset_accessor("sweep")
    def accessor(dataset: Any) -> Any:
        """Shares, masks, thresholds, exports and pictures of a sweep."""
        return _import_module(".analysis.accessor", __name__).SweepAccessor(dataset)


_when_imported("xarray", _register_accessor)
