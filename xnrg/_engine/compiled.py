"""A model compiled to reduced blocks, and the numbers that go with a batch of points."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Backend
from .._models.algebra import Operator, Site, words_of
from .._models.fock import Fock
from .._models.frame import Frame
from .._models.sites import Channel, annihilator_of
from .._models.symmetries.generator import Generator, frame_of, multiplets_of
from .._symmetry.blocks import Tensor, add_block
from .._symmetry.matrix import BlockMatrix, DeviceTensor
from .._symmetry.multiplets import Multiplets
from .._symmetry.states import States, sectors_of
from .._symmetry.symmetry import Sector, Symmetry
from .site import ChainSite, CrossTerms, chain_site, excess, modes_and_flavours, on_one_site


@dataclass(frozen=True)
class Couplings:
    """The coefficients of H, or of one of its derivatives, for each point of a batch.

    H = Σ_a local[a] h_a + Σ_nm hopping[n, m] (f†_nm f_n+1,m + h.c.) + Σ_nm onsite[n, m] n_nm,
    where m runs over channels and spins, and n over iterations: a chain that gets no site at n has
    zeros there, and its next hopping starts from its last site.

    The engine counts n_nm from 1/2. Further columns of both arrays go with the `CrossTerms`.
    """

    local: np.ndarray
    hopping: np.ndarray
    onsite: np.ndarray

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.local, self.hopping, self.onsite

    def pick(self, points: np.ndarray, chains: np.ndarray) -> "Couplings":
        return Couplings(self.local[points], self.hopping[chains], self.onsite[chains])

    def zeros(self) -> "Couplings":
        return Couplings(*map(np.zeros_like, self.arrays()))

    def moved(self, direction: "Couplings", step: float) -> "Couplings":
        both = zip(self.arrays(), direction.arrays(), strict=True)
        return Couplings(*(x + step * dx for x, dx in both))

    def along(self, directions: Sequence["Couplings"]) -> np.ndarray:
        """[batch, direction]: the derivatives of a result whose gradient these arrays hold."""

        def flat(couplings: Couplings) -> np.ndarray:
            return np.hstack([x.reshape(len(x), -1) for x in couplings.arrays()])

        return np.vecdot([flat(direction) for direction in directions], flat(self)).T


class _Skeleton(NamedTuple):
    frame: Frame
    space: Multiplets
    flavours: list[list[int]]
    numbers: list[Tensor]  # n - 1/2 of each mode's first site
    ends: dict[int, Tensor]  # f† of each flavour's first site


@lru_cache(maxsize=32)
def _skeleton(sites: tuple[Site, ...], generators: tuple[Generator, ...]) -> _Skeleton:
    """What depends on no term and no number."""
    fock = Fock(sites)
    frame = frame_of(generators, fock)
    space = multiplets_of(generators, frame)
    modes, flavours = modes_and_flavours(sites, generators)
    numbers = [excess(space, fock, mode) for mode in modes]
    creators = [annihilator_of(*modes[first]).dag for first, *_ in flavours]
    ends = {i: space.reduce(fock.matrix(creator)) for i, creator in enumerate(creators)}
    return _Skeleton(frame, space, flavours, numbers, ends)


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
        present: np.ndarray,
        interleave: bool,
        cross: CrossTerms,
    ) -> None:
        sites = tuple(
            Channel(s.name, spinful=s.spinful) if isinstance(s, Channel) else s for s in fock.sites
        )
        skeleton = _skeleton(sites, generators)
        self.frame, self.space, self.flavours, self.numbers, self.ends = skeleton
        self.fock, self.sizes = fock, self.space.sizes
        self.symmetry: Symmetry = self.space.symmetry
        self.terms: list[Tensor] = []  # for each local coupling, the components that will be read
        named = modes_and_flavours(sites, generators)[0]
        self.cross, self.modes = cross, len(named)
        self.numbers = self.numbers + [
            self.space.scalar(Fock(sites).matrix(term.phase * on_one_site(term, named)))
            for term in cross.sites
        ]
        # Modes that are added together share their first.
        first = [min(i for i, x in enumerate(named) if x[0] == channel) for channel, _ in named]
        for bundle in cross.bundles:
            first = [min(bundle) if i in bundle else x for i, x in enumerate(first)]
        alternates = any(generator.alternates for generator in generators)
        self.steps: list[tuple[int, ChainSite]] = [
            (0, chain_site(sites, generators, (), False, CrossTerms()))
        ]
        for N in range(1, len(present)):
            modes = np.flatnonzero(present[N]).tolist()
            groups = [tuple(modes)]
            if interleave and modes:
                groups = [
                    tuple(i for i in modes if first[i] == x)
                    for x in sorted({first[i] for i in modes})
                ]
            # Sites wait an even number of iterations, so N tells odd ones from even ones.
            odd = alternates and N % 2 == 1
            self.steps += [
                (N, chain_site(sites, generators, group, odd, cross)) for group in groups
            ]

    def __getstate__(self) -> dict[str, Any]:
        """Other processes get numbers only: a bath may be a function that cannot travel."""
        return {
            key: value
            for key, value in self.__dict__.items()
            if key not in ("fock", "frame", "space")
        }

    def local_states(self) -> States:
        """Those of the impurity and the first sites."""
        sectors = sectors_of(self.symmetry, tuple(sorted(self.sizes)))
        return States.whole(sectors, np.array([self.sizes[label] for label in sectors.labels]))

    def reduce(self, operator: Operator, ranks: Collection[Sector] | None = None) -> Tensor:
        """Its components of some `ranks`, or all."""
        if not words_of(operator):
            return {}
        matrix = self.frame.into(self.fock.matrix(operator))
        if ranks is not None and not any(map(any, ranks)):
            return self.space.scalar(matrix)
        return self.space.reduce(matrix, ranks)

    def scalar_part(self, operator: Operator) -> Tensor:
        """No other has an average, or is left in a symmetric H."""
        return self.reduce(operator, [self.symmetry.trivial])

    def is_complex(self, operator: Operator) -> bool:
        return np.iscomplexobj(self.frame.into(self.fock.matrix(operator)))

    def constant(self, couplings: Couplings) -> np.ndarray:
        """[batch, N]: what H has beyond the engine's, which counts each n from 1/2."""
        return np.cumsum(couplings.onsite[..., : self.modes].sum(axis=-1), axis=-1) / 2

    def changes_chain(self, direction: Couplings | None) -> bool:
        if direction is None:
            return False
        uniform = direction.local[:, [column for column, _ in self.cross.uniform]]
        return bool(direction.hopping.any() or direction.onsite.any() or uniform.any())

    def gaps(self, couplings: Couplings, N: int, modes: list[int] | None = None) -> np.ndarray:
        """[batch, mode]: the quasiparticle energies that the pairs on a lone site N would give.

        It has these `modes`, or all.
        """
        pairs = np.zeros((len(couplings.local), self.modes, self.modes), complex)
        terms = [(x, couplings.onsite[:, N, c]) for c, x in enumerate(self.cross.sites, self.modes)]
        for term, values in terms + [(x, couplings.local[:, c]) for c, x in self.cross.uniform]:
            if term.pair and (modes is None or term.left in modes):
                pairs[:, term.left, term.right] += term.phase * values
        if not pairs.any():
            return np.zeros(pairs.shape[:2])
        return np.linalg.svd(pairs - pairs.mT, compute_uv=False)

    def edge(self, couplings: Couplings, last_scale: np.ndarray) -> np.ndarray:
        """Where the continuum begins: the smallest gap, or 0 if the chain ends above that."""
        smallest = self.gaps(couplings, -1).min(axis=1)
        return np.where(smallest > last_scale, smallest, 0.0)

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


def upload(backend: Backend, states: States, tensor: Tensor, batch: int) -> DeviceTensor:
    return {
        part: BlockMatrix.uploaded(backend, states, part[0], blocks, batch)
        for part, blocks in tensor.items()
    }
