"""What every symmetry says of itself, and the registry of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._symmetry.groups import Group, Sparse
from ..._symmetry.multiplets import Multiplets
from ..._symmetry.symmetry import symmetry_of
from ..algebra import Operator
from ..fock import Fock
from ..frame import Frame, Multiplet
from ..hamiltonians import Hamiltonians
from ..sites import Fermion


@dataclass(frozen=True)
class Generator:
    """One factor of a symmetry group, as a sum over sites.

    `signs` names the orbitals and channels that it may act on, each with a sign. `suffix` is added
    to the names of its quantum numbers, where each channel has a generator of its own. One that
    mixes sites lists them in `multiplets`, and its `weights` and `raising` are then those of their
    combinations.
    """

    signs: tuple[tuple[str, int], ...] = ()
    suffix: str = ""
    multiplets: tuple[Multiplet, ...] = ()

    name: ClassVar[str]  # as in `symmetry="charge+spin"`
    family: ClassVar[str]  # a run uses at most one symmetry of each family
    preference: ClassVar[float]  # within its family, "auto" tries the highest first
    within: ClassVar[tuple[str, ...]] = ()  # the next larger symmetries, which fall back on it
    covers: ClassVar[tuple[str, ...]] = ()  # further families, whose symmetry it holds
    large: ClassVar[bool] = False  # its group is SU(N) or Sp(2N), beyond SU(2)
    per_channel: ClassVar[bool] = False
    names_family: ClassVar[bool] = False  # its name asks for the largest of its family that holds
    mixes_channels: ClassVar[bool] = False  # so they cannot be added one at a time
    equates_spins: ClassVar[bool] = False  # both spins have the same Green's function
    alternates: ClassVar[bool] = False  # its last raising operator changes sign along a chain
    late: ClassVar[bool] = False  # older programs may count on sectors that lack its label

    @property
    def group(self) -> Group:
        raise NotImplementedError

    def weights(self, fock: Fock) -> np.ndarray:
        """The label of each basis state: a doubled charge or projection, or a residue.

        A group of higher rank has a column for each Dynkin label.
        """
        raise NotImplementedError

    def raising(self, fock: Fock) -> list[Sparse]:
        """A raising operator for each simple root: one for SU(2), and none if it is abelian."""
        return []

    def actions(self, fock: Fock) -> list[Sparse]:
        """What a symmetric Hamiltonian commutes with, on the model's own sites."""
        from scipy import sparse

        return self.raising(fock) or [
            sparse.diags_array(self.weights(fock).astype(float), format="csr")
        ]

    @classmethod
    def among(cls, hamiltonians: Hamiltonians) -> Iterator["Generator"]:
        """The forms to try, for one that mixes sites."""
        raise NotImplementedError

    @classmethod
    def obstacle(cls, hamiltonians: Hamiltonians) -> str | None:
        """What rules it out, whatever the couplings are. The terms are checked apart."""
        return None

    @classmethod
    def candidates(cls, sites: Sequence[Fermion], suffix: str) -> Iterator["Generator"]:
        """The forms to try on these sites."""
        yield cls(tuple((site.name, 1) for site in sites), suffix)

    def members(self, fock: Fock) -> list[tuple[Fermion, int]]:
        """Those of its sites that `fock` has, with their signs."""
        signs = dict(self.signs)
        return [
            (s, signs[s.name]) for s in fock.sites if isinstance(s, Fermion) and s.name in signs
        ]


SYMMETRIES: dict[str, type[Generator]] = {}


def register_symmetry(kind: type[Generator]) -> type[Generator]:
    """Add it to `SYMMETRIES`, which stays sorted by family, and then by falling preference."""
    kinds = sorted(
        [*SYMMETRIES.values(), kind], key=lambda x: (x.family == "orbital", x.family, -x.preference)
    )
    SYMMETRIES.clear()
    SYMMETRIES.update({x.name: x for x in kinds})
    return kind


def has_sz(generators: tuple[Generator, ...]) -> bool:
    """Whether S_z is among the quantum numbers."""
    return any("sz" in generator.group.numbers(0) for generator in generators)


def whole_numbers(fock: Fock, operator: Operator) -> np.ndarray:
    """The diagonal of an operator whose values are integers."""
    return np.rint(fock.matrix(operator).diagonal()).astype(int)


def frame_of(generators: tuple[Generator, ...], fock: Fock) -> Frame:
    return Frame(fock, sum((generator.multiplets for generator in generators), ()))


def ladders_of(generators: tuple[Generator, ...], frame: Frame) -> list[list[Sparse]]:
    """Each generator's raising operators, in the frame."""
    return [
        [x if generator.multiplets else frame.into(x) for x in generator.raising(frame.fock)]
        for generator in generators
    ]


def multiplets_of(generators: tuple[Generator, ...], frame: Frame, odd: bool = False) -> Multiplets:
    """The multiplets of a space; `odd` marks a chain site of odd index."""
    size = frame.fock.size
    weights = [np.reshape(g.weights(frame.fock), (size, -1)).astype(int) for g in generators]
    raising = [
        [*own[:-1], -own[-1]] if odd and g.alternates else own
        for g, own in zip(generators, ladders_of(generators, frame), strict=True)
    ]
    symmetry = symmetry_of(tuple(g.group for g in generators))
    return Multiplets(symmetry, size, weights, raising)
