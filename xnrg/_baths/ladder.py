"""A chain whose hoppings and on-site terms are matrices over its modes."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .chain import Chain, Origin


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
    """H = Σ_n (`links` + h.c.) + Σ_n `sites`, in which the pairs count half and have an h.c."""

    links: Bilinears
    sites: Bilinears

    def envelope(self, D: float, origin: Origin | None) -> Chain:
        """A plain chain of the same energy scales. A gap on the sites is none of those."""
        hoppings = np.linalg.norm(self.links.nambu(), 2, axis=(1, 2))
        return Chain(hoppings, np.linalg.norm(self.sites.normal, 2, axis=(1, 2)), D)._from(origin)


SINGLET = np.array([[0.0, 1.0], [-1.0, 0.0]])


def for_both_spins(terms: Bilinears) -> Bilinears:
    """From matrices over channels: the same for each spin, and pairs that are singlets."""
    return Bilinears(np.kron(terms.normal, np.eye(2)), np.kron(terms.pair, SINGLET))


def without_rounding(matrices: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Parts that are rounding, against each matrix's size, would hide a symmetry."""
    floor = 1e-11 * sizes[:, None, None]
    real, imag = (np.where(np.abs(x) > floor, x, 0.0) for x in (matrices.real, matrices.imag))
    return real + 1j * imag if imag.any() else real
