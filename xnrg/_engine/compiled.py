"""A model compiled to reduced blocks, and the numbers that go with a batch of points."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import groupby
from typing import Any, Literal, NamedTuple

import numpy as np

from .._arrays import Backend
from .._models.algebra import Operator, words_of
from .._models.fock import Fock
from .._models.sites import ChainMode, Channel, Site, annihilator_of, spins_of
from .._models.symmetries.generator import Generator, multiplets_of
from .._symmetry.blocks import Tensor, add_block, map_blocks, scalar_part
from .._symmetry.multiplets import Multiplets
from .._symmetry.symmetry import NEGLIGIBLE, Component, Sector, Symmetry, symmetry_of

SiteTensor = tuple[Component, dict[tuple[int, int], float]]


@dataclass(frozen=True)
class Couplings:
    """The coefficients of H, or of one of its derivatives, for each point of a batch.

    H = Σ_a local[a] h_a + Σ_nm hopping[n, m] (f†_nm f_n+1,m + h.c.) + Σ_nm onsite[n, m] n_nm,
    where m runs over channels and spins, and n over iterations: a chain that gets no site at n has
    zeros there, and its next hopping starts from its last site.

    The engine counts n_nm from 1/2; `constant` is the rest.
    """

    local: np.ndarray
    hopping: np.ndarray
    onsite: np.ndarray

    @property
    def constant(self) -> np.ndarray:
        return np.cumsum(self.onsite.sum(axis=-1), axis=-1) / 2

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.local, self.hopping, self.onsite

    def pick(self, points: np.ndarray, chains: np.ndarray) -> "Couplings":
        return Couplings(self.local[points], self.hopping[chains], self.onsite[chains])


class SiteOperator(NamedTuple):
    """A "number" belongs to the mode `of`; a "create" or a "hop" to that flavour.

    A hop is the parity times the annihilator.
    """

    kind: Literal["one", "parity", "number", "create", "hop"]
    of: int = 0


ONE, PARITY = SiteOperator("one"), SiteOperator("parity")


@dataclass(eq=False)
class ChainSite:
    """What one step adds: the next site of some channels.

    `tensors` holds the η of the paper's Eq. (13). The sign of an odd operator on the older sites
    is carried by the new site's parity, so sectors need no parity of their own.
    """

    multiplets: list[Sector]
    states: int
    modes: list[int]
    flavours: list[int]
    tensors: dict[SiteOperator, SiteTensor]
    spin_variance: float = 0.0  # of S_z, at infinite temperature
    landings: dict[Hashable, Any] = field(default_factory=dict)  # a cache for `Layout`

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"landings": {}}


def _site_tensor(space: Multiplets, tensor: Tensor) -> SiteTensor:
    ((part, blocks),) = tensor.items() or [(space.symmetry.scalar, {})]
    starts = dict(zip(space.sizes, np.cumsum([0, *space.sizes.values()]).tolist(), strict=False))
    return part, {
        (starts[bra] + i, starts[ket] + j): float(value)
        for (bra, ket), block in blocks.items()
        for (i, j), value in np.ndenumerate(block)
        if abs(value) > NEGLIGIBLE
    }


def _excess(space: Multiplets, fock: Fock, mode: ChainMode) -> Tensor:
    """The scalar part of n - 1/2."""
    annihilator = annihilator_of(*mode)
    return scalar_part(
        space.symmetry, space.reduce(fock.matrix(annihilator.dag * annihilator - 0.5))
    )


def _modes(
    sites: tuple[Site, ...], generators: tuple[Generator, ...]
) -> tuple[list[ChainMode], list[list[int]]]:
    """Every channel and spin, and their grouping into flavours."""
    modes = [(s, mode) for s in sites if isinstance(s, Channel) for mode in spins_of(s)]
    related = any(generator.joins_modes for generator in generators)
    flavours: list[list[int]] = []
    for i, (_, mode) in enumerate(modes):
        if mode == "down" and related:
            flavours[-1].append(i)
        else:
            flavours.append([i])
    return modes, flavours


@lru_cache(maxsize=256)
def _site(
    sites: tuple[Site, ...], generators: tuple[Generator, ...], own: tuple[int, ...], odd: bool
) -> ChainSite:
    """The next site of the modes `own`. Runs share it, and with it the recoupling plans."""
    if not own:
        symmetry = symmetry_of(tuple(generator.group for generator in generators))
        unit = (symmetry.scalar, {(0, 0): 1.0})
        return ChainSite([symmetry.trivial], 1, [], [], {ONE: unit, PARITY: unit})
    modes, flavours = _modes(sites, generators)
    absent = [mode for i, mode in enumerate(modes) if i not in own]
    fock = Fock({modes[i][0] for i in own}, absent)
    space = multiplets_of(generators, fock, odd)
    renewed = [i for i, flavour in enumerate(flavours) if flavour[0] in own]
    one = fock.matrix(Operator({(): 1}))
    parity = (one * (1 - 2 * fock.parity())).tocsr()
    tensors = {ONE: space.reduce(one), PARITY: space.reduce(parity)}
    for i in own:
        tensors[SiteOperator("number", i)] = _excess(space, fock, modes[i])
    for i in renewed:
        channel, mode = modes[flavours[i][0]]
        annihilator = fock.matrix(annihilator_of(channel, mode))
        tensors[SiteOperator("create", i)] = space.reduce(annihilator.T.tocsr())
        tensors[SiteOperator("hop", i)] = space.reduce(parity @ annihilator)
    return ChainSite(
        [sector for sector, size in space.sizes.items() for _ in range(size)],
        fock.size,
        list(own),
        renewed,
        {name: _site_tensor(space, tensor) for name, tensor in tensors.items()},
        len([i for i in own if modes[i][0].spinful]) / 16,
    )


class _Skeleton(NamedTuple):
    space: Multiplets
    flavours: list[list[int]]
    numbers: list[Tensor]  # n - 1/2 of each mode's first site
    ends: dict[int, Tensor]  # f† of each flavour's first site


@lru_cache(maxsize=32)
def _skeleton(sites: tuple[Site, ...], generators: tuple[Generator, ...]) -> _Skeleton:
    """What depends on no term and no number."""
    fock = Fock(sites)
    space = multiplets_of(generators, fock)
    modes, flavours = _modes(sites, generators)
    numbers = [_excess(space, fock, mode) for mode in modes]
    creators = [annihilator_of(*modes[first]).dag for first, *_ in flavours]
    ends = {i: space.reduce(fock.matrix(creator)) for i, creator in enumerate(creators)}
    return _Skeleton(space, flavours, numbers, ends)


class CompiledModel:
    """All that a run needs besides numbers.

    A flavour is a set of modes that the symmetry relates, so that one tensor stands for them all.
    `present[N, mode]` says which chains get a site at iteration N. `steps` lists (N, site): one
    step for each N, or one for each channel if they are interleaved.
    """

    def __init__(
        self,
        fock: Fock,
        generators: tuple[Generator, ...],
        terms: Sequence[Operator],
        present: np.ndarray,
        interleave: bool,
    ) -> None:
        sites = tuple(
            Channel(s.name, spinful=s.spinful) if isinstance(s, Channel) else s for s in fock.sites
        )
        self.space, self.flavours, self.numbers, self.ends = _skeleton(sites, generators)
        self.fock, self.sizes = fock, self.space.sizes
        self.symmetry: Symmetry = self.space.symmetry
        self.terms = [self.reduce(term) for term in terms]
        channels = [channel for channel, _ in _modes(sites, generators)[0]]
        alternates = any(generator.alternates for generator in generators)
        self.steps: list[tuple[int, ChainSite]] = [(0, _site(sites, generators, (), False))]
        for N in range(1, len(present)):
            modes = np.flatnonzero(present[N]).tolist()
            groups = [tuple(modes)]
            if interleave and modes:
                groups = [tuple(group) for _, group in groupby(modes, channels.__getitem__)]
            # Sites wait an even number of iterations, so N tells odd ones from even ones.
            odd = alternates and N % 2 == 1
            self.steps += [(N, _site(sites, generators, group, odd)) for group in groups]

    def __getstate__(self) -> dict[str, Any]:
        """Other processes get numbers only: a bath may be a function that cannot travel."""
        return {key: value for key, value in self.__dict__.items() if key not in ("fock", "space")}

    def reduce(self, operator: Operator) -> Tensor:
        return self.space.reduce(self.fock.matrix(operator)) if words_of(operator) else {}

    def local(self, couplings: Couplings) -> Tensor:
        """The part of H, or of a derivative of it, on the impurity and the first sites."""
        numbers = combine(self.numbers, couplings.onsite[:, 0])
        return combine(self.terms, couplings.local, numbers)


def combine(tensors: Sequence[Tensor], values: np.ndarray, total: Tensor | None = None) -> Tensor:
    """Σ_a values[:, a] tensors[a], added to `total`, with a batch axis."""
    total = {} if total is None else total
    for tensor, column in zip(tensors, values.T, strict=True):
        for part, blocks in tensor.items() if column.any() else ():
            for pair, block in blocks.items():
                add_block(total, part, pair, column[:, None, None] * block)
    return total


def upload(backend: Backend, tensor: Tensor) -> Tensor:
    return map_blocks(lambda _, __, block: backend.upload(block), tensor)
