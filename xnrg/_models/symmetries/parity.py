"""Z_2: the number of fermions modulo 2, which every model conserves."""

import numpy as np

from ..._symmetry.groups import Group, Zn
from ..fock import Fock
from .generator import Generator, register_symmetry


@register_symmetry
class Parity(Generator):
    name, family, preference, within = "parity", "charge", 1, ("charge",)

    @property
    def group(self) -> Group:
        return Zn("parity")

    def weights(self, fock: Fock) -> np.ndarray:
        return fock.parity()
