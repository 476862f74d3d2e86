"""Chains and hybridizations that are matrices."""

import functools
import itertools

import exact
import numpy as np
import pytest
from helpers import ALL, close, numbers, same

import xnrg
from xnrg._baths.block_lanczos import matrix_poles
from xnrg._baths.discretize import Mesh

SPINS = "up", "down"


def random_chain(seed, size, N, indices, pairs):
    random = np.random.default_rng(seed)

    def matrices(count):
        real, imag = random.normal(0, 0.2, (2, count, size, size))
        return real + 1j * imag if seed % 2 else real

    energies, more = matrices(N + 1), {}
    if pairs:
        pairing = matrices(N + 1)
        more["pairing"] = pairing + pairing.mT if indices == "channel" else pairing - pairing.mT
        more["pair_hopping"] = matrices(N)
    return xnrg.MatrixChain(matrices(N), energies + energies.conj().mT, indices=indices, **more)


def exact_chain(chain, sites, names):
    """H of the chain, from the formulas of its docstring."""

    def at(n):
        own = [sites[name + (f"@{n}" if n else "")] for name in names]
        if chain.indices == "channel":
            return [(f.up, f.down) for f in own]
        return [(getattr(f, spin),) for f in own for spin in SPINS]

    def half(normal, pair, left, right):
        total = 0
        for (i, a), (j, b) in itertools.product(enumerate(left), enumerate(right)):
            P = a[0].dag * b[-1].dag - (a[1].dag * b[0].dag if len(a) == 2 else 0)
            hop = sum(x.dag * y for x, y in zip(a, b, strict=True))
            total = total + complex(normal[i, j]) * hop + complex(pair[i, j]) * P
        return total

    count = len(chain.energies)
    total = sum(0.5 * half(chain.energies[n], chain.pairing[n], at(n), at(n)) for n in range(count))
    for n in range(count - 1):
        total = total + half(chain.hoppings[n], chain.pair_hopping[n], at(n), at(n + 1))
    return total + total.dag


@functools.cache
def both(symmetry):
    chain = random_chain(*RANDOM[symmetry])
    names = [f"f{i}" for i in range(chain.channels)]
    sites = exact.space(["d"], names, len(chain.hoppings))

    def terms(d, fs):
        found = exact.anderson_terms(d, fs[0], eps=-0.2, U=0.5, V=0.3)
        return found | {"W": (0.1, exact.hop(d, fs[-1]))}

    fs = [xnrg.Channel(name, chain[i]) for i, name in enumerate(names)]
    whole = terms(sites["d"], [sites[x] for x in names])
    truth = exact.Exact(whole | {"chain": (1.0, exact_chain(chain, sites, names))})
    return xnrg.Model(terms(xnrg.Orbital("d"), fs)), truth, sites


RANDOM = {
    "charge+spin": (0, 2, 1, "channel", False),
    "parity+spin": (1, 2, 1, "channel", True),
    "charge": (3, 2, 2, "spin", False),
    "parity": (5, 2, 2, "spin", True),
}


@pytest.mark.parametrize("method", ["dnrg", "forward_ad"])
@pytest.mark.parametrize(
    "symmetry", [pytest.param(x, marks=[pytest.mark.slow] if "+" in x else []) for x in RANDOM]
)
def test_random_chains_against_exact_diagonalization(symmetry, method, backend):
    model, truth, _ = both(symmetry)
    options = {"keep": ALL, "wrt": ["U", "W"], "order": 2, "method": method, **backend}
    run = xnrg.solve(model, interleave=True, **options).isel(N=-1)
    T = float(run.temperature)
    assert run.symmetry == symmetry
    close(run.levels * run.scale, truth.E[:32] - truth.E[0])
    close(run.free_energy, truth.free_energy(T))
    close(run.d_free_energy, [truth.mean(x, T) for x in "UW"])
    close(run.d2_free_energy, [[truth.second(a, b, T) for b in "UW"] for a in "UW"])


@pytest.mark.parametrize("symmetry", ["charge", "parity"])
def test_green_and_thermal_on_random_chains(symmetry):
    model, truth, sites = both(symmetry)
    d, T = sites["d"], 0.2
    run = xnrg.thermal(model, T=T, keep=ALL, wrt=["eps", "U", "V"])
    close(run.d_free_energy, [truth.mean(x, T) for x in ("eps", "U", "V")])
    run = xnrg.green(model, T=T, keep=ALL, omega=[], matsubara=2, wrt="U")
    z = 1j * np.pi * T * np.array([1, 3])
    close(run.G_matsubara[0], truth.green(d.up, d.up.dag, T, z))
    slope = truth.derivative("U", lambda x: x.green(d.up, d.up.dag, T, z))
    close(run.d_G_matsubara[0, :, 0], slope)


