"""The coefficients of SU(N) and Sp(2N), against tables and against whole tensors."""

import itertools
from collections import Counter

import numpy as np
import pytest

from xnrg._symmetry.groups import SU2, Reduced
from xnrg._symmetry.lie.algebra import symplectic, unitary
from xnrg._symmetry.lie.branching import branches, leading
from xnrg._symmetry.lie.group import LieGroup
from xnrg._symmetry.lie.representations import representation

SU3, SU4, SU6, SP4, SP6, SP8 = *map(unitary, (3, 4, 6)), *map(symplectic, (2, 3, 4))


@pytest.mark.parametrize(
    ("algebra", "a", "b", "dims"),
    [  # Slansky, Phys. Rep. 79, 1
        (SU3, (1, 1), (1, 1), [1, 8, 8, 10, 10, 27]),
        (SU3, (2, 2), (1, 1), [8, 10, 10, 27, 27, 35, 35, 64]),
        (SU4, (1, 0, 1), (1, 0, 1), [1, 15, 15, 20, 45, 45, 84]),
        (SU6, (0, 0, 1, 0, 0), (0, 0, 1, 0, 0), [1, 35, 175, 189]),
        (SP4, (2, 0), (0, 1), [5, 10, 35]),
        (SP6, (0, 1, 0), (0, 1, 0), [1, 14, 21, 70, 90]),
        (SP8, (0, 0, 0, 1), (0, 0, 0, 1), [1, 36, 308, 594, 825]),
    ],
    ids=str,
)
def test_products_are_those_of_the_tables(algebra, a, b, dims):
    found = Counter(branches(algebra, a, b)).elements()
    assert sorted(map(algebra.dim, found)) == dims


@pytest.mark.parametrize(
    ("algebra", "highest"),
    [
        (SU3, (4, 3)),
        (SU4, (1, 1, 1)),
        (SU6, (0, 1, 0, 1, 0)),
        (SP6, (1, 1, 1)),
        (SP8, (0, 1, 0, 0)),
    ],
    ids=str,
)
def test_matrices_obey_the_algebra(algebra, highest):
    found = representation(algebra, highest)
    f = [x.toarray() for x in found.lowering]
    for i, j in itertools.product(range(algebra.rank), repeat=2):
        h = np.diag(found.weights[:, i]) * (i == j)
        assert np.abs(f[i].T @ f[j] - f[j] @ f[i].T - h).max() < 1e-12
    casimir = sum((e @ e.T + e.T @ e).diagonal() for e in found.raising)
    casimir += algebra.square(found.weights)
    assert np.abs(casimir - algebra.casimir(np.array(highest))).max() < 1e-11


@pytest.mark.parametrize(
    ("algebra", "a", "b"),
    [
        (SU3, (2, 1), (1, 1)),
        (SU4, (0, 1, 1), (1, 0, 1)),
        (SP4, (1, 1), (1, 1)),
        (SP6, (0, 1, 0), (0, 1, 0)),
    ],
    ids=str,
)
def test_clebsch_gordan_coefficients_are_orthogonal_and_commute_with_the_group(algebra, a, b):
    group, columns = LieGroup("g", algebra), []
    left, right = (representation(algebra, x).lowering for x in (a, b))
    for c in branches(algebra, a, b):
        for tensor in group.clebsch(*map(group.label, (a, b, c))):
            columns.append(tensor.reshape(-1, algebra.dim(c)))
            for f, g, h in zip(left, right, representation(algebra, c).lowering, strict=True):
                both = np.einsum("il,ljk->ijk", f.toarray(), tensor) + g.toarray() @ tensor
                assert np.abs(both - tensor @ h.toarray()).max() < 1e-12
    whole = np.hstack(columns)
    assert np.abs(whole @ whole.T - np.eye(len(whole))).max() < 1e-12


