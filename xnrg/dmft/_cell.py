"""The sites in a lattice's cell: which are equal, which orbitals mix, and how Σ enters H(k)."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from .. import _checks
from .._types import Unchecked
from ._elements import Elements, MatrixElement
from ._tight_binding import TightBinding

MAX_SITES = 8
_EQUAL = 2e-4  # of the bands' width: a smaller difference in Δ is taken as the file's rounding
_PROBING = 4096  # points of k, which are plenty so far from the real axis


def sites_of(correlated: Unchecked, orbitals: int) -> list[list[int]]:
    """From the user's numbers, which count from 1, to indices."""
    if correlated is None:
        if orbitals > 3:
            raise ValueError(
                f"the lattice has {orbitals} orbitals, and a site has up to 3 correlated ones: "
                "name them, as correlated=[1, 2, 3], or as [[1, 2], [3, 4]] for two sites"
            )
        return [list(range(orbitals))]
    listed = list(correlated) if np.iterable(correlated) else [correlated]
    sites = [list(x) for x in listed] if all(map(np.iterable, listed)) and listed else [listed]
    name = "an orbital in correlated"
    found = [[_checks.integer(name, x, least=1, most=orbitals) - 1 for x in own] for own in sites]
    flat = [x for own in found for x in own]
    if len(set(flat)) < len(flat):
        raise ValueError("correlated names an orbital twice")
    if {len(own) for own in found} not in ({1}, {2}, {3}) or len(found) > MAX_SITES:
        raise ValueError(
            f"correlated takes up to {MAX_SITES} sites, which all have 1, all 2 or all 3 orbitals"
        )
    return found


@dataclass(frozen=True, eq=False)
class Cell:
    """`sites` lists the correlated orbitals of each site, and `kinds` which impurity stands for it.

    `alike` has, for each orbital of a site, the first that is equal to it. With Néel order, the
    two kinds are `partners` if each is the other with its spins flipped.
    """

    hoppings: TightBinding
    sites: list[list[int]]
    kinds: list[int]
    alike: list[int]
    elements: Elements
    partners: bool = False
    is_doubled: bool = False

    @cached_property
    def uncorrelated(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.hoppings.size), np.ravel(self.sites))

    @cached_property
    def patterns(self) -> np.ndarray:
        """[kind, element, row, column], over all orbitals of the cell."""
        own, size = self.elements.patterns, self.hoppings.size
        found = np.zeros((max(self.kinds) + 1, len(own), size, size), own.dtype)
        for kind, orbitals in zip(self.kinds, self.sites, strict=True):
            found[kind][np.ix_(range(len(own)), orbitals, orbitals)] = own
        return found

    @cached_property
    def norms(self) -> np.ndarray:
        return np.outer(np.bincount(self.kinds), self.elements.norms)

    def embedded(self, zeta: np.ndarray, outer: np.ndarray) -> np.ndarray:
        """From the `Arguments` to [frequency, spin, row, column]."""
        found = np.einsum("...ies,ieab->...sab", zeta + 0j, self.patterns)
        found[..., self.uncorrelated, self.uncorrelated] = outer[..., None]
        return found

    def on_sites(self, matrices: np.ndarray) -> np.ndarray:
        """From [..., spin, row, column] to [..., kind, element, spin]."""
        return np.einsum("...sab,ieba->...ies", matrices, self.patterns) / self.norms[..., None]

    @property
    def undoubled(self) -> TightBinding:
        """The lattice as it was given."""
        return self.hoppings.halved() if self.is_doubled else self.hoppings

    def shifted(self, move: Mapping[str, float], h: float) -> "Cell":
        hoppings = self.hoppings.shifted(move, h)
        return self if hoppings is self.hoppings else replace(self, hoppings=hoppings)

    @cached_property
    def width(self) -> float:
        """Twice the standard deviation of the widest correlated orbital's energy."""
        squares = (np.abs(self.hoppings.H) ** 2).sum(axis=(0, 2))
        variances = squares - np.abs(self.hoppings.on_site.diagonal()) ** 2
        return 2 * float(np.sqrt(variances[np.ravel(self.sites)].max()))

    def separate_bands(self) -> list[np.ndarray] | None:
        """For each orbital of a site, the orbitals that it hops among, if all these have its Σ.

        Its G is then the transform of their density of states.
        """
        if len(self.uncorrelated) or self.elements.between or any(self.kinds):
            return None
        band = np.zeros(self.hoppings.size, int)
        band[np.array(self.sites)] = self.alike
        if any(len(set(band[block])) > 1 for block in self.hoppings.blocks()):
            return None
        return [np.flatnonzero(band == first) for first in self.alike]

    def with_neel_order(self) -> "Cell":
        """A cell of two sites has its sublattices. One of a single site is doubled."""
        if len(self.sites) == 2:
            return replace(self, kinds=[0, 1], partners=not any(self.kinds))
        hoppings = self.hoppings
        strongest = hoppings.R[np.argmax(np.abs(hoppings.H).max(axis=(1, 2)) * ~hoppings.at_home)]
        if len(self.sites) > 2 or strongest.sum() % 2 == 0:
            raise ValueError(
                "neel needs a cell of two sites; or of one, whose strongest hopping has an odd "
                "R1 + R2 + R3, as that sum tells the sublattices apart"
            )
        sites = [self.sites[0], [x + hoppings.size for x in self.sites[0]]]
        return Cell(hoppings.doubled(), sites, [0, 1], self.alike, self.elements, True, True)


