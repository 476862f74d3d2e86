"""U(1): the number of fermions, counted from half filling."""

from typing import ClassVar

import numpy as np

from ..._symmetry.groups import U1, Group
from ..algebra import Operator
from ..fock import Fock
from .generator import Generator, register_symmetry, whole_numbers


def excess_charge(generator: Generator, fock: Fock) -> Operator:
    return sum((s.n - fock.capacity(s) / 2 for s, _ in generator.members(fock)), Operator())


@register_symmetry
class Charge(Generator):
    name, family, preference = "charge", "charge", 2
    within: ClassVar[tuple[str, ...]] = ("channel_charge", "isospin")

    @property
    def group(self) -> Group:
        return U1("charge" + self.suffix)

    def weights(self, fock: Fock) -> np.ndarray:
        return whole_numbers(fock, 2 * excess_charge(self, fock))


@register_symmetry
class ChannelCharge(Charge):
    name, preference, within = "channel_charge", 4, ("channel_isospin",)
    per_channel = True
