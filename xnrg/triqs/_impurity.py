"""The model that a solver's operators and Δ stand for, and what `green` is asked of it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from .. import _checks
from .._baths.matrix_table import MatrixHybridization
from .._models.algebra import Operator, on_sites, words_of
from .._models.atom import mixes_in_all_ways
from .._models.model import Model, with_any_labels
from .._models.motion import commutator
from .._models.sites import Channel, Orbital
from .._models.terms import hybridize
from .._types import Keywords, Unchecked
from ..dmft._defaults import solver_defaults
from ..dmft._free_band import narrow_width
from ._hybridization import Input, Scalar, baths_of, table_of, without_rounding
from ._layout import BlockLayout
from ._matrices import is_diagonal
from ._operators import bilinear, converted, hamiltonian, is_small, levels_of

# Without S_z the blocks are several times as large, and mostly complex.
_KEEP_WITHOUT_SZ, _ITS_LAMBDA = 600, 4.0
_OWN = "h_int", "h_loc0", "mu"  # the couplings that every model has


def _named(what: str, given: Unchecked) -> dict[str, Unchecked]:
    if not isinstance(given or {}, Mapping):
        raise TypeError(f"{what} must be a dict from names to operators of TRIQS")
    return dict(given or {})


def with_symmetric_spins(
    layout: BlockLayout, h_int: Unchecked, h_loc0: Unchecked, Delta: Input
) -> BlockLayout:
    """The first choice of the spins that keeps all of the spin, or else S_z."""
    if len(choices := list(layout.alternatives())) == 1:
        return layout
    weights = {name: np.abs(x).mean(axis=0) for name, x in Delta.Gamma.items()}
    keeping_sz = []
    for own in choices:
        terms = [
            hamiltonian("h_int", h_int, own),
            *(bilinear(x, own) for x in (levels_of(h_loc0, own), own.joined(weights))),
        ]
        Sz, Sp = (sum((getattr(d, x) for d in own.orbitals), Operator()) for x in ("Sz", "Sp"))
        if all(is_small(commutator(x, Sz), x) for x in terms):
            if all(is_small(commutator(x, Sp), x) for x in terms):
                return own
            keeping_sz.append(own)
    return [*keeping_sz, layout][0]


@dataclass(frozen=True, eq=False)
class Problem:
    """`levels` is the matrix of h_loc0, with the constant of Δ. `sources` are those of `wrt`."""

    layout: BlockLayout
    h_int: Operator
    levels: np.ndarray
    sources: dict[str, Operator]
    observed: dict[str, Operator]
    baths: list[Scalar | None] | MatrixHybridization
    T: float

    @classmethod
    def of(
        cls,
        layout: BlockLayout,
        h_int: Unchecked,
        h_loc0: Unchecked,
        Delta: Input,
        T: float,
        wrt: Unchecked,
        observe: Unchecked,
    ) -> "Problem":
        layout = with_symmetric_spins(layout, h_int, h_loc0, Delta)
        sources = _named("wrt", wrt) if isinstance(wrt, Mapping) else {}
        observed = _named("observe", observe)
        for name in {*sources, *observed}.intersection(_OWN):
            raise ValueError(f"{name} names a term of the model: choose another name")
        interaction = hamiltonian("h_int", h_int, layout)
        return cls(
            layout,
            interaction,
            without_rounding(levels_of(h_loc0, layout) + layout.joined(Delta.offset)),
            {k: hamiltonian(f"wrt[{k!r}]", x, layout) for k, x in sources.items()},
            {k: converted(f"observe[{k!r}]", x, layout) for k, x in observed.items()},
            baths_of(*table_of(Delta, layout, T), layout.spins),
            T,
        )

    @cached_property
    def _terms(self) -> list[Operator]:
        return [self.h_int, bilinear(self.levels, self.layout), *self.sources.values()]

    @cached_property
    def is_matrix(self) -> bool:
        """Whether G may have elements off the diagonal, or an orbital has no bath of its own.

        It has none between two modes that a symmetry of the modes' signs tells apart.
        """
        if not isinstance(self.baths, list) or None in self.baths or not is_diagonal(self.levels):
            return True
        bits = {mode: 1 << i for i, mode in enumerate(self.layout.modes)}
        spanned = {0}
        for word in {word for term in self._terms for word in words_of(term)}:
            odd = 0
            for factor in word:
                odd ^= bits[factor._replace(raises=False)]
            spanned |= {odd ^ x for x in spanned}
        return any(a | b in spanned for a, b in combinations(bits.values(), 2))

    @property
    def _keeps_sz(self) -> bool:
        if self.layout.spins == 1:
            return True
        bath = self.baths
        if not isinstance(bath, list) and bath.indices == "spin" and bath.Gamma[:, ::2, 1::2].any():
            return False
        Sz = sum((d.Sz for d in self.layout.orbitals), Operator())
        return all(is_small(commutator(x, Sz), x) for x in self._terms)

    def stand_ins(self, moving_bath: bool) -> list[int]:
        """For each orbital, the first that is equal to it. Only the Σ of those is computed."""
        orbitals, baths = self.layout.orbitals, self.baths
        if self.is_matrix or moving_bath or not isinstance(baths, list):
            return list(range(len(orbitals)))

        def equal(a: int, b: int) -> bool:
            swap: dict[str, Orbital] = {
                orbitals[a].name: orbitals[b],
                orbitals[b].name: orbitals[a],
            }
            # The product puts the factors back in order.
            return baths[a] is baths[b] and all(
                is_small(x - on_sites(x, swap) * 1, x) for x in self._terms
            )

        count = range(len(orbitals))
        return [next(a for a in count if a == b or equal(a, b)) for b in count]

    def _occupations(self) -> dict[str, Operator]:
        pairs = zip(self.layout.indices, self.layout.modes, strict=True)
        return {f"n{tuple(i)}": Operator({(x.adjoint(), x): 1}) for i, x in pairs}

    def model(self) -> Model:
        orbitals = self.layout.orbitals
        terms: Keywords = {"h_int": (1.0, self.h_int), "h_loc0": (1.0, self._terms[1])}
        terms |= {"mu": (0.0, -sum((d.n for d in orbitals), Operator()))}
        terms |= {name: (0.0, x) for name, x in self.sources.items()}
        if isinstance(self.baths, MatrixHybridization):
            leads = hybridize(orbitals, self.baths)
        else:
            leads = {}
            for d, bath in zip(orbitals, self.baths, strict=True):
                if bath is not None:
                    channel = Channel(f"f{d.name[1:]}", bath, spinful=d.spinful)
                    leads |= hybridize(d, channel, suffix=d.name[1:])
        for name in (leads.keys() | self.observed.keys()) & self.sources.keys():
            raise ValueError(f"{name} in wrt names a hopping or an observable: choose another name")
        return with_any_labels(
            Model(terms | leads, observables=self._occupations() | self.observed)
        )

    @property
    def bands(self) -> int:
        """How many channels with spin the bath amounts to."""
        if isinstance(self.baths, list):
            coupled = len([x for x in self.baths if x is not None])
            return math.ceil(coupled * self.layout.spins / 2)
        return math.ceil(self.baths.channels * self.layout.spins / 2)

    def arguments(self, stand_ins: list[int], correlators: Unchecked, given: Keywords) -> Keywords:
        """Those of `green`, but for the frequencies."""
        names = [self.layout.orbitals[i].name for i in sorted(set(stand_ins))]
        found: Keywords = {"T": self.T, "self_energy": "anchored", "correlators": correlators or []}
        found["observe"] = ["h_int", *self._occupations(), *self.observed]
        if self.is_matrix:
            found |= {"orbital": False, "matrix": True}
        else:
            found["orbital"] = names if len(stand_ins) > 1 else names[0]
        if isinstance(correlators, Mapping):
            found["correlators"] = {k: self._pair(k, x) for k, x in correlators.items()}
        if given.get("accuracy") is not None:
            return found | given
        bands, equal = min(self.bands, 3), len(names) == 1
        orbitals = self.layout.orbitals
        unitary = len(orbitals) == 3 and all(mixes_in_all_ways(x, orbitals) for x in self._terms)
        defaults = solver_defaults(
            bands, self.T, matrix=self.is_matrix, equal=equal, unitary=unitary
        )
        if not self._keeps_sz:
            defaults |= {"keep": _KEEP_WITHOUT_SZ, "Lambda": max(defaults["Lambda"], _ITS_LAMBDA)}
        if given.get("N") is not None:
            del defaults["T_min"]
        found = defaults | found | given
        Lambda = _checks.between("Lambda", found["Lambda"], 1, math.inf)
        return {"broadening": narrow_width(Lambda, found["z"])} | found

    def moves_a_bath(self, wrt: Unchecked) -> bool:
        return not set(_checks.names("wrt", wrt)) <= {*_OWN, *self.sources}

    def _pair(self, name: str, pair: Unchecked) -> list[Operator] | None:
        if pair is not None and not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise TypeError(f"correlator {name} must be a pair (A, B) of operators of TRIQS")
        return pair and [converted(f"correlator {name}", x, self.layout) for x in pair]
