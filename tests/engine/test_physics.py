"""Known physics: the Bethe ansatz, fixed points, and figures from NRG Ljubljana."""

import numpy as np
import pytest
from exact import dot, space
from helpers import close
from scipy.integrate import quad

import xnrg

LN2 = np.log(2)


def residual(run):
    """The mean of the last even and odd iteration."""
    return run.isel(N=[-2, -1]).mean("N")


def test_against_nrg_ljubljana():
    """Figures from NRG Ljubljana 2026.09 (R. Žitko), with its constant U/2 taken out."""
    model = xnrg.anderson(-0.4, 1.0, Gamma=0.1)
    run = xnrg.solve(
        model,
        Lambda=3.5,
        z=0.5,
        N=4,
        beta_bar=1.753868155893533,
        keep=[16, 64, 208, 220, 211],
        cut_gap=1e-9,
        wrt="eps",
    )
    close(
        run.sel(N=4)[["ground_energy", "entropy"]].to_array(),
        [-2.87099410886, 3.93859497186],
        1e-10,
    )
    close(run.d_free_energy[-1], 0.954295648632, 1e-10)


@pytest.mark.parametrize(
    ("u", "spin", "charge"), [(1.0, 2.7986550890, 0.3815290126), (2.0, 8.2034054723, 0.1590657197)]
)
def test_bethe_ansatz(u, spin, charge):
    """Susceptibilities over their values at U = 0, from the series of Zlatić and Horvatić."""
    Gamma = 1e-3
    U = u * np.pi * Gamma
    run = xnrg.solve(
        xnrg.anderson(-U / 2, U, Gamma=Gamma),
        discretization="wilson",
        N=32,
        keep=600,
        wrt=["B", "eps"],
        order=2,
    )
    close(-np.diag(run.d2_free_energy[-1]) * np.pi * Gamma * [2 / spin, 0.5 / charge], 1.0, 4e-3)


def test_kondo_temperature():
    J = np.array([0.1, 0.125, 0.3])
    run = xnrg.solve(xnrg.kondo(J), N=50)
    T_K = xnrg.kondo_temperature(run)
    assert T_K.dims == ("J",)
    # Two-loop scaling at weak coupling: T_K ∝ √J exp(-1/ρJ), with ρ = 1/2.
    exponent = np.diff(np.log(T_K / np.sqrt(J))) / np.diff(1 / J)
    assert abs(exponent[0] / -2 - 1) < 0.02
    fdm = xnrg.thermal(xnrg.kondo(0.3), T=float(T_K[2]), N=30)
    assert abs(fdm.entropy_imp - 0.5) < 0.02
    with pytest.warns(xnrg.NumericalWarning, match="longer chain"):
        assert xnrg.kondo_temperature(run.isel(N=slice(5))).isnull().all()


@pytest.mark.parametrize(("interleave", "keep"), [(False, 4000), (True, 8000)])
@pytest.mark.slow
def test_two_channel_kondo(interleave, keep):
    options = {"keep": keep, "N": 22, "beta_bar": 2.0, "interleave": interleave}
    run = xnrg.solve(xnrg.kondo(0.7, channels=2, asymmetry=[0.0, 0.1]), **options)
    critical, asymmetric = residual(run).entropy_imp.values
    assert abs(critical / (LN2 / 2) - 1) < 0.02
    assert abs(asymmetric) < 0.02


def test_underscreened_kondo():
    entropy = residual(xnrg.solve(xnrg.kondo(0.6, spin=1), N=40, beta_bar=1.2)).entropy_imp
    assert abs(entropy / LN2 - 1) < 0.01


def test_wilson_ratio():
    run = xnrg.solve(xnrg.kondo(0.25), Lambda=2.5, keep=2000, N=32, z=[0.5, 1.0], beta_bar=1.2)
    T = float(xnrg.kondo_temperature(run).mean()) / 50
    low = xnrg.z_average(run, T)
    assert abs(4 * np.pi**2 / 3 * low.chi_imp * T / low.entropy_imp / 2 - 1) < 0.02


