"""From any bath to its chain of blocks."""

from typing import NamedTuple

from .bands import Bath, Continuum
from .chain import Chain, build_chain
from .ladder import Ladder
from .matrix import MatrixChain
from .matrix_ladder import discretized
from .matrix_table import MatrixHybridization


class Resolution(NamedTuple):
    """What a band's chain depends on, beside the band. The mesh starts at `D`."""

    D: float
    Lambda: float
    z: float
    scheme: str
    N: int


def explicit_ladder(bath: Bath, spinful: bool) -> Ladder | None:
    """That of a bath that is a chain already."""
    if isinstance(bath, MatrixChain):
        return bath._ladder(spinful)
    return bath._ladder if isinstance(bath, Chain) else None


def ladder_of(bath: Bath, spinful: bool, resolution: Resolution) -> Ladder:
    """For the bath of one spin, or a whole matrix bath. An explicit chain comes whole."""
    if isinstance(bath, Continuum):
        return build_chain(bath, *resolution)._ladder
    if isinstance(bath, MatrixHybridization):
        ladder = discretized(bath, *resolution)
        return ladder.for_both_spins() if spinful and bath.indices == "channel" else ladder
    found = explicit_ladder(bath, spinful)
    assert found is not None
    return found