def by_contraction(group, old, site, total):
    """A 9j symbol from the six whole tensors."""
    c, found = group.clebsch, {}
    bras, kets = group.fuse(old.bra, site.bra), group.fuse(old.ket, site.ket)
    operators = np.einsum(
        "apb,sqt,pqr->abstr",
        c(old.ket, old.rank, old.bra)[old.copy],
        c(site.ket, site.rank, site.bra)[site.copy],
        c(old.rank, site.rank, total)[0],
        optimize=True,
    )
    for (row, bra), (column, ket) in itertools.product(enumerate(bras), enumerate(kets)):
        if bra in group.fuse(ket, total):
            top = c(old.bra, site.bra, bra)[row - bras.index(bra), :, :, 0]
            joined = c(old.ket, site.ket, ket)[column - kets.index(ket)]
            left = np.einsum("abstr,bt->asr", operators, top)
            for copy, tensor in enumerate(c(ket, total, bra)):
                found[row, column, copy] = np.sum(left * (joined @ tensor[:, :, 0]))
    return found


@pytest.mark.parametrize(
    ("algebra", "ket", "site", "rank"),
    [
        (SU3, (2, 1), (1, 1), (1, 1)),
        (SU3, (0, 2), (2, 0), (0, 1)),
        (SU4, (0, 1, 1), (0, 1, 0), (1, 0, 0)),
        (SP4, (1, 1), (0, 1), (2, 0)),
        (SP6, (0, 0, 1), (0, 1, 0), (1, 0, 0)),
    ],
    ids=str,
)
def test_recoupling_without_the_large_matrices_meets_that_with_them(algebra, ket, site, rank):
    group = LieGroup("g", algebra)
    ket, site, rank = map(group.label, (ket, site, rank))

    def some_blocks(ket, rank):
        each = group.fuse(ket, rank)
        blocks = [Reduced(x, ket, rank, k - each.index(x)) for k, x in enumerate(each)]
        return sorted(blocks, key=lambda x: (-x.copy, group.dim(x.bra)))[:2]

    for first, second, total in [(rank, 0, rank), (0, rank, rank), (rank, group.dual(rank), 0)]:
        for old, own in itertools.product(some_blocks(ket, first), some_blocks(site, second)):
            found = {(i, j, k): x for i, j, k, _, x in group.landings(old, own, total)}
            exact = by_contraction(group, old, own, total)
            assert found and found.keys() <= exact.keys()
            assert max(abs(found.get(key, 0.0) - x) for key, x in exact.items()) < 1e-12


def test_the_cartan_matrix_of_su2_gives_racahs_coefficients():
    ours, racah = LieGroup("g", unitary(2)), SU2("spin", "sz")
    for a, b in itertools.product(range(5), repeat=2):
        assert ours.fuse(a, b) == racah.fuse(a, b)
        for c in ours.fuse(a, b):
            assert np.abs(ours.clebsch(a, b, c) - racah.clebsch(a, b, c)).max() < 1e-13


def test_recoupling_is_unitary_for_a_multiplet_of_millions():
    """Moving an operator past a site only changes the order of the coupling."""
    group, large = LieGroup("g", SP8), (2, 3, 1, 2)
    assert SP8.dim(large) > 1e6 and leading(SP8, large, (1, 0, 0, 0)).shape == (8, 8)
    ket, site, rank = map(group.label, (large, (0, 0, 1, 0), (1, 0, 0, 0)))
    rows, columns, entries = {}, {}, []
    for bra in group.fuse(ket, rank):
        blocks = Reduced(bra, ket, rank, 0), Reduced(site, site, 0, 0)
        for row, column, _, _, x in group.landings(*blocks, rank):
            names = (bra, row), (column, group.fuse(bra, site)[row])
            places = [d.setdefault(k, len(d)) for d, k in zip((rows, columns), names, strict=True)]
            entries.append((*places, x))
    matrix, (i, j, x) = np.zeros((len(rows), len(columns))), np.transpose(entries)
    matrix[i.astype(int), j.astype(int)] = x
    assert len(rows) == len(columns) > 300
    assert np.abs(matrix @ matrix.T - np.eye(len(rows))).max() < 1e-12
