"""The compiled eigensolver against LAPACK, on the matrices that are known to be hard for it."""

import numpy as np
import pytest
from helpers import numbers, same

import xnrg
from xnrg._arrays import Backend
from xnrg._kernels import compiler, eigh_host
from xnrg._kernels.eigenproblem import Matrices, Pieces
from xnrg._kernels.eigh import diagonalize
from xnrg._kernels.tiles import Tiles, side_by_side

pytestmark = pytest.mark.skipif(not any(compiler.compilers()), reason="there is no C compiler")


def tridiagonal(diagonal, below):
    return np.diag(diagonal * 1.0) + np.diag(below, 1) + np.diag(below, -1)


def with_values(values, random):
    turn = np.linalg.qr(random.normal(size=(len(values),) * 2))[0]
    return turn * values @ turn.T


KINDS = {
    "random": lambda n, r: r.normal(size=(n, n)),
    "zero": lambda n, r: np.zeros((n, n)),
    "diagonal": lambda n, r: np.diag(r.integers(0, 3, n) * 1.0),
    "rank one": lambda n, r: np.ones((n, n)),
    "degenerate": lambda n, r: with_values(r.integers(0, 4, n), r),
    "clusters": lambda n, r: with_values(r.integers(0, 4, n) + 10 ** r.uniform(-16, -4, n), r),
    "geometric": lambda n, r: with_values(np.geomspace(1, 1e-18, n), r),
    "graded": lambda n, r: r.normal(size=(n, n)) * np.outer(*[np.geomspace(1, 1e-15, n)] * 2),
    "chain": lambda n, r: tridiagonal(np.zeros(n), np.ones(n - 1)),
    "Wilson": lambda n, r: tridiagonal(np.zeros(n), 0.6 ** np.arange(n - 1)),
    "Wilkinson": lambda n, r: tridiagonal(np.abs(np.arange(n) - n // 2), np.ones(n - 1)),
    "glued": lambda n, r: tridiagonal(
        np.abs(np.arange(n) % 21 - 10), np.where(np.arange(n - 1) % 21 == 20, 1e-9, 1.0)
    ),
    "large": lambda n, r: 1e25 * r.normal(size=(n, n)),
    "sparse": lambda n, r: r.normal(size=(n, n)) * (r.random((n, n)) < 2 / n),
}


def solved(blocks, counts, precision="double", workers=1, exact=None):
    sizes, backend = (
        np.array([len(x) for x in blocks]),
        Backend("numpy", np, None, workers, precision=precision),
    )
    flat = backend.upload(np.concatenate([x.ravel() for x in blocks])[None])
    pieces = [Pieces.whole(Tiles(flat, side_by_side(sizes, sizes).table))]
    matrices = Matrices(sizes, np.zeros((1, sizes.sum())), np.ones(1), pieces, deferred=True)
    values, vectors = diagonalize(backend, matrices)()
    data, table = vectors(np.array(counts), np.array(counts if exact is None else exact))
    each = [data[0, start : start + n * k].reshape(n, k) for start, n, k in table[:, :3]]
    return zip(blocks, np.split(values[0], sizes.cumsum()[:-1]), each, strict=True)


def check(matrix, values, vectors, rounding):
    size, count = np.abs(values).max() + 1e-30, vectors.shape[1]
    assert np.abs(values - np.linalg.eigvalsh(matrix)).max() < rounding * size
    assert np.abs(matrix @ vectors - vectors * values[:count]).max(initial=0) < rounding * size
    assert np.abs(vectors.T @ vectors - np.eye(count)).max(initial=0) < rounding


@pytest.mark.parametrize(("precision", "rounding"), [("double", 3e-14), ("single", 1e-5)])
@pytest.mark.parametrize("kind", KINDS)
def test_it_needs_no_help_from_lapack(kind, precision, rounding, monkeypatch):
    monkeypatch.delattr(eigh_host._Task, "_by_lapack")
    random, sizes = np.random.default_rng(0), [*range(1, 20), 33, 64, 127, 330]
    blocks = [(x + x.T) / 2 for x in (KINDS[kind](n, random) for n in sizes)]
    for counts in (sizes, [random.integers(n + 1) for n in sizes]):
        for (matrix, values, vectors), count in zip(
            solved(blocks, counts, precision, 2), counts, strict=True
        ):
            assert vectors.shape[1] == count
            check(matrix, values, vectors, rounding)


@pytest.mark.slow
def test_a_block_beyond_the_cache(monkeypatch):
    monkeypatch.delattr(eigh_host._Task, "_by_lapack")
    x = np.random.default_rng(0).normal(size=(2050, 2050))
    check(*next(solved([x + x.T], [150])), 3e-14)


@pytest.mark.parametrize(("array", "place"), [(1, 5), (1, 0), (0, 30 * 40 + 3)])
def test_a_wrong_vector_is_found_and_replaced(array, place, monkeypatch):
    """The fault is put into the vectors of the tridiagonal form, or into a reflector."""
    finish, helped = eigh_host._Task.finish, []
    by_lapack = eigh_host._Task._by_lapack

    def spoiled(self, *counts):
        self.held[array][0, place] += 1e-9
        finish(self, *counts)

    monkeypatch.setattr(eigh_host._Task, "finish", spoiled)
    monkeypatch.setattr(eigh_host._Task, "_by_lapack", lambda x: helped.append(x) or by_lapack(x))
    x = np.random.default_rng(0).normal(size=(40, 40))
    check(*next(solved([x + x.T], [40])), 3e-14)
    assert helped


@pytest.mark.parametrize("kind", ["random", "clusters", "glued"])
def test_faint_vectors_are_single(kind, monkeypatch):
    monkeypatch.delattr(eigh_host._Task, "_by_lapack")
    blocks = [(x + x.T) / 2 for x in (KINDS[kind](n, np.random.default_rng(0)) for n in (330, 90))]
    for (matrix, values, vectors), exact in zip(
        solved(blocks, [300, 90], exact=[70, 0]), (70, 0), strict=True
    ):
        check(matrix, values, vectors[:, :exact], 3e-14)
        check(matrix, values, vectors, 1e-5)
        assert (vectors[:, exact:] == vectors[:, exact:].astype(np.float32)).all()


def test_faint_vectors_do_not_show(monkeypatch):
    model, options = xnrg.anderson(-0.1, 0.3, 0.1), {"N": 6, "keep": 3000, "wrt": ["eps", "V"]}
    mixed, calls = eigh_host._Task._in_two_precisions, []
    monkeypatch.setattr(
        eigh_host._Task, "_in_two_precisions", lambda *x: calls.append(x) or mixed(*x)
    )
    quick = xnrg.solve(model, beta_bar=1.5, **options)
    assert calls
    monkeypatch.setattr(eigh_host, "_ROUGH", np.inf)
    same(quick, numbers(xnrg.solve(model, beta_bar=1.5, **options)), 1e-10)


def test_what_is_not_a_number_is_an_error():
    with pytest.raises(np.linalg.LinAlgError):
        solved([np.full((5, 5), np.nan)], [5])


@pytest.mark.parametrize("call", [xnrg.solve, xnrg.thermal])
def test_only_states_with_weight_get_vectors(call, monkeypatch):
    finish, shares = eigh_host._Task.finish, []
    monkeypatch.setattr(
        eigh_host._Task,
        "finish",
        lambda x, n, *exact: shares.append(n.sum() / x.sizes.sum()) or finish(x, n, *exact),
    )
    model, options = xnrg.anderson(-0.1, 0.3, 0.1), {"N": 12, "keep": 200, "wrt": "U", "workers": 1}
    options |= {"beta_bar": 12.0} if call is xnrg.solve else {"T": 0.004}
    few = call(model, **options)
    assert min(shares) < 0.4
    monkeypatch.setattr("xnrg._engine.step._widths_needed", lambda _, __, x: 2 * [x.states.sizes])
    same(few, call(model, **options), 1e-12)
