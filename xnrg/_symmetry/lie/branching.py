"""The multiplets c in a ⊗ t, where `a` may be of any size.

The highest member of c is (the highest member of a) ⊗ y + terms with lower members of a. That
`leading` vector y, in the small representation t, fixes it. So a needs no matrices.
"""

from collections import Counter
from functools import cache, lru_cache

import numpy as np

from ..._kernels.tiles import ranges
from ..groups import Sparse
from .algebra import LieAlgebra, Weight, shifted
from .representations import representation, spanning


@cache
def branches(algebra: LieAlgebra, a: Weight, t: Weight) -> dict[Weight, int]:
    """How often each multiplet occurs, by the formula of Brauer and Klimyk."""
    large, small = sorted([a, t], key=algebra.dim, reverse=True)
    weights, signs = algebra.reflected(representation(algebra, small).weights + large + 1)
    counts: Counter[Weight] = Counter()
    inside = weights.min(axis=1) > 0
    for weight, sign in zip((weights[inside] - 1).tolist(), signs[inside].tolist(), strict=True):
        counts[tuple(weight)] += sign
    return {c: counts[c] for c in sorted(counts) if counts[c]}


def inverse_gaps(gaps: np.ndarray) -> np.ndarray:
    """2 over the `casimir` of a multiplet less that of some weights, and 0 where it lacks them.

    That is the inverse of Σ_α f_α e_α, which is positive on all members but the highest.
    """
    return 2 / np.where(gaps > 1e-6, gaps, np.inf)


def summed(step: Sparse, first: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The x for which x = first + factors * (step @ x). A power of the `step` is zero."""
    total, term = first.copy(), first
    while (term := factors * (step @ term)).any():
        total += term
    return total


@cache
def _admitted(algebra: LieAlgebra, t: Weight, weight: Weight, labels: Weight) -> np.ndarray:
    """The vectors of a weight that each e_i annihilates if it acts `labels[i]` + 1 times."""
    small = representation(algebra, t)
    own, images = small.members[weight], []
    for f, label in zip(small.lowering, labels, strict=True):
        image = np.eye(small.dim, own.stop - own.start, -own.start)
        for _ in range(label + 1):
            image = f.T @ image
            image /= max(1.0, np.abs(image).max())
        images.append(image)
    _, values, rows = np.linalg.svd(np.vstack(images), full_matrices=False)
    null = rows[values < 1e-8]
    return spanning(null.T @ null)


@cache
def _raised_pairs(algebra: LieAlgebra, t: Weight) -> tuple[Sparse, np.ndarray]:
    """Q → Σ_α e_α† Q e_α, for a Q that keeps the weight; and the first element of each row of Q."""
    from scipy import sparse

    small = representation(algebra, t)
    sizes = np.array([x.stop - x.start for x in small.members.values()])
    first, size = (np.cumsum(sizes) - sizes).repeat(sizes), sizes.repeat(sizes)
    starts, total = np.append(0, size.cumsum()), sparse.csr_array((size.sum(), size.sum()))
    for e in (x.tocsc().tocoo() for x in small.raising):
        # Each pair of its entries that start from the same weight.
        low, high = (np.searchsorted(first[e.col], first[e.col], x) for x in ("left", "right"))
        i, j = np.arange(len(low)).repeat(high - low), ranges(low, high - low)
        where = tuple(starts[x[i]] + x[j] - first[x[j]] for x in (e.col, e.row))
        total += sparse.csr_array((e.data[i] * e.data[j], where), shape=total.shape)
    return total, starts


def _norms(algebra: LieAlgebra, a: Weight, t: Weight, products: list[Weight]) -> list[np.ndarray]:
    """For each product c, the scalar product of highest members, as a form on leading vectors."""
    small, (step, starts) = representation(algebra, t), _raised_pairs(algebra, t)
    spans = [small.members[shifted(c, a, -1)] for c in products]
    gaps = algebra.casimir(np.array(a)) - algebra.casimir(products - small.weights[:, None])
    factors = inverse_gaps(gaps).repeat(np.diff(starts), axis=0)
    one = np.zeros((starts[-1], 1))
    for own in small.members.values():
        one[starts[own] + np.arange(own.stop - own.start)] = 1.0
    forms = one + step @ summed(step, factors * one, factors)
    return [
        form[starts[own.start] : starts[own.stop]].reshape(own.stop - own.start, -1)
        for form, own in zip(forms.T, spans, strict=True)
    ]


@lru_cache(maxsize=2**15)
def leading(algebra: LieAlgebra, a: Weight, t: Weight) -> np.ndarray:
    """[member of t, branch]: the vector y of each copy of each of the `branches`, in turn."""
    small, counts = representation(algebra, t), branches(algebra, a, t)
    found, first = np.zeros((small.dim, sum(counts.values()))), 0
    labels = tuple(np.minimum(a, small.weights.max(axis=0)).tolist())  # larger ones admit no more
    for (c, count), form in zip(counts.items(), _norms(algebra, a, t, [*counts]), strict=True):
        weight, columns = shifted(c, a, -1), slice(first, first := first + count)
        if len(form) == 1:
            found[small.members[weight], columns] = form**-0.5
            continue
        basis = np.eye(count) if count == len(form) else _admitted(algebra, t, weight, labels)
        triangle = np.linalg.cholesky(basis.T @ form @ basis)
        found[small.members[weight], columns] = np.linalg.solve(triangle, basis.T).T
    return found
