"""The full density matrix (Weichselbaum and von Delft, Phys. Rev. Lett. 99, 076402).

The states discarded at each step, times all states of the later sites, are a complete basis.
"""

import numpy as np

from .._derivatives.denominators import Key
from .._derivatives.dnrg import Sources
from .._engine.shell import RawShell
from .._engine.step import Batch
from .._symmetry.blocks import Blocks, Tensor
from .._symmetry.matrix import BlockMatrix, Scalar, product
from .._symmetry.symmetry import Symmetry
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


def bracket(
    rows: Scalar | None,
    columns: Scalar,
    matrix: BlockMatrix,
    sign: float = 1.0,
    plus: BlockMatrix | None = None,
) -> BlockMatrix:
    """`plus` + rows @ matrix ± matrix @ columns, where None is zero and `plus` is used up."""
    found = product(matrix, columns.window(matrix.columns, matrix.columns), plus, sign)
    return found if rows is None else product(rows, matrix, found)


def average_local(symmetry: Symmetry, density: Blocks, tensor: Tensor) -> np.ndarray:
    """Tr(ρ O) on the impurity and the first sites, on the host."""
    traces = (
        symmetry.dim(name.bra) * np.einsum("...ij,...ji->...", density[name], x)
        for name, x in tensor.get(symmetry.scalar, {}).items()
    )
    return sum(traces, np.zeros(next(iter(density.values())).shape[:-2]))
