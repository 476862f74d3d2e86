"""`Lattice`, its reader, and the sums over k, which need no impurity solver."""

import numpy as np
import pytest
from crystals import SQUARE, honeycomb, on_mesh, two_orbitals
from helpers import close
from scipy.special import ellipk, expit

import xnrg
from xnrg.dmft import Lattice
from xnrg.dmft._call import checked_call
from xnrg.dmft._k_bubble import Conductivity


def bands_of(lattice, T=0.05, **options):
    call = checked_call(1.0, T, None, {"lattice": lattice, **options})
    return call.model.bands_at(call.solver)


def wannier90(H):
    """Its text, with a degeneracy of 2 along y."""
    size, weights = len(H[0, 0]), [1 + abs(R[1]) for R in H]
    rows = [
        f"{R[0]:5d}{R[1]:5d}{0:5d}{m + 1:5d}{n + 1:5d}{x.real:12.6f}{x.imag:12.6f}"
        for (R, h), weight in zip(H.items(), weights, strict=True)
        for (n, m), x in np.ndenumerate(weight * h.T)
    ]
    header = [" written today", f"{size:12d}", f"{len(H):12d}", "".join(f"{x:5d}" for x in weights)]
    return "\n".join([*header, *rows, ""])


TEXT = wannier90(two_orbitals(mixing=0.1j))
K = np.random.default_rng(0).random((5, 2))


@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("   ", "\t") + "\n\n",
        TEXT.replace("2.300000", "2.3D0"),
    ],
    ids=["as written", "windows", "tabs", "fortran"],
)
def test_a_file_gives_the_hoppings_back(text, tmp_path):
    (path := tmp_path / "x_hr.dat").write_bytes(text.encode())
    want = Lattice.from_hoppings(two_orbitals(mixing=0.1j)).hamiltonian(K)
    close(Lattice.from_wannier90(path).hamiltonian(K), want, 1e-12)
    close(Lattice(two_orbitals(mixing=0.1j)).hamiltonian([0.25, 0.25])[0, 1], 0.1j, 1e-12)


def test_the_shifts_beside_a_file(tmp_path):
    """On a mesh of two points, half of the hopping at R = 1 belongs at R = -1."""
    (tmp_path / "x_hr.dat").write_text("\n1\n2\n1 1\n0 0 0 1 1 0.5 0.0\n1 0 0 1 1 -0.4 0.0\n")
    with pytest.raises(ValueError, match="not Hermitian"):
        Lattice.from_wannier90(tmp_path / "x_hr.dat")
    shifts = "## header\n0 0 0 1 1\n1\n0 0 0\n1 0 0 1 1\n2\n0 0 0\n-2 0 0\n"
    (tmp_path / "x_wsvec.dat").write_text(shifts)
    found = Lattice.from_wannier90(tmp_path / "x_hr.dat").hamiltonian(K[:, :1])
    close(found.ravel(), 0.5 - 0.4 * np.cos(2 * np.pi * K[:, 0]))
    (tmp_path / "x_wsvec.dat").write_text(shifts[:-7])
    with pytest.raises(ValueError, match=r"x_wsvec\.dat is cut short"):
        Lattice.from_wannier90(tmp_path / "x_hr.dat")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "cut short"),
        (TEXT[:-50], "cut short: it ends before row 20 of 20"),
        (TEXT[:-20], "line 24: the file is cut short"),
        (TEXT + TEXT[-50:], "goes on"),
        (TEXT.replace("-0.250000", "-0.260000", 1), r"not Hermitian: at R = \(1, 0, 0\)"),
        (TEXT.replace("2.300000", "********"), "line 5: expected row 1"),
        (TEXT.replace("2.300000", "NaN"), "line 5"),
        (TEXT.replace("    2    1 ", "    1    1 ", 1), "repeated"),
        (TEXT.replace("    1    1    1    2    2", "    1    0    1    2    2"), "at least 1"),
        (TEXT.replace("           2", "          90", 1), "limits are 32"),
        (TEXT.partition("\n")[2], "line 3"),
    ],
    ids=lambda x: x[:12],
)
def test_bad_files(text, message, tmp_path):
    (path := tmp_path / "x_hr.dat").write_text(text)
    with pytest.raises(ValueError, match=message):
        Lattice.from_wannier90(path)