def _firsts(labels: Sequence[Hashable], values: np.ndarray, tolerance: float) -> list[int]:
    """For each item, the first that has its label and about its values."""
    found: list[int] = []
    for i, (label, own) in enumerate(zip(labels, values, strict=True)):
        same = (
            j for j in found if labels[j] == label and np.abs(values[j] - own).max() < tolerance
        )
        found.append(next(same, i))
    return found


def _refined(cell: Cell, H: np.ndarray, rng: np.random.Generator) -> Cell:
    """Give it a random Σ of the form that it has so far, and see what form Δ takes."""
    elements, tolerance = cell.elements, _EQUAL * cell.width
    Sigma = 0.3 * cell.width * rng.uniform(0.3, 1, (2, max(cell.kinds) + 1, len(elements.all), 1))
    Sigma[:, :, : elements.bands] = Sigma[:, :, cell.alike]
    z = cell.width * np.array([[0.7 + 0.4j], [-0.2 + 0.4j]])
    matrices = cell.embedded(z[..., None, None] * elements.unit - Sigma, z)
    G = np.linalg.inv(matrices - H).mean(axis=1)
    blocks = [np.ix_(range(len(z)), own, own) for own in cell.sites]
    Delta = np.array([matrices[:, 0][x] - np.linalg.inv(G[x]) for x in blocks])  # [site, z, a, b]
    between = set(elements.between)
    for a, b in combinations(range(elements.bands), 2):
        for imaginary, sign in ((False, 1), (True, -1)):
            if np.abs(Delta[..., a, b] + sign * Delta[..., b, a]).max() > 2 * tolerance:
                between |= {MatrixElement(a, b), MatrixElement(a, b, imaginary)}
    alike = _firsts(cell.alike, np.einsum("szaa->asz", Delta), tolerance)
    kinds = np.unique(_firsts(cell.kinds, Delta, tolerance), return_inverse=True)[1].tolist()
    return replace(
        cell,
        kinds=kinds,
        alike=list(range(elements.bands)) if between else alike,
        elements=Elements(elements.bands, tuple(sorted(between))),
    )


def analysed(cell: Cell, wrt: Sequence[str]) -> Cell:
    """With all the differences and elements that self-consistency will bring about.

    The couplings in `wrt` count as if they had moved, as they may break a symmetry.
    """
    rng, terms = np.random.default_rng(0), cell.hoppings.terms
    move = {k: rng.uniform(0.5, 1) / (np.abs(terms[k]).max() or 1.0) for k in wrt if k in terms}
    moved = cell.hoppings.shifted(move, 0.1 * cell.width)
    side = min(round(_PROBING ** (1 / moved.axes.sum())), 32)
    H = moved.on_mesh(moved.H, tuple(np.where(moved.axes, side, 1).tolist()))
    H = H.reshape(-1, moved.size, moved.size)
    while True:
        before, cell = cell, _refined(cell, H, rng)
        if (cell.kinds, cell.alike, cell.elements) == (before.kinds, before.alike, before.elements):
            return cell
