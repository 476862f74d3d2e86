"""The numerical renormalization group for quantum impurity models, with exact derivatives."""

from . import dmft, plot
from . import jax as jax
from . import torch as torch
from ._baths.bands import Band, FlatBand, Pseudogap, Semicircle, SpinDependent
from ._baths.chain import Chain, wilson_chain
from ._baths.table import Hybridization
from ._calls.green import green
from ._calls.shells import Shell, shells
from ._calls.solve import solve
from ._calls.thermal import thermal
from ._checks import NumericalWarning, TruncationWarning
from ._derivatives.regularized import Broadening, Noise
from ._models.algebra import Operator
from ._models.builtin import anderson, anderson_holstein, double_dot, kanamori, kondo
from ._models.model import Model, hybridize
from ._models.sites import Boson, Channel, Orbital, Spin, exchange, hopping, pairing
from ._rerun import rerun
from ._results.files import load, save
from ._results.kondo_scale import kondo_temperature
from ._results.z_average import z_average
from ._version import __version__ as __version__

# `jax` and `torch` are left out, so that a star import cannot shadow the libraries themselves.
__all__ = [
    "Band",
    "Boson",
    "Broadening",
    "Chain",
    "Channel",
    "FlatBand",
    "Hybridization",
    "Model",
    "Noise",
    "NumericalWarning",
    "Operator",
    "Orbital",
    "Pseudogap",
    "Semicircle",
    "Shell",
    "Spin",
    "SpinDependent",
    "TruncationWarning",
    "anderson",
    "anderson_holstein",
    "dmft",
    "double_dot",
    "exchange",
    "green",
    "hopping",
    "hybridize",
    "kanamori",
    "kondo",
    "kondo_temperature",
    "load",
    "pairing",
    "plot",
    "rerun",
    "save",
    "shells",
    "solve",
    "thermal",
    "wilson_chain",
    "z_average",
]