TWO = Lattice(two_orbitals())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Lattice({(1, 0): -1.0}), "Give both R and -R"),
        (lambda: Lattice({0: np.eye(2), 1: 1.0}), "of one size"),
        (lambda: Lattice({0.5: 1.0}), "component of R"),
        (lambda: Lattice({0: 1.0}, cell=[[1, 1], [2, 2]]), "independent"),
        (lambda: SQUARE.replace(t3=1), "unknown coupling"),
        (lambda: bands_of(Lattice.square(0.0)), "does not hop"),
        (lambda: bands_of(xnrg.Semicircle()), "goes in dos"),
        (lambda: bands_of(SQUARE, dos=xnrg.Semicircle()), "not both"),
        (lambda: bands_of(SQUARE, wrt="t3"), "wrt takes mu, U, B, t, t2"),
        (lambda: bands_of(SQUARE, double_counting=1.0), "only shift mu"),
        (lambda: bands_of(TWO, correlated=[3]), "orbital in correlated"),
        (lambda: bands_of(TWO, correlated=[1]), "need double_counting"),
        (lambda: bands_of(TWO, bands=3), "equally many"),
        (lambda: bands_of(TWO, filling=4), "filling"),
        (lambda: bands_of(TWO, k_points=10**9), "limited to 5000000"),
        (lambda: bands_of(TWO, superconducting=True), "either equal or"),
        (lambda: bands_of(Lattice.square(0.1, 0.3), neel=True), "odd"),
    ],
)
def test_bad_lattices(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_densities_of_states_against_closed_forms():
    band, x = bands_of(Lattice.square(0.25)).widest, np.array([0.01, 0.1, 0.5, 0.99])
    close(band.dos.density(x) / (2 / np.pi**2 * ellipk(1 - x**2)), 1, 1e-3)
    assert band.symmetric
    close(bands_of(Lattice.cubic(1.0), k_points=14000).widest.variance, 6, 1e-3)
    close(bands_of(Lattice.triangular(1.0), k_points=4096).widest.dos.omega[[0, -1]], [-6, 3], 0.01)


@pytest.mark.parametrize(
    ("H", "correlated", "shape", "by_density"),
    [
        (honeycomb(), [[1], [2]], (1, 1, 1), True),
        (honeycomb(mass=0.01), [[1], [2]], (2, 1, 1), False),
        (two_orbitals(mixing=0, between=0), None, (1, 2, 2), True),
        (two_orbitals(mixing=0), None, (1, 2, 2), False),
        (two_orbitals(), None, (1, 3, 2), False),
        (two_orbitals(mixing=0.1j), None, (1, 4, 2), False),
    ],
)
def test_what_is_equal_and_what_mixes(H, correlated, shape, by_density):
    call = checked_call(
        1.0, 0.05, None, {"lattice": Lattice(H), "correlated": correlated, "k_points": 1000}
    )
    assert call.model.bands_at(call.solver).shape == shape
    assert bool(call.model.crystal.separate) == by_density


def damped(bands, rates):
    """A Σ with a constant damping of each orbital, and a mass."""
    Sigma = np.zeros((len(bands.widest.omega), *bands.shape), complex)
    Sigma[:, 0, :2] = (np.outer(bands.widest.omega, [-0.5, 0]) - 1j * np.array(rates))[..., None]
    return Sigma


@pytest.mark.parametrize("mixing", [0.1, 0.1j])
def test_the_sum_over_k_against_a_plain_one(mixing):
    H = two_orbitals(mixing=mixing)
    bands = bands_of(Lattice(H), k_points=40_000)
    Sigma = damped(bands, [0.1, 0.05])
    G, omega = bands.elements.matrices(bands.close(Sigma, 0.0)["G"])[:, 0, 0], bands.widest.omega
    for i in np.searchsorted(omega, [-0.4, 0.0, 0.2]):
        zeta = np.diag(omega[i] + 2.5 - Sigma[i, 0, :2, 0])
        close(G[i], np.linalg.inv(zeta - on_mesh(H, 100)).mean(axis=0), 0.01)
    # Without damping Γ is still smooth and positive, and has the weight that the hoppings give it.
    Gamma = bands.elements.matrices(bands.close(0 * Sigma, 0.0)["next"])[:, 0, 0]
    assert np.linalg.eigvalsh(Gamma).min() > -1e-12
    weight = np.sum([h @ h.conj().T for R, h in H.items() if any(R)], axis=0)
    close(np.trapezoid(Gamma, omega, axis=0) / np.pi, weight, 1e-3)


@pytest.mark.slow
def test_the_conductivity_against_a_plain_sum():
    H, T, rates = two_orbitals(), 0.05, np.array([0.1, 0.03])
    bands, x = bands_of(Lattice(H), T, k_points=20_000), np.linspace(-1.1, 0.5, 161)
    Omega = np.array([0.0, 0.1, 0.5])
    conductivity = Conductivity.of(bands, Omega, False)
    found = conductivity(bands, bands.arguments(damped(bands, rates), 0.0))[:, 0]
    Hk, v = on_mesh(H, 64), on_mesh(H, 64, lambda R: 1j * R[0])

    def vA(w):
        G = np.linalg.inv(np.diag(w * np.array([1.5, 1]) + 2.5 + 1j * rates) - Hk)
        return v @ (G.conj().mT - G) / (2j * np.pi)

    table = [vA(w) for w in np.linspace(-1.1, 1.0, 211)]
    for own, W in zip(found, Omega, strict=True):
        window = (expit(-x / T) - expit(-(x + W + 1e-7) / T)) / (W + 1e-7)
        traces = [
            np.einsum("kab,kba", table[i], table[i + round(100 * W)]).real for i in range(161)
        ]
        close(own / (2 * np.pi * np.trapezoid(window * traces, x) / len(Hk)), 1, 0.02)

    # A Drude peak far narrower than the mesh resolves, against Boltzmann's equation.
    rates, (energies, vectors) = 1e-5 * rates, np.linalg.eigh(on_mesh(H, 300) - 2.5 * np.eye(2))
    Sigma = damped(bands, rates).imag * 1j
    v = np.einsum("kan,kab,kbn->kn", vectors.conj(), on_mesh(H, 300, lambda R: 1j * R[0]), vectors)
    times = 1 / (2 * np.einsum("kan,a->kn", abs(vectors) ** 2, rates))
    want = 2 * np.sum(v.real**2 * times * expit(energies / T) * expit(-energies / T) / T) / 300**2
    close(conductivity(bands, bands.arguments(Sigma, 0.0))[0, 0] / want, 1, 0.02)


def test_a_coupling_may_open_a_dimension():
    """To first order, a hopping between planes moves as many states up as down."""
    between = {"tz": (0.0, {(0, 0, 1): -1, (0, 0, -1): -1})}
    bands = bands_of(Lattice({1: -0.5, -1: -0.5}, couplings=between), wrt="tz", k_points=2000)
    close(bands.sums.tables[0].speeds["tz"], 0, 1e-9)
