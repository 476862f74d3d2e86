"""What a δΓ_ab(ω) does to the chain of a matrix bath, and to the hopping into it.

Both are smooth functions of Γ, and are differenced, to about 1e-7.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._baths.chain import mesh_for
from .._baths.ladder import without_rounding
from .._baths.matrix_ladder import first_hopping, moved_by
from .._baths.matrix_table import MatrixHybridization
from .._engine.compiled import Couplings
from .._models.algebra import Operator, words_of
from .._models.motion import commutator
from .._models.sites import Channel, annihilator_of
from .builder import SetupBuilder
from .chains import Chains
from .changes import Changes, MatrixChange
from .cross import ChainSlopes, Strand

_STEP = 1e-4  # the largest change of Γ, relative to its mean in its weakest direction
MAX_OF_MATRIX = 2000  # directions, each of which takes two chains for each z


class _Motion(NamedTuple):
    """The orbitals hop to Σ_n (1 + s `turn`)_mn f_n in place of f_m."""

    strand: Strand
    turn: np.ndarray
    chain: ChainSlopes


def _is_hole(strand: Strand, spin: str) -> bool:
    return spin == "down" and getattr(strand.bath, "indices", None) == "nambu"


def _motion(chains: Chains, strand: Strand, elements: list[MatrixChange]) -> _Motion:
    bath = strand.bath
    assert isinstance(bath, MatrixHybridization)
    V = first_hopping(bath)[0]
    weakest = np.pi * np.linalg.svd(V, compute_uv=False)[-1] ** 2 / (2 * bath.D)
    step = _STEP * weakest / (max(np.abs(x.change.values).max() for x in elements) or 1.0)
    kinks = np.concatenate([x.change.kinks for x in elements])
    area = np.sum([x.change.area * x.pattern for x in elements], axis=0)

    def change(size: float, omega: np.ndarray) -> np.ndarray:
        each = [x.change.function(omega)[..., None, None] * x.pattern for x in elements]
        return size * np.sum(each, axis=0)

    sides = []
    for D, Lambda, z, scheme, N in chains.meshes:
        mesh = mesh_for(bath, D, Lambda, z, scheme, 2 * N)
        (V_above, above), (V_below, below) = (
            moved_by(bath, partial(change, x), kinks, x * area, mesh, N) for x in (step, -step)
        )
        doubled = strand.spinful and bath.indices == "channel"
        sides.append(
            (above.for_both_spins(), below.for_both_spins()) if doubled else (above, below)
        )
    turn = without_rounding(np.linalg.solve(V, V_above - V_below)[None], np.ones(1))[0] / (2 * step)
    return _Motion(strand, turn, chains.slopes(strand, sides, 2 * step))


class MatrixSources:
    """The part of each direction that lies in a matrix bath."""

    def __init__(self, builder: SetupBuilder, changes: dict[str, Changes]) -> None:
        self.builder, self._columns = builder, dict[tuple[Strand, int, int, complex], int]()
        if (count := sum(1 for own in changes.values() if own.elements)) > MAX_OF_MATRIX:
            raise ValueError(
                f"wrt and along have {count} directions in a matrix; the limit is {MAX_OF_MATRIX}"
            )
        strands = dict.fromkeys(x.strand for own in changes.values() for x in own.elements)
        self.halves = {strand: self._half(strand) for strand in strands}
        self.motions = {
            name: [
                _motion(builder.chains, strand, [x for x in own.elements if x.strand == strand])
                for strand in dict.fromkeys(x.strand for x in own.elements)
            ]
            for name, own in changes.items()
        }
        if strands:
            builder.make_room([x.chain for own in self.motions.values() for x in own])

    def _half(self, strand: Strand) -> Operator:
        """The hopping from this bath to the orbitals, without its adjoint."""
        builder, half = self.builder, Operator()
        own = {builder.chains.modes[m] for m in strand.modes}
        for term, values in zip(builder.terms.values(), builder.values.T, strict=False):
            for word, value in words_of(term).items():
                leads = [x for x in word if isinstance(x.site, Channel)]
                hops = len(word) == 2 and len(leads) == 1
                hops = hops and leads[0].raises == _is_hole(strand, leads[0].mode)
                if hops and (leads[0].site, leads[0].mode) in own:
                    if (values != 1).any():
                        raise ValueError("δΓ of a matrix needs the V = 1 that hybridize gives it")
                    half += Operator({word: value})
        if not words_of(half):
            raise ValueError("δΓ of a matrix needs orbitals that hybridize with it")
        return half

    def _component(self, strand: Strand, m: int) -> Operator:
        channel, spin = self.builder.chains.modes[m]
        lower = annihilator_of(channel, spin)
        return lower.dag if _is_hole(strand, spin) else lower

    def _column(self, strand: Strand, size: int, m: int, n: int, phase: complex) -> int:
        """That of the hopping in which f_n times a phase stands for f_m, for each spin."""
        if (key := (strand, m, n, phase)) not in self._columns:
            modes = np.reshape(strand.modes, (size, -1))
            f = [[self._component(strand, x) for x in modes[i]] for i in (m, n)]
            swap = sum((old.dag * new for old, new in zip(*f, strict=True)), Operator())
            half = phase * commutator(self.halves[strand], swap)
            label = f"the hybridization of modes {strand.modes}, element {m, n, phase}"
            self._columns[key] = self.builder.add_column(label, half + half.dag)
        return self._columns[key]

    def columns(self, name: str) -> dict[int, float]:
        """The change of the local couplings."""
        return {
            self._column(strand, len(turn), m, n, phase): size
            for strand, turn, _ in self.motions[name]
            for (m, n), value in np.ndenumerate(turn)
            for phase, size in ((1, value.real), (1j, value.imag))
            if size
        }

    def with_chain(self, name: str, direction: Couplings) -> Couplings:
        for motion in self.motions[name]:
            chain = Couplings(0 * direction.local, *self.builder.chains.along(motion.chain))
            direction = direction.moved(chain, 1.0)
        return direction
