"""From a user's `Lattice` to the loop's bands and sums, at some number of points in k."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._checks import shown
from .._types import Unchecked
from ._cell import Cell, analysed
from ._elements import Elements, MatrixElement
from ._free_band import DensityOfStates, FreeBand
from ._k_sum import SMEARING, KSum
from ._lattice import Lattice, arrays_of
from ._tetrahedra import BandTable, Tetrahedra, band_table, eigenstates
from ._tight_binding import Sizes, TightBinding

MAX_NUMBERS = 20_000_000  # the points in k, times the square of the orbitals
_OF_TETRAHEDRA = {1: 4096, 2: 160_000, 3: 64_000}  # the default points, by the dimension
# The default of a plain sum is this over the cube of the orbitals, for each band's cost to solve.
_WORK, _FEWEST, _MOST = 4e5, 4096, 200_000
_ROUGH = 4096  # points, for what only sets scales


class Tabulated(NamedTuple):
    """For each orbital of a site. Equal orbitals share one object."""

    densities: list[DensityOfStates]
    tables: list[BandTable]


def checked_hoppings(lattice: Unchecked) -> TightBinding:
    if not isinstance(lattice, Lattice):
        raise TypeError(
            f"lattice must be an xnrg.dmft.Lattice, not {shown(lattice)}; a density of states "
            "goes in dos"
        )
    return arrays_of(lattice)


def _is_bipartite(cell: Cell, wrt: list[str]) -> bool:
    """Whether each orbital has a band of its own, with all its hopping between the sublattices."""
    own = cell.hoppings
    even = own.R.sum(axis=1) % 2 == 0
    arrays = [own.H, *(own.terms[name] for name in wrt if name in own.terms)]
    apart = len(cell.sites) == 1 and len(own.blocks()) == own.size
    return apart and not any(np.abs(H[even]).max() > 1e-12 * cell.width for H in arrays)


@dataclass
class Crystal:
    """`cell` has its energies counted from `origin`, the mean level of the correlated orbitals.

    `separate` lists the orbitals behind each band's density of states, if those will do.
    """

    cell: Cell
    origin: float
    separate: list[np.ndarray] | None
    wrt: list[str]
    _tabulated: dict[Sizes, Tabulated] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        hoppings: TightBinding,
        sites: list[list[int]],
        alike: list[int],
        mixing: tuple[MatrixElement, ...],
        wrt: list[str],
        neel: bool,
    ) -> "Crystal":
        """`alike` and `mixing` say which orbitals have an equal Σ, and which have one between."""
        for block in hoppings.blocks():
            if not hoppings.among(block).speeds.any():
                raise ValueError(
                    f"orbital {block[0] + 1} of the lattice does not hop to other cells"
                )
        origin = float(hoppings.on_site.diagonal().real[np.ravel(sites)].mean())
        hoppings = hoppings.plus_on_site(-origin * np.eye(hoppings.size))
        elements = Elements(len(sites[0]), mixing)
        cell = analysed(Cell(hoppings, sites, [0] * len(sites), alike, elements), wrt)
        separate = cell.separate_bands() if not neel or _is_bipartite(cell, wrt) else None
        if neel:
            cell = cell.with_neel_order()
            # Order may let orbitals differ or mix that did not before.
            cell = cell if separate else analysed(cell, wrt)
        return cls(cell, origin, separate, [name for name in wrt if name in hoppings.terms])

    @property
    def dimension(self) -> int:
        return int(self.cell.hoppings.axes.sum())

    @property
    def most_points(self) -> int:
        return MAX_NUMBERS // self.cell.hoppings.size**2

    @property
    def default_points(self) -> int:
        size, bands = self.cell.hoppings.size, self.cell.elements.bands
        plain = int(np.clip(_WORK * bands**2 / size**3, _FEWEST, _MOST))
        return min(_OF_TETRAHEDRA[self.dimension] if self.separate else plain, self.most_points)

    def coarser(self, points: int) -> int:
        """Half as many along each axis."""
        return max(points // 2**self.dimension, 1)

    @cached_property
    def _projected(self) -> Tabulated:
        """The correlated orbitals' own densities of states, roughly."""
        own, cell = self.cell.hoppings, self.cell
        energies, vectors = eigenstates(own.on_mesh(own.H, own.mesh(_ROUGH)))
        tetrahedra, weights = Tetrahedra(energies), np.abs(vectors) ** 2
        tables = [
            tetrahedra.table(weights[..., x, :].mean(axis=-2)) for x in np.transpose(cell.sites)
        ]
        return Tabulated([tables[first] for first in cell.alike], [])

    def tabulated(self, points: int) -> Tabulated:
        if self.separate is None:
            return self._projected
        if (key := self.cell.hoppings.mesh(points)) not in self._tabulated:
            alike, own = self.cell.alike, self.cell.undoubled
            blocks = {first: own.among(self.separate[first]) for first in alike}
            found = {k: band_table(x, x.mesh(points), self.wrt) for k, x in blocks.items()}
            self._tabulated[key] = Tabulated(
                [found[k].dos for k in alike], [found[k] for k in alike]
            )
        return self._tabulated[key]

    def k_sum(self, points: int, band: FreeBand) -> KSum:
        sizes = self.cell.hoppings.mesh(points)
        eta = SMEARING * self.cell.hoppings.step(sizes)
        return KSum(self.cell, sizes, eta, band.omega, self.cell.width)
