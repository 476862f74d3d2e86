"""From the chains of blocks to the columns of `Couplings`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._baths.bands import Bath, bath_of_spin
from .._baths.ladder import Bilinear, Bilinears
from .._models.algebra import words_of
from .._models.baths import bundles
from .._models.model import Model, channels_of, terms_of
from .._models.sites import ChainMode, spins_of


class Strand(NamedTuple):
    """The `modes` that share one chain: those of a matrix bath, or one spin of a plain channel."""

    modes: tuple[int, ...]
    bath: Bath
    spinful: bool
    share: float  # of the channel's V²


class ChainSlopes(NamedTuple):
    """The derivatives of all links and sites in one parameter, as `scheduled` lays them out."""

    links: Bilinears
    sites: Bilinears


def modes_of(model: Model) -> list[ChainMode]:
    return [(channel, spin) for channel in channels_of(model) for spin in spins_of(channel)]


def strands_of(model: Model) -> list[Strand]:
    modes, found = modes_of(model), dict[int, Strand]()
    joined = [
        tuple(modes.index((f, spin)) for f in channels for spin in spins_of(f))
        for channels in bundles(channels_of(model))
    ]
    for m, (channel, spin) in enumerate(modes):
        own = next((x for x in joined if m in x), (m,))
        bath, share = bath_of_spin(channel.bath, spin)
        found[own[0]] = Strand(own, bath, channel.spinful, share)
    return list(found.values())


def uniform_terms(model: Model, modes: list[ChainMode]) -> tuple[tuple[int, Bilinear], ...]:
    """The pairs of the superconductors, each with the column of its coefficient."""
    found = []
    for column, term in enumerate(terms_of(model).values()):
        sites = {factor.site for word in words_of(term.operator) for factor in word}
        for up, (channel, spin) in enumerate(modes):
            if term.role and spin == "up" and channel in sites:
                found.append((column, Bilinear(up, up + 1, True, term.role == "phase")))
    return tuple(found)


def scheduled(
    present: np.ndarray, strands: Sequence[Strand], terms: Sequence[Sequence[Bilinears]]
) -> Bilinears:
    """[z · iteration, mode, mode], from the `terms` of each z and strand.

    Those follow each other at the iterations at which their modes are `present`.
    """
    normal, pair = np.zeros((2, *present.shape, present.shape[-1]), complex)
    for z, row in enumerate(terms):
        for strand, own in zip(strands, row, strict=True):
            iterations = np.flatnonzero(present[z, :, strand.modes[0]])
            where = np.ix_(iterations, np.array(strand.modes), np.array(strand.modes))
            normal[z][where] = own.normal[: len(iterations)]
            pair[z][where] = own.pair[: len(iterations)]
    return Bilinears(*(x.reshape(-1, *x.shape[2:]) for x in (normal, pair)))


def as_columns(terms: Bilinears, cross: Sequence[Bilinear], shifts: int) -> np.ndarray:
    """[z, iteration, column], in which the `cross` terms follow the diagonal."""
    values = [
        ((terms.pair if x.pair else terms.normal)[:, x.left, x.right] / x.phase) for x in cross
    ]
    columns = np.column_stack([np.diagonal(terms.normal, axis1=1, axis2=2), *values]).real
    return columns.reshape(shifts, len(columns) // shifts, columns.shape[1])
