"""Clebsch-Gordan coefficients of small representations, and 9j symbols with one of any size.

A highest member in a ⊗ s ⊗ t is fixed by its leading vector in s ⊗ t, as in `branching.py`. The
leading vectors of ((a s) t) follow from a recursion within s ⊗ t, that of Arnaudon, Buffenoir,
Ragoucy and Roche (Lett. Math. Phys. 44, 201). A 9j symbol expands some of them in others.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..groups import Sparse
from .algebra import LieAlgebra, Weight
from .branching import branches, inverse_gaps, leading, summed
from .cache import on_disk
from .representations import representation

_ROUNDING = 1e-13


class Triple(NamedTuple):
    """One `copy` of the `bra` in `ket` ⊗ `rank`."""

    ket: Weight
    rank: Weight
    bra: Weight
    copy: int = 0


@lru_cache(maxsize=256)
def _exchange(algebra: LieAlgebra, s: Weight, t: Weight) -> Sparse:
    """-Σ_α f_α ⊗ e_α."""
    from scipy import sparse

    both = zip(representation(algebra, s).raising, representation(algebra, t).raising, strict=True)
    first, *others = (sparse.kron(left.T, right, format="csr") for left, right in both)
    return -sum(others, first)


def _each_copy(algebra: LieAlgebra, a: Weight, t: Weight) -> list[Weight]:
    return [c for c, count in branches(algebra, a, t).items() for _ in range(count)]


@on_disk
def clebsch_gordan(algebra: LieAlgebra, a: Weight, b: Weight, c: Weight) -> np.ndarray:
    """Rows (copy, member of a, of b, of c, coefficient)."""
    from scipy import sparse

    left, right, product = (representation(algebra, x) for x in (a, b, c))
    vectors = leading(algebra, a, b)[:, [x == c for x in _each_copy(algebra, a, b)]]
    first = np.pad(vectors, ((0, (left.dim - 1) * right.dim), (0, 0)))
    gaps = algebra.casimir(np.array(a)) - algebra.casimir(left.weights)
    highest = summed(_exchange(algebra, a, b), first, inverse_gaps(gaps).repeat(right.dim)[:, None])
    both = zip(left.lowering, right.lowering, strict=True)
    lowering = [sparse.kronsum(g, f, format="csr") for f, g in both]
    found = product.lowered(sparse.csc_array(highest), lowering).tocoo()
    (i, j), (k, copy) = np.divmod(found.row, right.dim), np.divmod(found.col, vectors.shape[1])
    return np.column_stack([copy, i, j, k, found.data])[np.abs(found.data) > _ROUNDING]


class _Trees(NamedTuple):
    """The multiplets c in ((a s) t). Those of one weight have the same `rows` of s ⊗ t.

    There, the leading vector of each is one of the first columns of `vectors`. For those columns,
    `names` holds the branch in a ⊗ s, then the copy of c in its product with t, and their number.
    """

    vectors: np.ndarray
    rows: dict[Weight, np.ndarray]
    names: dict[Weight, np.ndarray]


@lru_cache(maxsize=64)
def _trees(algebra: LieAlgebra, a: Weight, s: Weight, t: Weight) -> _Trees:
    left, right = representation(algebra, s), representation(algebra, t)
    middles, names = _each_copy(algebra, a, s), dict[Weight, list[tuple[int, int, int]]]()
    columns: list[list[int]] = [[] for _ in middles]
    for branch, middle in enumerate(middles):
        for c, count in branches(algebra, middle, t).items():
            own = names.setdefault(c, [])
            columns[branch] += range(len(own), len(own) + count)
            own += [(branch, copy, count) for copy in range(count)]
    first = np.zeros((left.dim, right.dim, max(map(len, names.values()))))
    for x, middle, places in zip(leading(algebra, a, s).T, middles, columns, strict=True):
        y = leading(algebra, middle, t)
        j, k = np.nonzero(y)
        first[:, j, np.take(places, k)] += np.outer(x, y[j, k])
    totals = (a + left.weights[:, None] + right.weights).reshape(-1, algebra.rank)
    rows = {c: np.flatnonzero((totals == c).all(axis=1)) for c in names}
    tables = {c: np.array(own) for c, own in names.items()}
    of_middles, casimirs = (
        algebra.casimir(np.array(middles)),
        np.zeros((len(totals), first.shape[2])),
    )
    for c, table in tables.items():
        casimirs[rows[c], : len(table)] = of_middles[table[:, 0]]
    gaps = casimirs - algebra.casimir(a + left.weights).repeat(right.dim)[:, None]
    vectors = summed(_exchange(algebra, s, t), first.reshape(gaps.shape), inverse_gaps(gaps))
    return _Trees(vectors, rows, tables)


def _entries(algebra: LieAlgebra, triple: Triple) -> tuple[np.ndarray, np.ndarray]:
    table = clebsch_gordan(algebra, *triple[:3])
    own = table[table[:, 0] == triple.copy]
    return own[:, 1:4].astype(int).T, own[:, 4]


@lru_cache(maxsize=256)
def _carried_over(algebra: LieAlgebra, ranks: Triple, site: Triple) -> Sparse:
    """The map from (ket of the site) ⊗ (total rank) to (old rank) ⊗ (bra of the site)."""
    from scipy import sparse

    old, own, total, ket, bra = map(algebra.dim, (*ranks[:3], site.ket, site.bra))
    (i, q, k), split = _entries(algebra, ranks)
    left = sparse.csr_array((split, (i * total + k, q)), shape=(old * total, own))
    (j, q, m), joined = _entries(algebra, site)
    found = (left @ sparse.csr_array((joined, (q, j * bra + m)), shape=(own, ket * bra))).tocoo()
    (i, k), (j, m) = np.divmod(found.row, total), np.divmod(found.col, bra)
    where = i * bra + m, j * total + k
    return sparse.csr_array((found.data, where), shape=(old * bra, ket * total))


@on_disk
def nine_j(algebra: LieAlgebra, ket: Weight, ranks: Triple, site: Triple) -> np.ndarray:
    """For every block of an old operator that starts from `ket`, where its product lands.

    `ranks` holds that operator's rank, the site operator's, and their total. Each row is a branch
    of ket ⊗ (old rank), which names the block, and then a `Landing`. They are sorted by the first.
    """
    kets, bras = (
        _trees(algebra, ket, site.ket, ranks.bra),
        _trees(algebra, ket, ranks.ket, site.bra),
    )
    images, found = _carried_over(algebra, ranks, site) @ kets.vectors, [np.empty((0, 6))]
    places = [_each_copy(algebra, x, site.bra) for x in _each_copy(algebra, ket, ranks.ket)]
    for c in sorted(kets.names.keys() & bras.names.keys()):
        rows, new, old = bras.rows[c], bras.names[c], kets.names[c]
        factors = np.linalg.lstsq(bras.vectors[rows, : len(new)], images[rows, : len(old)])[0]
        i, j = np.nonzero(np.abs(factors) > _ROUNDING)
        row = np.array([places[branch].index(c) + copy for branch, copy, _ in new.tolist()])
        found.append(np.column_stack([new[i, 0], row[i], old[j], factors[i, j]]))
    table = np.concatenate(found)
    return table[table[:, 0].argsort(kind="stable")]
