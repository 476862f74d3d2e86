"""The numerical renormalization group for quantum impurity models, with exact derivatives."""

from ._baths.bands import Band, FlatBand, Pseudogap, Semicircle, SpinDependent
from ._baths.chain import Chain, wilson_chain
from ._baths.table import Hybridization
from ._checks import NumericalWarning, TruncationWarning
from ._derivatives.regularized import Broadening, Noise
from ._models.algebra import Operator
from ._models.builtin import anderson, anderson_holstein, double_dot, kanamori, kondo
from ._models.model import Model, hybridize
from ._models.sites import Boson, Channel, Orbital, Spin, exchange, hopping, pairing
from ._run.solve import solve
from ._run.thermal import thermal
from ._version import __version__
