"""Where the adjoints of some probes are combinations of them, half the poles give the other half.

That is so for Hermitian probes, and under isospin for fermions. If X_i = Σ_k N_ik X_k†, the weight
of the probes (i, j) at -x is Σ_kl conj(N_ik) N_jl times the conjugate weight of (k, l) at x. What
holds for the local operators holds on every shell.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from .._symmetry.blocks import Blocks
from .._symmetry.stacks import Stack
from .._symmetry.symmetry import Block, Symmetry

Members = tuple[int, int]

_EXACT = 1e-13


@dataclass
class Mirror:
    """`matrix` is N[batch, i, k]. The half of the poles is needed for these `pairs` of members."""

    matrix: np.ndarray
    pairs: list[Members]

    def whole(self, halves: dict[Members, np.ndarray], i: int, j: int) -> np.ndarray:
        """Moments [batch, order, bin] of all poles, from those of the half."""
        other = sum(
            (self.matrix[:, i, k].conj() * self.matrix[:, j, m])[:, None, None] * half.conj()
            for (k, m), half in halves.items()
        )
        signs = (-1.0) ** np.arange(halves[i, j].shape[1])[:, None]
        return halves[i, j] + signs * np.flip(other, axis=-1)


def mirror_of(
    symmetry: Symmetry, stack: Stack, blocks: Blocks, wanted: set[Members]
) -> Mirror | None:
    """From local host `blocks`. None if there is no such relation, or if it would save little."""
    if symmetry.dual(stack.rank) != stack.rank:
        return None
    adjoints: Blocks = {}
    for name, block in blocks.items():
        for copy, factor in symmetry.adjoint(stack.rank, name).items():
            target = Block(name.ket, name.bra, copy)
            adjoints[target] = adjoints.get(target, 0) + factor * block.conj().swapaxes(-1, -2)
    shapes = {name: block.shape for name, block in (blocks | adjoints).items()}

    def flat(some: Blocks) -> np.ndarray:
        each = [some.get(name, np.zeros(shape)) for name, shape in shapes.items()]
        return np.concatenate([x.reshape(*x.shape[:2], -1) for x in each], axis=-1).swapaxes(0, 1)

    x, y = flat(blocks), flat(adjoints)
    norms = np.linalg.norm(x, axis=-1, keepdims=True)
    norms[norms == 0] = 1.0
    x, y = x / norms, y / norms
    # Each probe by itself is the plainest relation, which probes that depend on each other hide.
    matrix = np.vecdot(y, x)[..., None] / np.maximum(np.vecdot(y, y).real, _EXACT)[..., None]
    matrix = matrix * np.eye(x.shape[1])
    alone = np.abs(matrix @ y - x).max(axis=-1, keepdims=True) < _EXACT
    matrix = np.where(alone, matrix, x @ np.linalg.pinv(y, 1e-3))
    matrix[np.abs(matrix) < _EXACT / 10] = 0.0
    if np.abs(matrix @ y - x).max() > _EXACT:
        return None
    used = [np.flatnonzero(row).tolist() for row in matrix.any(axis=0)]
    pairs = wanted.union(*(product(used[i], used[j]) for i, j in wanted))
    if len(pairs) > 1.5 * len(wanted):
        return None
    return Mirror(matrix * norms / norms.swapaxes(1, 2), sorted(pairs))
