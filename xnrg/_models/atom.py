"""What a model without leads is like: its symmetries, and its part for single particles."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise, product

import numpy as np

from .algebra import Factor, Operator, Site, largest_coefficient, on_sites, words_of
from .fock import Fock, norm
from .motion import commutator
from .sites import Boson, Orbital, Spin, total_sz

_OTHER = {"up": "down", "down": "up"}
_ROUNDING = 1e-12
_MOST_SIGNS = 6  # sites whose signs are tried, in the search for a symmetry of particles and holes


def _of(factor: Factor) -> Operator:
    return Operator({(factor,): 1})


def _substituted(operator: Operator, image: Callable[[Factor], Operator]) -> Operator:
    each = (
        math.prod(map(image, word), start=Operator() + x) for word, x in words_of(operator).items()
    )
    return sum(each, Operator())


def flipped(operator: Operator) -> Operator:
    """With all spins turned by π about y."""

    def image(factor: Factor) -> Operator:
        if isinstance(factor.site, Spin):
            return -_of(factor.adjoint())
        if factor.mode in _OTHER:
            return _of(factor._replace(mode=_OTHER[factor.mode])) * (
                1 if factor.mode == "up" else -1
            )
        return _of(factor)

    return _substituted(operator, image)


def for_holes(operator: Operator, negated: set[Site]) -> Operator:
    """With c†↓ for c↑ and -c†↑ for c↓, which keeps the spins. Some sites change sign too."""

    def image(factor: Factor) -> Operator:
        sign = -1 if factor.site in negated else 1
        if factor.mode in _OTHER:
            turned = factor.adjoint()._replace(mode=_OTHER[factor.mode])
            return _of(turned) * (sign if factor.mode == "up" else -sign)
        return _of(factor) * sign

    return _substituted(operator, image)


def one_particle_part(operator: Operator, orbitals: Sequence[Orbital]) -> np.ndarray:
    """[spin, a, b]: the coefficients of c†_aσ c_bσ, in normal order."""
    found, words = np.zeros((2, len(orbitals), len(orbitals)), complex), words_of(operator)
    for s, a, b in np.ndindex(found.shape):
        spin = ("up", "down")[s]
        word = Factor(orbitals[a], spin, True), Factor(orbitals[b], spin, False)
        found[s, a, b] = words.get(word, 0.0)
    return found


def mixing_pairs(
    operators: Sequence[Operator], orbitals: Sequence[Orbital]
) -> list[tuple[int, int]]:
    """Those that may have a G_ab, as no symmetry of the orbitals' signs parts them."""
    spanned: set[frozenset[Site]] = {frozenset()}
    for word in {word for operator in operators for word in words_of(operator)}:
        sites = [factor.site for factor in word if isinstance(factor.site, Orbital)]
        odd = frozenset(site for site in sites if sites.count(site) % 2)
        spanned |= {odd ^ x for x in spanned}
    pairs = np.transpose(np.triu_indices(len(orbitals), 1)).tolist()
    return [(a, b) for a, b in pairs if frozenset((orbitals[a], orbitals[b])) in spanned]


def mixes_in_all_ways(operator: Operator, orbitals: Sequence[Orbital]) -> bool:
    """Whether it has the SU(N) of these orbitals."""
    for a, b in pairwise(orbitals):
        move = sum((a._mode(spin).dag * b._mode(spin) for spin in a._modes), Operator())
        if largest_coefficient(commutator(operator, move)) > _ROUNDING * largest_coefficient(
            operator
        ):
            return False
    return True


def is_complex(operator: Operator) -> bool:
    return any(value.imag for value in words_of(operator).values())


class Atom:
    """The space of some sites. `hopping` are those of its orbitals that a lattice joins."""

    def __init__(self, sites: Sequence[Site], hopping: Sequence[Orbital]) -> None:
        self.fock, self.hopping = Fock(sites), hopping
        self.orbitals = [site for site in sites if isinstance(site, Orbital)]
        self.N, self.Sz = sum((d.n for d in self.orbitals), Operator()), total_sz(sites)

    def same(self, a: Operator, b: Operator) -> bool:
        return norm(self.fock.matrix(a - b)) <= _ROUNDING * norm(self.fock.matrix(a))

    def conserves(self, operator: Operator, charge: Operator) -> bool:
        return self.same(operator * charge, charge * operator)

    def alike(self, operator: Operator) -> list[int]:
        """For each hopping orbital, the first that the operator does not tell from it."""

        def swap(c: Orbital, d: Orbital) -> bool:
            return self.same(operator, on_sites(operator, {c.name: d, d.name: c}))

        return [[swap(c, d) for c in self.hopping].index(True) for d in self.hopping]

    def mirror_slope(self, operator: Operator, negated: set[Site]) -> float | None:
        """The μ for which the operator less μN is the same for holes, if there is one."""
        difference = self.fock.matrix(operator - for_holes(operator, negated)).diagonal().real
        excess = self.fock.matrix(self.N).diagonal().real - len(self.orbitals)
        slope = float(difference @ excess / (2 * excess @ excess))
        balanced = operator - slope * self.N
        miss = norm(self.fock.matrix(balanced - for_holes(balanced, negated)))
        return slope if miss <= _ROUNDING * norm(self.fock.matrix(operator)) else None

    def mirror_signs(self, H: Operator) -> set[Site] | None:
        """The sites to negate, so that H has a `mirror_slope`."""
        free = [
            x for x in self.fock.sites if isinstance(x, Boson | Orbital) and x not in self.hopping
        ]
        for signs in product((False, True), repeat=min(len(free), _MOST_SIGNS)):
            negated: set[Site] = {site for site, sign in zip(free, signs, strict=False) if sign}
            if self.mirror_slope(H, negated) is not None:
                return negated
        return None

    @cached_property
    def _charges(self) -> np.ndarray:
        return np.rint(self.fock.matrix(self.N).diagonal().real)

    def lowest_levels(self, H: Operator) -> np.ndarray:
        """With one electron less than half filling, at half filling, and with one more."""
        matrix, half = self.fock.matrix(H), len(self.orbitals)
        sectors = [np.flatnonzero(self._charges == half + extra) for extra in (-1, 0, 1)]
        return np.array([np.linalg.eigvalsh(matrix[x][:, x].toarray())[0] for x in sectors])

    def reach(self, H: Operator) -> float:
        """A bound on the energy that it takes to add or remove an electron, about."""
        changes = (self.fock.matrix(commutator(d.up, H)) for d in self.orbitals)
        return float(max(abs(x).sum(axis=1).max() for x in changes))
