"""Single-site DMFT: on a density of states or a lattice of hoppings, with any local Hamiltonian."""

from ._lattice import Lattice
from ._momentum import along_path, fermi_surface
from ._pullback import pullback
from ._solve import solve

__all__ = ["Lattice", "along_path", "fermi_surface", "pullback", "solve"]
