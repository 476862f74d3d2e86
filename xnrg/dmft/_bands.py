"""The lattice's side of the map from one Γ to the next, for any bands, spins and sites.

Arrays end in the axes [site, element, spin]. Where orbitals do not mix, an element is a band.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ._cell import Cell
from ._elements import Elements
from ._free_band import FreeBand
from ._on_site import LocalHamiltonian
from ._sums import Arguments, LatticeSums, Summed

_LEAST_DAMPING = 1e-12  # over D


@dataclass(frozen=True, eq=False)
class Bands:
    """`free` has one for each orbital of a site that hops.

    `spins` is 1 if one spin stands for both. `moving` names couplings that a response will change.
    `half_filled` says that symmetry fixes every occupation, and its change. All energies are
    counted from `origin`. A `Lattice` has its `cell`, and `coarser` sums, which show their error.
    """

    free: list[FreeBand]
    site: LocalHamiltonian
    elements: Elements
    sums: LatticeSums
    neel: bool
    spins: int
    origin: float = 0.0
    filling: float | None = None  # if that is given, and not μ
    cell: Cell | None = None
    coarser: LatticeSums | None = None
    k_points: int = 0
    moving: frozenset[str] = frozenset()
    half_filled: bool = False

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.sums.shares), len(self.elements.all), self.spins

    @property
    def widest(self) -> FreeBand:
        return max(self.free, key=lambda band: band.dos.D)

    @cached_property
    def of_elements(self) -> list[FreeBand]:
        return [self.free[row % len(self.free)] for row in self.elements.rows]

    @property
    def copies(self) -> float:
        """How often a trace over the arrays' elements and spins counts."""
        return 1.0 if self.elements.nambu else 2 / self.spins

    @property
    def orbitals(self) -> float:
        """For each site, the uncorrelated ones included."""
        shared = len(self.sums.uncorrelated_levels) / self.sums.sites_in_cell
        return len(self.free) + len(self.site.others) + shared

    @property
    def hartree(self) -> float:
        """Σ at half filling, about."""
        levels = np.einsum("saa->sa", self.site.one_particle()).real
        return self.site.half_filling - float(levels.mean())

    @property
    def stiffness(self) -> float:
        """Roughly the shift of μ that adds one electron."""
        return (self.widest.width + max(2 * self.hartree, 0.0)) / (2 * len(self.free))

    @property
    def half_filling(self) -> float:
        return float(np.mean([x.centre for x in self.free]) + self.site.half_filling)

    @property
    def mirror_slopes(self) -> dict[str, float] | None:
        """If particles and holes of opposite spin are alike at half filling, how its μ moves."""
        own, lattice = self.site.slopes, self.sums.mirror_slopes
        return None if own is None or lattice is None else own | lattice

    @property
    def is_paramagnetic(self) -> bool:
        return not (self.neel or self.site.is_polarized(self.moving))

    def at_half_filling(self, mirrored: bool) -> "Bands":
        fixed = mirrored and self.is_paramagnetic and not self.elements.nambu
        return replace(self, half_filled=fixed)

    @property
    def flips_to_other_site(self) -> bool:
        """Whether the second site is the first with its spins flipped."""
        partners = self.neel and (self.cell is None or self.cell.partners)
        return partners and not self.site.is_polarized(self.moving)

    @cached_property
    def stand_ins(self) -> list[int]:
        """For each element, the first that is equal to it."""
        if self.elements.between:
            return list(range(self.shape[1]))
        keys = list(zip([x.dos for x in self.free], self.site.labels(self.moving), strict=True))
        return [keys.index(key) for key in keys]

    def constrained(self, Gamma: np.ndarray, mirrored: bool) -> np.ndarray:
        """Exactly as symmetric as the phase is, so that the solver finds that symmetry."""
        if mirrored:
            Gamma = (Gamma + (2 * self.elements.unit - 1) * Gamma[::-1, ..., ::-1]) / 2
        if self.elements.nambu:
            return (Gamma + self.elements.of_holes(Gamma)) / 2
        equal = np.array(self.stand_ins)
        Gamma = np.stack([Gamma[:, :, equal == b].mean(axis=2) for b in equal], axis=2)
        if self.flips_to_other_site:
            return (Gamma + Gamma[:, ::-1, :, ::-1]) / 2
        return (Gamma + Gamma[..., ::-1]) / 2 if self.is_paramagnetic else Gamma

    def in_elements(self, matrices: np.ndarray) -> np.ndarray:
        """[element, spin], from a term's matrices for single particles."""
        if self.elements.nambu:
            matrices = np.kron([[1, 0], [0, -1]], matrices[0])[None]
        return self.elements.of(matrices[: self.spins]).real

    def potentials(self, mu: float) -> Arguments:
        """μ less the site's own terms for single particles."""
        own = mu * self.elements.charge - self.in_elements(self.site.one_particle())
        return Arguments(own, mu - self.site.outer_field * np.array([0.5, -0.5])[: self.spins])

    def arguments(self, Sigma: np.ndarray, mu: float) -> Arguments:
        """On the real axis."""
        omega, (own, outer) = self.widest.omega, self.potentials(mu)
        floor = _LEAST_DAMPING * np.array([[band.dos.D] for band in self.of_elements])
        zeta = omega[:, None, None, None] * self.elements.unit + own - Sigma.real
        damping = self.elements.at_least(-Sigma.imag, floor)
        return Arguments(zeta + 1j * damping, omega[:, None] + outer + 1j * floor.max())

    def on_matsubara(self, Sigma: np.ndarray, mu: float) -> Arguments:
        z, (own, outer) = self.widest.frequencies[:, None], self.potentials(mu)
        return Arguments(z[..., None, None] * self.elements.unit + own - Sigma, z + outer)

    def matsubara_sum(self, values: np.ndarray) -> np.ndarray:
        """T Σ_n over both signs of the frequency, without the 1/2 that a tail 1/iν gives."""
        return 2 * np.tensordot(self.widest.matsubara[1], values.real, 1)

    def occupations(self, summed: Summed) -> tuple[np.ndarray, np.ndarray]:
        """The lattice's: of the elements, and of the uncorrelated orbitals."""
        own = self.elements.unit / 2 + self.matsubara_sum(summed.G)
        return own, 0.5 + self.matsubara_sum(summed.uncorrelated)

    def per_site(self, own: np.ndarray, uncorrelated: np.ndarray) -> np.ndarray:
        """[spin]: the sum over the orbitals of a mean site, from values like the `occupations`."""
        correlated = self.sums.shares @ own[:, : len(self.free)].sum(axis=1)
        return correlated + uncorrelated.sum(axis=0) / self.sums.sites_in_cell

    def with_coarser_sums(self) -> "Bands":
        return replace(self, sums=self.coarser or self.sums)

    def shifted(self, move: Mapping[str, float], h: float) -> "Bands":
        """With all couplings moved but μ."""
        cell = self.cell and self.cell.shifted(move, h)
        site, sums = self.site.shifted(move, h), self.sums.shifted(move, h)
        return replace(self, site=site, sums=sums, cell=cell)

    def close(self, Sigma: np.ndarray, mu: float) -> dict[str, np.ndarray]:
        """The results on the real axis, with the `next` Γ."""
        closed = self.sums.close(self.arguments(Sigma, mu))
        if self.elements.between:  # the solver keeps a scalar Σ causal, and not a matrix
            Sigma = Sigma.real - 1j * self.elements.at_least(-Sigma.imag, 0.0)
        return {"A": -closed["G"].imag / np.pi, **closed, "Sigma": Sigma}
