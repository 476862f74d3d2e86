"""Each kernel against loops over its tiles: the compiled twin, and the array version."""

import numpy as np
import pytest

from xnrg import _kernels as kernels
from xnrg._arrays import choose_backend
from xnrg._kernels import arrays, compiler, twins
from xnrg._kernels.tiles import Sink, Tiles, side_by_side, transposed

KINDS = ["d", "D", "f", "F"]


@pytest.fixture(params=["twin", "arrays", "strict"])
def route(request):
    """The kernels, and a backend for them."""
    if request.param == "strict":
        xp = pytest.importorskip("array_api_strict")
        return arrays, choose_backend(xp, xp.Device("device1"), 1)
    if request.param == "twin" and not any(compiler.compilers()):
        pytest.skip("there is no C compiler")
    assert request.param != "twin" or all(map(compiler.library, KINDS))
    return kernels if request.param == "twin" else arrays, choose_backend("numpy", None, 2)


def numbers(random, kind, *shape):
    real, imag = random.normal(size=(2, *shape))
    return (real + 1j * imag if kind in "DF" else real).astype(kind)


def windows(random, kind, rows, columns, *front):
    """Tiles within larger blocks, some of them transposed."""
    turned = random.random(len(rows)) < 0.5
    shapes = np.where(turned, [columns, rows], [rows, columns])
    table, size, _ = side_by_side(*(shapes + random.integers(0, 3, shapes.shape)))
    table[:, 1:3] = shapes.T
    table[turned] = transposed(table[turned])
    return Tiles(numbers(random, kind, *front, size + 1), table)


def places(tile):
    offset, rows, columns, down, across = tile
    return offset + np.arange(rows)[:, None] * down + np.arange(columns) * across


def check(route, name, a, b, out, factors, formula):
    module, backend = route
    want = np.zeros((2, 3, out.size), complex) + out.start
    for x, y, z, factor in zip(a.table, b.table, out.table, factors, strict=True):
        want[..., places(z)] += factor * formula(a.data[..., places(x)], b.data[..., places(y)])
    a, b = (x._replace(data=backend.place(x.data)) for x in (a, b))
    out = out._replace(start=backend.place(out.start.copy()))
    arguments = (a, out, factors, b) if name == "collect" else (a, b, out, factors)
    got = getattr(module, name)(backend, *arguments)
    assert got.dtype == a.data.dtype
    got = backend.to_host(got)
    assert np.abs(got - want).max() < 300 * np.finfo(got.dtype).eps * np.abs(want).max()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["multiply", "collect", "row_dots"])
def test_tiles_of_any_shape_add_up(route, kind, name, monkeypatch):
    monkeypatch.setattr(twins, "_HEAVY", 1e4)  # so that threads share some products
    monkeypatch.setattr(arrays, "_OF_STACK", 1e4)  # and that some take several stacks
    for seed in range(6):
        random = np.random.default_rng(seed)
        monkeypatch.setattr(arrays, "_SHORT", 0 if seed < 4 else 1e9)
        shapes = random.integers(0, [3, 20][seed % 2], (2, 7))
        own = random.integers(0, 7, 12)  # so some tiles get several terms, and others none
        (m, n), k = shapes[:, own], random.integers(0, 9, 12)
        a = windows(random, kind, m, n if name == "collect" else k, 2, 1)
        b = windows(random, kind, *{"multiply": (k, n), "collect": (m, n)}.get(name, (m, k)), 3)
        table, size, _ = side_by_side(
            *((1 + 0 * shapes[0], shapes[0]) if name == "row_dots" else shapes)
        )
        out = Sink(table[own], size + 2, numbers(random, kind, 2, 3, size + 2))
        formula = {"multiply": np.matmul, "collect": np.multiply}.get(
            name, lambda x, y: (x * y).sum(axis=-1)[..., None, :]
        )
        check(route, name, a, b, out, random.normal(size=12), formula)


def test_half_of_a_symmetric_product_is_copied(route):
    (module, backend), x = route, np.random.default_rng(0).normal(size=(203, 30))
    table = side_by_side(np.array([203]), np.array([30])).table
    data, out = backend.place(x.reshape(1, -1)), side_by_side(np.array([203]), np.array([203]))
    out = out._replace(start=backend.place(np.ones((1, out.size))))
    got = module.multiply(
        backend, Tiles(data, table), Tiles(data, transposed(table)), out, None, True
    )
    assert np.abs(backend.to_host(got).reshape(203, 203) - 1 - x @ x.T).max() < 1e-12


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("orders", [1, 2, 6])
def test_poles_are_binned_as_moments(route, kind, orders):
    (module, backend), random, half = route, np.random.default_rng(orders), 2000
    x = random.normal(size=(2, 300)) * 10 ** random.uniform(-20, 9, 300) * (np.arange(300) > 3)
    u = np.arcsinh(x / 1e-3) / 0.018 + half * np.array([[1], [3]])
    poles = module.locate(backend, backend.place(x), 1e-3, 0.018, half)
    index, place = (backend.to_host(part) for part in poles)
    assert np.abs(index + 0.5 + place - u.ravel()).max() < 2e-12 and np.abs(place).max() <= 0.5

    a, b, members = (
        numbers(random, kind, 4, 3, 2, 300),
        numbers(random, kind, 3, 2, 300),
        [[0, 2], [1, 1]],
    )
    products = [(backend.place(a), backend.place(b)), (backend.place(b), backend.place(a))]
    got = backend.to_host(
        module.moments(backend, poles, products, np.array(members), 4 * half, orders)
    )
    want, a = np.zeros(got.shape, complex), a.astype(complex)
    for source, pair in np.ndindex(4, 2):
        i, j = members[pair]
        weights = (a[source, i] * b[j] + b[i] * a[source, j]).ravel()
        np.add.at(want[source, pair], index, weights[:, None] * place[:, None] ** np.arange(orders))
    assert np.abs(got - want).max() < 1e-12