def turning(omega):
    """Eigenvalues that cross, with complex eigenvectors that turn by more than a radian."""
    cos, sin = np.cos(0.3 + 0.7 * omega), np.sin(0.3 + 0.7 * omega) * np.exp(0.4j + 0.9j * omega)
    U = np.array([[cos, -sin.conjugate()], [sin, cos]])
    return U * [0.08 * (1 + 0.6 * omega), 0.1 * (1 - 0.8 * omega**2)] @ U.conj().T


OMEGA = np.linspace(-1, 1, 201)
TURNING = np.array([turning(x) for x in OMEGA])


def integral(omega, Gamma, z):
    """Δ(z), for a table that is linear between its points."""
    x, w = np.polynomial.legendre.leggauss(40)
    t, step = (1 + x) / 2, np.diff(omega)[:, None]
    kernel = step * w / 2 / np.pi / (z - omega[:-1, None] - step * t)
    return np.tensordot(kernel @ (1 - t), Gamma[:-1], 1) + np.tensordot(kernel @ t, Gamma[1:], 1)


def miss_of_the_average(Gamma):
    bath, misses = xnrg.MatrixHybridization(OMEGA, Gamma), []
    meshes = [Mesh(1.0, 2.0, z, "zitko", 25) for z in (np.arange(32) + 0.5) / 32]
    poles = [matrix_poles(mesh, bath._density, bath.omega) for mesh in meshes]
    for z in (0.02j, 0.3 + 0.2j, -0.7 + 0.3j):
        mean = np.mean([v.T / (z - E) @ v.conj() for E, v in poles], axis=0)
        want = integral(OMEGA, Gamma, z)
        misses.append(np.abs(bath._hopping @ mean @ bath._hopping - want).max() / abs(want).max())
    return max(misses)


@pytest.mark.slow
def test_the_average_over_z_gives_gamma_back():
    """Exactly, but for the 32 values, if the matrices commute; else to a tenth of 0.3%."""
    assert miss_of_the_average(np.linalg.eigvalsh(TURNING)[..., None] * np.eye(2)) < 2e-5
    assert miss_of_the_average(TURNING) < 3e-4


def two_levels(bath, U=0.0, turn=None):
    a, b = xnrg.Orbital("a", spinful=False), xnrg.Orbital("b", spinful=False)
    h = np.array([[0.05, 0.02j], [-0.02j, -0.03]])
    h = h if turn is None else turn @ h @ turn.conj().T
    level = sum(complex(h[i, j]) * (a, b)[i].c.dag * (a, b)[j].c for i, j in np.ndindex(2, 2))
    terms = {"h": (1.0, (level + level.dag) / 2), "U": (U, a.n * b.n)}
    return xnrg.Model(terms, **xnrg.hybridize([a, b], bath)), h


def test_a_constant_unitary_changes_nothing():
    U = np.linalg.qr(np.random.default_rng(1).normal(size=(2, 2, 2)) @ [1, 1j])[0]
    plain = two_levels(xnrg.MatrixHybridization(OMEGA, TURNING), 0.3)[0]
    turned = two_levels(xnrg.MatrixHybridization(OMEGA, U @ TURNING @ U.conj().T), 0.3, U)[0]
    options = {"N": 20, "keep": 100, "wrt": ["U", "V"], "z": 0.6}
    same(numbers(xnrg.solve(turned, **options)), numbers(xnrg.solve(plain, **options)), 1e-7)


@pytest.mark.slow
def test_a_diagonal_matrix_is_two_plain_baths():
    up, down = 0.03 * (1 + OMEGA / 2), 0.04 * (1 - 0.7 * OMEGA**2)
    matrix = xnrg.MatrixHybridization(
        OMEGA, np.transpose([up, down])[..., None] * np.eye(2), indices="spin"
    )
    plain = xnrg.SpinDependent(xnrg.Hybridization(OMEGA, up), xnrg.Hybridization(OMEGA, down))
    got, want = (
        xnrg.thermal(xnrg.anderson(-0.1, 0.3, bath=bath), T=[1e-2, 1e-12], N=60, keep=60, wrt="B")
        for bath in (matrix, plain)
    )
    assert got.symmetry == "charge+sz"
    same(numbers(got).drop_vars("chi_imp"), numbers(want).drop_vars("chi_imp"), 1e-7)


