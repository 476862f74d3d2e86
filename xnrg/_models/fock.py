"""The Hilbert space of a few sites, and operators as sparse matrices on it."""

import math
from collections.abc import Collection, Iterable

import numpy as np

from .._symmetry.groups import Sparse
from .algebra import Operator, Site
from .sites import Boson, Fermion, Moment

MAX_STATES = 16384


class Fock:
    """Basis states are tuples of digits: occupations, or m + S for a spin.

    The fermion modes in `absent` are left out of the space.
    """

    def __init__(self, sites: Iterable[Site], absent: Collection[tuple[Site, str]] = ()) -> None:
        self.sites = tuple(sorted(sites, key=lambda site: site.name))
        sizes: dict[tuple[Site, str], int] = {}
        for site in self.sites:
            if isinstance(site, Fermion):
                sizes |= {(site, mode): 1 if (site, mode) in absent else 2 for mode in site._modes}
            elif isinstance(site, Moment):
                sizes[site, ""] = round(2 * site.size + 1)
            elif isinstance(site, Boson):
                sizes[site, ""] = site.levels
        self.size = math.prod(sizes.values())
        if self.size > MAX_STATES:
            raise ValueError(
                f"the impurity and the first site of each channel have {self.size} states; "
                f"the limit is {MAX_STATES}"
            )
        self._slots = {key: i for i, key in enumerate(sizes)}
        self._shape = tuple(sizes.values())
        self._digits = np.indices(self._shape).reshape(len(sizes), self.size)
        self._fermions = np.array([1 if site._fermionic else 0 for site, _ in sizes], int)

    def capacity(self, site: Fermion) -> int:
        """How many fermions the site can hold."""
        return sum(self._shape[self._slots[site, mode]] - 1 for mode in site._modes)

    def digits(self, site: Site, mode: str = "") -> np.ndarray:
        """That of one site, in each state."""
        return self._digits[self._slots[site, mode]]

    def stride(self, site: Site, mode: str = "") -> int:
        """How far the index of a state moves as this digit rises by 1."""
        return math.prod(self._shape[self._slots[site, mode] + 1 :])

    def parity(self) -> np.ndarray:
        """The number of fermions in each state, modulo 2."""
        return self._fermions @ self._digits % 2

    def matrix(self, operator: Operator) -> Sparse:
        from scipy import sparse

        rows, columns = [np.empty(0, int)], [np.empty(0, int)]
        entries: list[np.ndarray] = [np.empty(0)]
        for word, value in operator._words.items():
            digits, amplitude = self._digits.copy(), np.ones(self.size)
            for site, mode, raises in reversed(word):
                slot = self._slots[site, "" if mode == "z" else mode]
                if mode == "z" and isinstance(site, Moment):
                    amplitude *= digits[slot] - site.size
                    continue
                upper, size = digits[slot] + 1 if raises else digits[slot], self._shape[slot]
                amplitude *= np.sqrt(
                    upper * (size - upper)
                    if isinstance(site, Moment)
                    else np.where(upper < size, upper, 0)
                )
                if site._fermionic:
                    amplitude *= 1 - 2 * (self._fermions[:slot] @ digits[:slot] % 2)
                digits[slot] = np.minimum(upper, size - 1) if raises else np.maximum(upper - 1, 0)
            alive = np.flatnonzero(amplitude)
            rows.append(np.ravel_multi_index(tuple(digits[:, alive]), self._shape))
            columns.append(alive)
            entries.append(amplitude[alive] * (value if value.imag else value.real))
        places = np.concatenate(rows) * self.size + np.concatenate(columns)
        order = places.argsort(kind="stable")
        places, values = places[order], np.concatenate(entries)[order]
        starts = places.searchsorted(self.size * np.arange(self.size + 1))
        found = sparse.csr_array((values, places % self.size, starts), shape=2 * (self.size,))
        found.sum_duplicates()
        return found


def norm(matrix: Sparse) -> float:
    """The size of the largest entry."""
    return float(np.abs(matrix.data).max(initial=0.0))
