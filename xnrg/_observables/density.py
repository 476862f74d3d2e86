"""The full density matrix (Weichselbaum and von Delft, Phys. Rev. Lett. 99, 076402).

The states discarded at each step, times all states of the later sites, are a complete basis.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._arrays import Array, Backend
from .._engine.product import Lifted
from .._engine.shell import Frame, Shell
from .._symmetry.blocks import Tensor
from .._symmetry.symmetry import Sector, Symmetry
from .ensemble import FIELD, Ensemble


def later(values: list[Any]) -> np.ndarray:
    """For each step the sum over the steps after it, added from the small end."""
    table = np.array(values, dtype=float)
    return np.concatenate([np.cumsum(table[:0:-1], axis=0)[::-1], np.zeros_like(table[:1])])


def complete_ensemble(
    shells: list[Shell],
    parts: list[Ensemble] | None = None,
    centres: list[dict[Any, Any]] | None = None,
) -> Ensemble:
    """The discarded states of all steps, with energies and operators measured as in the last."""
    shifts = later([shell.shift for shell in shells])
    counts = later([np.log(shell.product.site.states) for shell in shells])
    energies = [
        np.where(s.is_kept, np.inf, s.energy - x[:, None])
        for s, x in zip(shells, shifts, strict=True)
    ]
    log_counts = [np.log(shell.dims) + count for shell, count in zip(shells, counts, strict=True)]
    whole = Ensemble(np.concatenate(energies, axis=1), np.concatenate(log_counts), {}, {})
    if parts is None or centres is None:
        return whole
    sizes = [len(shell.dims) for shell in shells]
    for key in parts[0].means:
        taken = [np.zeros(len(shifts[0]))] + [step.get(key, 0 * shifts[0]) for step in centres[:-1]]
        values = np.concatenate([part.means[key] for part in parts], axis=1)
        whole.means[key] = values - np.repeat(later(taken).T, sizes, axis=1)
    for key in parts[0].spreads:
        whole.spreads[key] = np.concatenate([part.spreads[key] for part in parts], axis=1)
    whole.spreads[FIELD, FIELD] += np.repeat(
        later([s.product.site.spin_variance for s in shells]), sizes
    )
    return whole


def probabilities(shells: list[Shell], weights: np.ndarray) -> list[np.ndarray]:
    """From the weights of the complete ensemble, those of one state of each step's multiplets."""
    pieces = np.split(weights, np.cumsum([len(shell.dims) for shell in shells[:-1]]), axis=1)
    return [piece / shell.dims for piece, shell in zip(pieces, shells, strict=True)]


@dataclass
class Density:
    """A Hermitian scalar in a shell's eigenbasis, as the sum of up to three parts per sector."""

    backend: Backend
    kept: Frame = field(default_factory=dict)  # on the leading rows and columns
    diagonal: Frame = field(default_factory=dict)
    dense: Frame = field(default_factory=dict)

    def left(self, sector: Sector, matrix: Array, out: Array) -> None:
        """out += ρ @ matrix."""
        if (kept := self.kept.get(sector)) is not None:
            out[:, : kept.shape[1], :] += kept @ matrix[:, : kept.shape[1], :]
        if sector in self.diagonal:
            out += self.diagonal[sector][:, :, None] * matrix
        if sector in self.dense:
            out += self.dense[sector] @ matrix

    def right(self, sector: Sector, matrix: Array, out: Array) -> None:
        """out += matrix @ ρ."""
        if (kept := self.kept.get(sector)) is not None:
            out[:, :, : kept.shape[1]] += matrix[:, :, : kept.shape[1]] @ kept
        if sector in self.diagonal:
            out += matrix * self.diagonal[sector][:, None, :]
        if sector in self.dense:
            out += matrix @ self.dense[sector]

    def times(self, sector: Sector, matrix: Array) -> Array:
        """matrix @ ρ, without the columns that are zero."""
        if sector not in self.diagonal and sector not in self.dense and sector in self.kept:
            return matrix[:, :, : self.kept[sector].shape[1]] @ self.kept[sector]
        out = self.backend.zeros(*matrix.shape)
        self.right(sector, matrix, out)
        return out


def trace_out(shell: Shell, halves: Frame) -> Frame:
    """The partial trace, over the newest site, of the matrices `halves[J] @ U†`."""
    backend, symmetry = shell.backend, shell.symmetry

    def task(sector: Sector) -> list[tuple[Sector, Array]]:
        half = halves[sector]
        vectors = shell.vectors[sector][..., : half.shape[-1]]
        return [
            (
                old,
                (half[:, a:b, :] @ backend.dagger(vectors[:, a:b, :]))
                * (symmetry.dim(sector) / symmetry.dim(old)),
            )
            for (old, _), (a, b) in shell.product.parts[sector].items()
        ]

    reduced: Frame = {}
    for found in backend.map(task, list(halves), shell.heavy):
        for old, block in found:
            reduced[old] = reduced[old] + block if old in reduced else block
    return reduced


def average_lifted(shell: Shell, halves: Frame, lifted: Lifted) -> Array:
    """Re Tr(ρ O) for ρ = `halves[J] @ U†` and a scalar O on the product basis."""
    backend = shell.backend
    total = backend.real(backend.zeros(len(shell.scale)))
    for (sector, _), entries in lifted.get(shell.symmetry.scalar, {}).items():
        image = shell.product.apply(entries, halves[sector])
        diagonal = shell.product.diagonal(
            shell.vectors[sector][..., : halves[sector].shape[-1]], image
        )
        total = total + shell.symmetry.dim(sector) * backend.xp.sum(diagonal, axis=1)
    return total


def average_local(symmetry: Symmetry, density: dict[Sector, np.ndarray], tensor: Tensor) -> Any:
    """Tr(ρ O) on the impurity and the first sites, on the host."""
    blocks = tensor.get(symmetry.scalar, {}).items()
    start = np.zeros(len(next(iter(density.values()))))
    return sum(
        (symmetry.dim(s) * np.einsum("bij,bji->b", density[s], x) for (s, _), x in blocks), start
    )