def test_a_lower_rank_gives_fewer_chains():
    bath = xnrg.MatrixHybridization([-1, 1], [0.02 * np.ones((2, 2))] * 2)
    model = xnrg.double_dot(-0.1, 0.3, bath=bath)
    assert bath.channels == 1 and list(model.sites) == ["d1", "d2", "f1"]
    a, b, f = model.sites["d1"], model.sites["d2"], xnrg.Channel("f")
    terms = {k: (model.couplings[k], model.operators[k]) for k in ("eps", "U")}
    shared = xnrg.Model(terms, **xnrg.hybridize([a, b], [f, f], Gamma=0.02))
    close(*(xnrg.solve(x, N=10, keep=200).entropy_imp for x in (model, shared)), 1e-8)


@pytest.mark.parametrize(
    ("change", "cause"),
    [([[0, 0.01], [0, 0]], "not Hermitian"), ([[0, 1], [1, 0]], "negative eigenvalue")],
)
def test_a_bad_matrix_is_refused_with_its_frequency(change, cause):
    Gamma = TURNING.copy()
    Gamma[125] += change
    with pytest.raises(ValueError, match=f"{cause}.*at omega = 0.25"):
        xnrg.MatrixHybridization(OMEGA, Gamma)


def test_other_bad_input():
    chain = xnrg.MatrixChain([np.eye(2)])
    with pytest.raises(ValueError, match="one channel for each"):
        xnrg.anderson(0, 1, 0.1, bath=chain[1])
    with pytest.raises(ValueError, match="not Hermitian at site 1"):
        xnrg.MatrixChain([np.eye(2)], [np.eye(2), np.tri(2)])
    with pytest.raises(ValueError, match="antisymmetric"):
        odd = xnrg.MatrixChain([np.eye(2)], pairing=np.ones((2, 2, 2)), indices="spin")
        xnrg.solve(xnrg.kondo(0.1, bath=odd))
    with pytest.raises(ValueError, match="does not fit"):
        xnrg.anderson(0, 1, bath=xnrg.MatrixHybridization(OMEGA, TURNING))
    with pytest.raises(ValueError, match="by hybridize"):
        lead = xnrg.Channel("f", xnrg.MatrixHybridization(OMEGA, TURNING, indices="spin"))
        xnrg.Model(K=(0.1, lead.n))


def test_functions_and_files(tmp_path):
    flat = TURNING.reshape(-1, 4)
    np.savetxt(tmp_path / "complex", np.column_stack([OMEGA, flat]))
    np.savetxt(tmp_path / "parts", np.column_stack([OMEGA, flat.view(float)]), delimiter=",")
    for name in ("complex", "parts"):
        close(xnrg.MatrixHybridization.from_file(tmp_path / name).Gamma, TURNING, 1e-15)
    table = xnrg.MatrixHybridization.from_function(turning)
    close(integral(table.omega, table.Gamma, 0.1j), integral(OMEGA, TURNING, 0.1j), 1e-5)


BATHS = {
    "table": lambda: two_levels(xnrg.MatrixHybridization(OMEGA, TURNING), 0.3)[0],
    "chain": lambda: xnrg.kondo(0.3, channels=2, bath=random_chain(1, 2, 2, "channel", True)),
    "field": lambda: xnrg.kondo(0.3, bath=xnrg.Zeeman(0.1, xnrg.Semicircle())),
    "gap": lambda: xnrg.kondo(0.3, bath=xnrg.Superconductor([0.1, 0.2], 0.4)).replace(gap=[0.3, 1]),
}


@pytest.mark.parametrize("name", BATHS)
def test_files_and_stores(name, tmp_path):
    options = {"N": 2, "keep": 50, "store": tmp_path / "store"}
    run = xnrg.solve(BATHS[name](), **options)
    xnrg.save(run, tmp_path / "run.nc")
    assert xnrg.rerun(xnrg.load(tmp_path / "run.nc"), store=options["store"]).identical(run)
    same(xnrg.rerun(run), run)


@pytest.mark.slow
def test_green_of_a_bath_that_turns():
    model, h = two_levels(xnrg.MatrixHybridization(OMEGA, TURNING))
    options = {"Lambda": 3.5, "z": [0.25, 0.5, 0.75, 1], "omega": [], "matsubara": [0, 3, 30]}
    run = xnrg.green(model, T=0.005, T_min=1e-3, matrix=True, **options)
    for n in run.n.values:
        z = 1j * np.pi * 0.005 * (2 * n + 1)
        want = np.linalg.inv(z * np.eye(2) - h - integral(OMEGA, TURNING, z))
        assert abs(run.G_matrix_matsubara.sel(n=n) - want).max() < 3e-3 * abs(want).max()
    assert not run.Sigma_matrix_matsubara.any()
