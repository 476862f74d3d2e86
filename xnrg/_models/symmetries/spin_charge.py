"""U(1): the number of electrons of one spin, where that of the other is not conserved."""

from typing import ClassVar

import numpy as np

from ..._symmetry.groups import U1, Group
from ..algebra import Operator
from ..fock import Fock
from ..hamiltonians import Hamiltonians
from ..sites import Fermion, total_sz, with_spin
from .generator import Generator, register_symmetry, whole_numbers


@register_symmetry
class ChargeUp(Generator):
    """Counted from half filling. A local spin adds its S_z, as it trades spin with electrons."""

    name, family, preference = "charge_up", "spin", 1.0
    late = True
    sign: ClassVar[int] = 1

    @property
    def group(self) -> Group:
        return U1(self.name)

    def weights(self, fock: Fock) -> np.ndarray:
        charge = sum((x.n - 1 for x in with_spin(fock.sites) if isinstance(x, Fermion)), Operator())
        return whole_numbers(fock, charge + 2 * self.sign * total_sz(fock.sites))

    @classmethod
    def obstacle(cls, hamiltonians: Hamiltonians) -> str | None:
        return None if with_spin(hamiltonians.fermions) else "no fermion in it has spin"


@register_symmetry
class ChargeDown(ChargeUp):
    name, preference, sign = "charge_down", 0.5, -1
