"""The full density matrix (Weichselbaum and von Delft, Phys. Rev. Lett. 99, 076402).

The states discarded at each step, times all states of the later sites, are a complete basis.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._arrays import Array
from .._derivatives.denominators import Key
from .._derivatives.dnrg import Sources
from .._engine.basis import Basis, BySector
from .._engine.product import HEAVY_PRODUCT, times
from .._engine.shell import RawShell
from .._engine.step import Batch
from .._symmetry.blocks import Pair, Tensor
from .._symmetry.symmetry import Sector, Symmetry
from .ensemble import FIELD, Ensemble
from .environment import environment_of, later


def complete_ensemble(
    batch: Batch,
    shells: list[RawShell],
    sources: Sources,
    parts: list[Ensemble] | None = None,
    centres: list[dict[Key, np.ndarray]] | None = None,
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
    whole.environment = environment_of(batch, shells, sources)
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


@dataclass
class Scalar:
    """A Hermitian scalar on some states. Each sector is `dense`, or `diagonal`, or zero.

    Arrays may have axes in front of the batch.
    """

    dense: BySector = field(default_factory=dict)
    diagonal: BySector = field(default_factory=dict)

    def before(self, sector: Sector, matrix: Array) -> Array:
        """self @ matrix, or None for zero."""
        if sector in self.diagonal:
            return self.diagonal[sector][..., :, None] * matrix
        return self.dense[sector] @ matrix if sector in self.dense else None

    def after(self, sector: Sector, matrix: Array) -> Array:
        """matrix @ self, or None for zero."""
        if sector in self.diagonal:
            return matrix * self.diagonal[sector][..., None, :]
        return matrix @ self.dense[sector] if sector in self.dense else None


def bracket(rows: Scalar, columns: Scalar, pair: Pair, matrix: Array, sign: int = 1) -> Array:
    """rows @ matrix ± matrix @ columns. The second must not be zero."""
    bra, ket = pair
    if bra in rows.diagonal and ket in columns.diagonal:
        left, right = rows.diagonal[bra][..., :, None], columns.diagonal[ket][..., None, :]
        return (left + right if sign > 0 else left - right) * matrix
    left, right = rows.before(bra, matrix), columns.after(ket, matrix)
    if left is None:
        return right if sign > 0 else -right
    return left + right if sign > 0 else left - right


def discarded_columns(shell: RawShell) -> dict[Sector, slice]:
    """Those that hold a discarded state of some point."""
    real = shell.counts(np.isfinite(shell.energy) & ~shell.is_kept).sum(axis=0)
    sectors = [sector for sector, there in zip(shell.sizes, real, strict=True) if there]
    return {sector: slice(shell.fewest[sector], shell.sizes[sector]) for sector in sectors}


def trace_out(halves: Basis, basis: Basis) -> BySector:
    """The partial trace, over the newest site, of `halves` @ `basis`†."""
    backend, dim = basis.backend, basis.product.symmetry.dim
    weighted = {sector: times(float(dim(sector)), half) for sector, half in halves.vectors.items()}
    left, right = Basis(basis.product, weighted).regrouped().rows, basis.regrouped().rows

    def task(old: Sector) -> Array:
        return times(1 / dim(old), left[old] @ backend.dagger(right[old]))

    heavy = basis.product.cubes > HEAVY_PRODUCT
    return dict(zip(left, backend.map(task, list(left), heavy), strict=True))


def on_all_old(shell: RawShell, frame: BySector, *leading: int) -> BySector:
    """With zeros in the old sectors that got no weight."""
    batch, old = len(shell.scale), shell.product.old
    return {
        sector: frame[sector] if sector in frame else shell.backend.zeros(*leading, batch, n, n)
        for sector, n in old.items()
    }


def summed(first: dict[Any, Array], second: dict[Any, Array]) -> dict[Any, Array]:
    return first | {s: first[s] + x if s in first else x for s, x in second.items()}


def average_local(
    symmetry: Symmetry, density: dict[Sector, np.ndarray], tensor: Tensor
) -> np.ndarray:
    """Tr(ρ O) on the impurity and the first sites, on the host."""
    blocks = tensor.get(symmetry.scalar, {}).items()
    traces = (
        symmetry.dim(s) * np.einsum("...ij,...ji->...", density[s], x) for (s, _), x in blocks
    )
    return sum(traces, np.zeros(next(iter(density.values())).shape[:-2]))
