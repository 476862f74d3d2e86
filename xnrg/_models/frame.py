"""The combinations of equal sites in which a symmetry between them is diagonal."""

import math
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from .._symmetry.groups import Sparse
from .algebra import Site
from .fock import Fock, norm
from .sites import Fermion

Combination: TypeAlias = Literal["plain", "even", "circular"]
COMBINATIONS = get_args(Combination)

_ROOT = math.sqrt(0.5)


class Multiplet(NamedTuple):
    """Sites that a symmetry mixes, by name, and the combinations that take their places.

    Those are the sites themselves; or the even and the odd one of two; or, of real orbitals (x, y)
    or (x, z, y), the states of falling m.
    """

    names: tuple[str, ...]
    combination: Combination

    def matrix(self) -> np.ndarray:
        """Column m holds the creator that takes the place of site m."""
        if self.combination == "plain":
            return np.eye(len(self.names))
        if self.combination == "even":
            return _ROOT * np.array([[1, 1], [1, -1]])
        whole = np.array([[-_ROOT, 0, _ROOT], [0, 1, 0], [-1j * _ROOT, 0, -1j * _ROOT]])
        return whole if len(self.names) == 3 else whole[::2, ::2]

    def sites(self, fock: Fock) -> dict[int, Site]:
        """Those that `fock` has, by their place."""
        return {self.names.index(x.name): x for x in fock.sites if x.name in self.names}


def _of_fermions(fock: Fock, multiplets: list[Multiplet]) -> Sparse:
    """Fill the vacuum with the new modes, in the order in which `Fock` fills it with the old."""
    from scipy import sparse

    fermions = [site for site in fock.sites if isinstance(site, Fermion)]
    weights = {site: {site: 1.0} for site in fermions}
    for multiplet in multiplets:
        sites = {i: x for i, x in multiplet.sites(fock).items() if isinstance(x, Fermion)}
        for m, site in sites.items():
            weights[site] = {x: multiplet.matrix()[a, m] for a, x in sites.items()}
    modes = [(site, mode) for site in fermions for mode in site._modes]
    lower = {(site, mode): fock.matrix(site._mode(mode)) for site, mode in modes}
    empty = ~np.any([fock.digits(*mode) for mode in modes], axis=0)
    change = sparse.diags_array(empty.astype(float), format="csr")
    for site, mode in reversed(modes):
        creators = [weight * lower[x, mode].T for x, weight in weights[site].items() if weight]
        change = change + sum(creators[1:], creators[0]) @ change @ lower[site, mode]
    return change.tocsr()


def _of_pair(fock: Fock, a: Site, b: Site) -> Sparse:
    """For two spins or bosons: the state (i, j) becomes even if i ≤ j, and else odd."""
    from scipy import sparse

    states, excess = np.arange(fock.size), fock.digits(a) - fock.digits(b)
    swapped = states + excess * (fock.stride(b) - fock.stride(a))
    other = np.where(excess == 0, 0.5, _ROOT)
    entries = np.concatenate([np.where(excess > 0, -other, other), other])
    where = np.concatenate([states, swapped]), np.concatenate([states, states])
    return sparse.csr_array((entries, where), shape=(fock.size, fock.size))


def _cleaned(matrix: Sparse) -> Sparse:
    """Without the rounding that a change of basis leaves, and real if it can be."""
    floor, data = 1e-14 * norm(matrix), matrix.data
    real, imaginary = (np.where(np.abs(x) > floor, x, 0.0) for x in (data.real, data.imag))
    entries = real + 1j * imaginary if imaginary.any() else real
    found = type(matrix)((entries, matrix.indices, matrix.indptr), shape=matrix.shape)
    found.eliminate_zeros()
    return found


class Frame:
    """The states of `fock`, read as those of the combinations.

    A site of an interleaved step holds one combination alone, and has nothing to change.
    """

    def __init__(self, fock: Fock, multiplets: tuple[Multiplet, ...]) -> None:
        self.fock, self._change = fock, None
        mixed = [
            x for x in multiplets if x.combination != "plain" and len(x.sites(fock)) == len(x.names)
        ]
        if mixed:
            change = _of_fermions(fock, mixed)
            for sites in [multiplet.sites(fock) for multiplet in mixed]:
                if not isinstance(sites[0], Fermion):
                    change = change @ _of_pair(fock, sites[0], sites[1])
            self._change = change

    def into(self, matrix: Sparse) -> Sparse:
        """From the states of the model's own sites."""
        if self._change is None:
            return matrix
        return _cleaned((self._change.conj().T @ matrix @ self._change).tocsr())

    def out_of(self, matrix: Sparse) -> Sparse:
        if self._change is None:
            return matrix
        return _cleaned((self._change @ matrix @ self._change.conj().T).tocsr())
