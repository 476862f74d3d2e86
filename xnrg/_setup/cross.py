"""What matrix baths and superconductors add to the plain chains."""

from typing import TypeAlias

import numpy as np

from .._baths.ladder import Bilinear, Bilinears, Ladder
from .._baths.matrix import part_of
from .._baths.matrix_ladder import ladder_of
from .._models.algebra import words_of
from .._models.baths import bundles
from .._models.model import Model, channels_of, terms_of
from .._models.sites import ChainMode, spins_of

MeshOptions: TypeAlias = tuple[float, float, float, str, int]  # D, Lambda, z, the scheme and N


def ladders_of(
    model: Model, modes: list[ChainMode], mesh: MeshOptions
) -> dict[tuple[int, ...], Ladder]:
    """For each matrix bath, its modes among those of the model, and its ladder."""
    found = {}
    for channels in bundles(channels_of(model)):
        own = tuple(modes.index((f, spin)) for f in channels for spin in spins_of(f))
        part = part_of(channels[0].bath)
        assert part is not None
        found[own] = ladder_of(part.whole, channels[0].spinful, *mesh)
    return found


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
    plain: np.ndarray, present: np.ndarray, parts: list[dict[tuple[int, ...], Bilinears]]
) -> Bilinears:
    """[z · iteration, mode, mode] with the diagonal `plain`, but for the `parts` of each z.

    Those follow each other at the iterations at which their modes are `present`.
    """
    normal = (plain[..., None] * np.eye(plain.shape[-1])).astype(complex)
    pair = np.zeros_like(normal)
    for z, bundles_at_z in enumerate(parts):
        for own, terms in bundles_at_z.items():
            iterations = np.flatnonzero(present[z, :, own[0]])
            where = np.ix_(iterations, np.array(own), np.array(own))
            normal[z][where] = terms.normal[: len(iterations)]
            pair[z][where] = terms.pair[: len(iterations)]
    return Bilinears(*(x.reshape(-1, *x.shape[2:]) for x in (normal, pair)))


def as_columns(
    terms: Bilinears, shifts: int, on_site: bool
) -> tuple[tuple[Bilinear, ...], np.ndarray]:
    """The cross terms; and [z, iteration, column], in which they follow the diagonal."""
    cross = terms.coefficients(on_site)
    columns = np.column_stack([np.diagonal(terms.normal, axis1=1, axis2=2).real, *cross.values()])
    return tuple(cross), columns.reshape(shifts, len(columns) // shifts, columns.shape[1])
