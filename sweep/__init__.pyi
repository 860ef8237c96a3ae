from ._analyses.check.checker import check as check
from ._analyses.check.compound import compound_matrix as compound_matrix
from ._analyses.equilibria import equilibria as equilibria
from ._analyses.run import run as run
from ._analyses.sensitivity.api import sensitivity as sensitivity
from ._analyses.simulate import simulate as simulate
from ._analyses.verify.api import verify as verify
from ._spec.claim import Claim as Claim
from ._spec.claim import for_all_states as for_all_states
from ._spec.domain import Box as Box
from ._spec.domain import Simplex as Simplex
from ._spec.errors import InputError as InputError
from ._spec.experiment import Experiment as Experiment
from ._spec.loading import load_model as load_model
from ._spec.loading import load_sbml as load_sbml
from ._spec.model import Model as Model
from ._spec.parameter import Parameter as Parameter
from ._spec.record import Record as Record

__version__: str
