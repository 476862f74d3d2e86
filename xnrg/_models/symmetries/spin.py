"""SU(2): the total spin."""

from ..._symmetry.groups import SU2, Group, Sparse
from ..algebra import Operator
from ..fock import Fock
from ..hamiltonians import Hamiltonians
from ..sites import with_spin
from .generator import register_symmetry
from .sz import SpinProjection


@register_symmetry
class TotalSpin(SpinProjection):
    name, preference, within = "spin", 3, ("spin_orbital",)
    equates_spins = True

    @property
    def group(self) -> Group:
        return SU2("spin", "sz")

    def raising(self, fock: Fock) -> list[Sparse]:
        return [fock.matrix(sum((site.Sp for site in with_spin(fock.sites)), Operator()))]

    @classmethod
    def obstacle(cls, hamiltonians: Hamiltonians) -> str | None:
        if not hamiltonians.spins_alike:
            return "its bath depends on spin"
        return super().obstacle(hamiltonians)
