"""The one kind of chain that a run takes: its hoppings and on-site terms are blocks over modes.

The chain of a band, for one spin, is the case of 1 × 1 blocks.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class Origin:
    """The mesh that a chain came from; `missing` and `folded` are those of its `Poles`."""

    Lambda: float
    z: float
    missing: int
    folded: bool


class Bilinear(NamedTuple):
    """a† b, or a† b† if `pair`, for the modes `left` and `right`; times i if `imaginary`; + h.c.

    In a link, a belongs to the older site.
    """

    left: int
    right: int
    pair: bool
    imaginary: bool

    @property
    def phase(self) -> complex:
        return 1j if self.imaginary else 1.0


@dataclass
class Bilinears:
    """Σ_ab `normal`[n, a, b] a† b + `pair`[n, a, b] a† b†, for each site or link n."""

    normal: np.ndarray
    pair: np.ndarray

    @classmethod
    def without_pairs(cls, normal: np.ndarray) -> "Bilinears":
        return cls(normal, np.zeros(normal.shape))

    def slope(self, below: "Bilinears", distance: float) -> "Bilinears":
        """A difference quotient, on the sites that both have."""
        both = slice(min(len(self.normal), len(below.normal)))
        normal, pair = self.normal[both] - below.normal[both], self.pair[both] - below.pair[both]
        return Bilinears(normal / distance, pair / distance)

    def nambu(self) -> np.ndarray:
        """As matrices between all annihilators, followed by all creators."""
        return np.block([[self.normal, self.pair], [-self.pair.conj(), -self.normal.conj()]])

    def coefficients(self, on_site: bool) -> dict[Bilinear, np.ndarray]:
        """Those that are not zero throughout, apart from the real diagonal of `normal`."""
        found = {}
        for (a, b), pair in itertools.product(np.ndindex(self.pair.shape[1:]), (False, True)):
            values = (self.pair if pair else self.normal)[:, a, b]
            for imaginary, part in ((False, values.real), (True, values.imag)):
                plain = a == b and not pair and not imaginary
                if part.any() and not plain and (a < b or not on_site):
                    found[Bilinear(a, b, pair, imaginary)] = part
        return found


@dataclass
class Ladder:
    """H = Σ_n (`links` + h.c.) + Σ_n `sites`, in which the pairs count half and have an h.c.

    Its hoppings should fall off like the ω_N of `D`. `factor` multiplies V² or J. A chain that was
    typed in has no `origin`.
    """

    links: Bilinears
    sites: Bilinears
    D: float
    origin: Origin | None = None
    factor: float = 1.0

    @cached_property
    def hoppings(self) -> np.ndarray:
        """The norm of each link."""
        return np.linalg.norm(self.links.nambu(), 2, axis=(1, 2))

    @cached_property
    def sizes(self) -> np.ndarray:
        """The energy that each site from 1 on brings. A gap on the sites is none."""
        return np.maximum(self.hoppings, np.linalg.norm(self.sites.normal[1:], 2, axis=(1, 2)))

    def for_both_spins(self) -> "Ladder":
        return replace(self, links=for_both_spins(self.links), sites=for_both_spins(self.sites))


SINGLET = np.array([[0.0, 1.0], [-1.0, 0.0]])


def for_both_spins(terms: Bilinears) -> Bilinears:
    """From matrices over channels: the same for each spin, and pairs that are singlets."""
    return Bilinears(np.kron(terms.normal, np.eye(2)), np.kron(terms.pair, SINGLET))


def without_rounding(matrices: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Parts that are rounding, against each matrix's size, would hide a symmetry."""
    floor = 1e-11 * sizes[:, None, None]
    real, imag = (np.where(np.abs(x) > floor, x, 0.0) for x in (matrices.real, matrices.imag))
    return real + 1j * imag if imag.any() else real
