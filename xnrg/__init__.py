"""The numerical renormalization group for quantum impurity models, with exact derivatives."""

import importlib as _importlib
import typing as _typing

from . import dmft as dmft
from . import jax as jax
from . import plot as plot
from . import torch as torch
from ._baths.bands import Band as Band
from ._baths.bands import FlatBand as FlatBand
from ._baths.bands import Pseudogap as Pseudogap
from ._baths.bands import Semicircle as Semicircle
from ._baths.bands import SpinDependent as SpinDependent
from ._baths.chain import Chain as Chain
from ._baths.chain import wilson_chain as wilson_chain
from ._baths.matrix import MatrixChain as MatrixChain
from ._baths.matrix_table import MatrixHybridization as MatrixHybridization
from ._baths.superconductor import Superconductor as Superconductor
from ._baths.table import Hybridization as Hybridization
from ._baths.zeeman import Zeeman as Zeeman
from ._calls.absorption import absorption as absorption
from ._calls.critical import critical_point as critical_point
from ._calls.crossing import level_crossing as level_crossing
from ._calls.evolve import evolve as evolve
from ._calls.green import green as green
from ._calls.kernel import self_energy_kernel as self_energy_kernel
from ._calls.pullback import pullback as pullback
from ._calls.shells import Shell as Shell
from ._calls.shells import shells as shells
from ._calls.solve import solve as solve
from ._calls.thermal import thermal as thermal
from ._calls.transport import transport as transport
from ._calls.tunneling import tunneling as tunneling
from ._checks import NumericalWarning as NumericalWarning
from ._checks import TruncationWarning as TruncationWarning
from ._derivatives.regularized import Broadening as Broadening
from ._derivatives.regularized import Noise as Noise
from ._models.algebra import Operator as Operator
from ._models.builtin import anderson as anderson
from ._models.builtin import anderson_holstein as anderson_holstein
from ._models.builtin import double_dot as double_dot
from ._models.builtin import kondo as kondo
from ._models.model import Model as Model
from ._models.multiorbital import hund as hund
from ._models.multiorbital import kanamori as kanamori
from ._models.multiorbital import spin_orbital_kondo as spin_orbital_kondo
from ._models.protocol import staircase as staircase
from ._models.sites import Boson as Boson
from ._models.sites import Channel as Channel
from ._models.sites import Orbital as Orbital
from ._models.sites import OrbitalMoment as OrbitalMoment
from ._models.sites import Spin as Spin
from ._models.sites import angular_momentum as angular_momentum
from ._models.sites import exchange as exchange
from ._models.sites import hopping as hopping
from ._models.sites import pairing as pairing
from ._models.terms import hybridize as hybridize
from ._models.tips import spin_tip as spin_tip
from ._models.unitary import coqblin_schrieffer as coqblin_schrieffer
from ._models.unitary import su_anderson as su_anderson
from ._rerun import rerun as rerun
from ._results.files import load as load
from ._results.files import save as save
from ._results.kondo_scale import kondo_temperature as kondo_temperature
from ._results.z_average import z_average as z_average
from ._version import __version__ as __version__

# `jax` and `torch` are left out, so that a star import cannot shadow the libraries themselves.
__all__ = [name for name in dir() if not name.startswith("_") and name not in ("jax", "torch")]

if _typing.TYPE_CHECKING:
    from . import triqs as triqs
else:

    def __getattr__(name: str) -> object:
        """`xnrg.triqs` loads TRIQS, and so waits until it is asked for."""
        if name != "triqs":
            raise AttributeError(f"module 'xnrg' has no attribute {name!r}")
        return _importlib.import_module(".triqs", __name__)
