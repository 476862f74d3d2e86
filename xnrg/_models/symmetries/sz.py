"""U(1): the total S_z."""

from typing import ClassVar

import numpy as np

from ..._symmetry.groups import U1, Group
from ..fock import Fock
from ..hamiltonians import Hamiltonians
from ..sites import total_sz, with_spin
from .generator import Generator, register_symmetry, whole_numbers


@register_symmetry
class SpinProjection(Generator):
    name, family, preference = "sz", "spin", 2
    within: ClassVar[tuple[str, ...]] = ("spin",)

    @property
    def group(self) -> Group:
        return U1("sz")

    def weights(self, fock: Fock) -> np.ndarray:
        return whole_numbers(fock, 2 * total_sz(fock.sites))

    @classmethod
    def obstacle(cls, hamiltonians: Hamiltonians) -> str | None:
        return None if with_spin(hamiltonians.fock.sites) else "nothing in it has spin"