def test_both_phases_of_the_pseudogap_model():
    """Gonzalez-Buxton and Ingersent: S = ln 2 and Tχ = 1/4, or S = 2r ln 2 and Tχ = r/8."""
    r = 0.25
    run = xnrg.solve(
        xnrg.anderson(-0.25, 0.5, Gamma=[0.01, 0.5], bath=xnrg.Pseudogap(r)), N=50, beta_bar=1.2
    )
    close(residual(run).entropy_imp, [LN2, 2 * r * LN2], 5e-3)
    close(residual(run.chi_imp * run.temperature), [1 / 4, r / 8], 2e-3)


@pytest.mark.slow
def test_occupation_on_an_asymmetric_table():
    omega = np.linspace(-1, 0.7, 35)
    values = 0.05 * (1 + 0.6 * omega + 0.3 * np.cos(3 * omega))
    eps, T = -0.04, 1e-3

    def delta(x):
        return np.trapezoid(np.interp(fine, omega, values) / (x - fine), fine) / np.pi

    fine = np.linspace(-1, 0.7, 200001)

    # The Matsubara sum: its first terms, and the rest as an integral.
    def term(n):
        x = 1j * (2 * n + 1) * np.pi * T
        return (1 / (x - eps - delta(x))).real

    exact = 1 + 4 * T * (sum(map(term, range(100))) + quad(term, 99.5, np.inf, epsabs=1e-3)[0])
    model = xnrg.anderson(eps, 0.0, bath=xnrg.Hybridization(omega, values))
    run = xnrg.z_average(
        xnrg.solve(model, Lambda=2.5, z=[0.25, 0.5, 0.75, 1.0], N=24, observe="n", wrt="eps"), T
    )
    assert abs(run.expectation - exact) < 1e-3
    close(run.d_free_energy, run.expectation)


def test_z_average_keeps_a_curie_law():
    run = xnrg.solve(xnrg.kondo(0.0), Lambda=4, z=[0.3, 0.8], N=12, keep=20, wrt="B", order=2)
    averaged = xnrg.z_average(run, np.geomspace(3e-3, 0.3, 9))
    close(averaged.d2_free_energy.squeeze() * averaged["T"], -0.25)
    assert xnrg.z_average(run).d2_free_energy.dims == ("T", "wrt", "wrt2")
    with pytest.raises(ValueError, match="T must lie between"):
        xnrg.z_average(run, 1e-9)


def impurity_levels(model):
    """Of the impurity alone: at V = 0 each first site multiplies the count by 4."""
    (shell,) = xnrg.shells(model, N=0, symmetry="none")
    channels = sum(isinstance(site, xnrg.Channel) for site in model.sites.values())
    return (shell.energies[()][0] + shell.ground_energy)[:: 4**channels]


def test_kanamori_multiplets():
    U, J = 1.0, 0.15
    pairs = [U - 3 * J] * 3 + [U - J] * 2 + [U + J]
    close(
        impurity_levels(xnrg.kanamori(0.0, U, J, 0.0)),
        [0] * 5 + pairs + [3 * U - 5 * J] * 4 + [6 * U - 10 * J],
    )


def test_double_dot_and_anisotropic_kondo():
    s = space(["a", "b"])
    a, b = s["a"], s["b"]
    hop = a.up.dag * b.up + a.down.dag * b.down
    H = -0.2 * (a.n + b.n) + 0.7 * (a.n_up * a.n_down + b.n_up * b.n_down) + 0.1 * (hop + hop.dag)
    H = H + 0.05 * dot(a, b) + 0.3 * (a.n * b.n) + 0.02 * (a.n - b.n)
    model = xnrg.double_dot(-0.2, 0.7, 0.0, t=0.1, J=0.05, U12=0.3, detuning=0.02)
    close(impurity_levels(model), np.linalg.eigvalsh(H.m.toarray()))
    close(xnrg.solve(xnrg.kondo(0.2, anisotropy=0.3), N=0).ground_energy, -0.5 / 4 - 0.2 / 2)


def test_phonons_lower_the_repulsion():
    """The Lang-Firsov shift, -g²/ω0 (n - 1)², is exact at V = 0."""
    model = xnrg.anderson_holstein(-0.05, 0.1, 0.0, omega0=0.2, g=0.15, phonons=24)
    close(impurity_levels(model)[:4], [-(0.15**2) / 0.2] * 2 + [-0.05] * 2)
