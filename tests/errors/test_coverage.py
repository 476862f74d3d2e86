"""Errors cover the truth where one run makes that hard. All runs are truncated."""

import numpy as np
import pytest
from scipy.special import expit, polygamma

import xnrg

pytestmark = pytest.mark.slow


def covers(run, name, true, part=np.abs):
    return (part(run[name].values - true) <= 2 * part(run[f"{name}_error"].values)).all()


def atom(eps, U, T, Gamma):
    """Sequential tunnelling, which is exact for Γ ≪ T."""
    n, poles = np.array([0, 1, 1, 2]), np.array([eps, eps + U])
    p = np.exp(-(eps * n + U * (n == 2)) / T)
    p /= p.sum()
    weights, x, nu = p[::2] + p[1::2], poles / T, 1j * np.pi * T
    G, current = (
        weights @ (1 / (nu - poles)),
        np.pi * Gamma * weights / (4 * T * np.cosh(x / 2) ** 2),
    )
    return {
        "conductance": current.sum(),
        "thermopower": -current @ x / current.sum(),
        "thermal_conductance": T * (current @ x**2 - (current @ x) ** 2 / current.sum()),
        "G_matsubara": G,
        "Sigma_matsubara": nu - eps - 1 / G,
        "chi_spin_matsubara": p[1] / (2 * T),
    }


@pytest.mark.parametrize(("eps", "U"), [(2.2, 4.8), (-1.16, 3.75), (-2.0, 3.9)])
def test_transport_with_a_level_near_T_at_a_small_lambda(eps, U):
    T, Gamma = 0.04, 4e-6
    options = {"omega": [], "matsubara": 1, "correlators": "chi_spin", "wrt": "eps", "Lambda": 2}
    run = xnrg.green(xnrg.anderson(eps * T, U * T, Gamma=Gamma), T=T, T_min=T / 10, **options)
    true, above, below = (atom((eps + h) * T, U * T, T, Gamma) for h in (0, 1e-5, -1e-5))
    for name in true:
        assert covers(run, name, true[name]), name
        assert covers(run, f"d_{name}", (above[name] - below[name]) / (2e-5 * T)), name
    assert run.conductance_error < 0.2 * run.conductance


def test_a_derivative_where_the_cut_parts_two_close_levels():
    T = 0.008602424103766694
    eps, U = -2.9280966721903314 * T, 4.220527398377873 * T
    n = np.array([0, 1, 1, 2])
    p = np.exp(-(eps * n + U * (n == 2)) / T)
    true = -np.cov(n, aweights=p, ddof=0) / T
    model = xnrg.anderson(eps, U, Gamma=1e-4 * T)
    options = {"T": T, "T_min": T / 10, "Lambda": 2, "observe": "n", "wrt": "eps"}
    assert covers(xnrg.thermal(model, method="forward_ad", **options), "d_expectation", true)
    assert covers(xnrg.green(model, omega=[], **options), "d_expectation", true)


@pytest.mark.parametrize("errors", [False, True])
def test_warm_phonons_that_fill_the_kept_space(errors):
    """An atom and a free oscillator. The defaults lose a quarter of their entropy."""
    T, omega, g, U, eps = 0.008164696, 0.009797666, 0.003498133, 0.012399283, -0.005001053
    n, y = np.array([0, 1, 1, 2]), omega / T
    p = np.exp(-(eps * n + U * (n == 2) - (g * (n - 1)) ** 2 / omega) / T)
    p /= p.sum()
    true = -p @ np.log(p) + y / np.expm1(y) - np.log(-np.expm1(-y))
    model = xnrg.anderson_holstein(eps, U, Gamma=1e-5 * T, omega0=omega, g=g)
    run = xnrg.thermal(model, T=T, errors=errors)
    assert 0.2 * true < true - run.entropy_imp < run.entropy_imp_error


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_step_narrower_than_the_broadening(order):
    """The golden rule for a spin 1 with an easy plane."""
    J, D, T = 0.002, 0.02, 4e-4
    S, f = xnrg.Spin("S", 1), xnrg.Channel("f")
    model = xnrg.Model(J=(J, xnrg.exchange(S, f)), D=(D, S.Sz * S.Sz))
    omega, step = D * np.array([0.7, 0.9, 0.95, 1.05, 1.1, 1.4, 6.0]), np.pi * J**2 / 4
    options = {"z": [0.25, 0.5, 0.75, 1], "keep": 300, "broadening_order": order}
    run = xnrg.green(model, T=T, T_min=T / 4, omega=omega, **options)
    true = -1j * step * expit((omega - D) / T)
    assert np.abs(run.t_matrix.imag - true.imag).max() > 0.25 * step
    assert covers(run, "t_matrix", true, lambda x: np.abs(x.imag))
    assert run.t_matrix_error.imag[0, -1] < 0.1 * step


def test_a_peak_narrower_than_the_broadening():
    options = {"T": 1e-3, "T_min": 3e-4, "z": [0.5, 1], "keep": 300, "self_energy": False}
    run = xnrg.green(xnrg.anderson(0.2, 0.0, Gamma=0.02), omega=[0.2], **options)
    true = -(1 / (-0.04 / np.pi * xnrg.FlatBand().green(0.2))).imag / np.pi
    assert run.A.max() < true / 3 and covers(run, "A", true)


@pytest.mark.parametrize("z", [[0.5, 1], [0.25, 0.5, 0.75, 1], [0.3, 0.4]])
@pytest.mark.parametrize("entry", ["thermal", "measured", "solve"])
def test_the_average_over_z_has_errors(entry, z):
    model, T = xnrg.anderson(0, 0, Gamma=0.003), np.geomspace(3e-4, 3e-3, 7)
    options = {"z": z, "T_min": 4e-5, "keep": 300}
    if entry == "solve":
        run = xnrg.solve(model, **options)
    else:
        run = xnrg.thermal(model, T=T, errors=entry == "measured", **options)
    mean, x = xnrg.z_average(run, T if entry == "solve" else None), 0.003 / (2 * np.pi * T)
    assert covers(mean, "heat_capacity_imp", 4 * (x - x * x * polygamma(1, 0.5 + x)))
    if entry != "solve" and 1 in z:
        assert mean.heat_capacity_imp_error.mean() < 0.8 * run.heat_capacity_imp_error.mean()
    if entry == "measured":
        np.testing.assert_allclose(mean.chi_imp_error_by_cause.sum("cause"), mean.chi_imp_error)


def test_a_mott_insulator_has_small_errors():
    """At large U, D = t²/2U² + 3t⁴/2U⁴ with t = 1/2."""
    run = xnrg.dmft.solve(6.0, 0.02, 2.8, start="insulator", Lambda=3, z=[0.5, 1], keep=400)
    assert covers(run, "filling", 1.0) and run.filling_error < 2e-3
    assert covers(run, "double_occupancy", 1 / (8 * 6**2) + 3 / (32 * 6**4))
    assert run.double_occupancy_error < 0.1 * run.double_occupancy


def test_dmft_measures_a_cut_in_energy():
    options = {"U": 2.0, "T": 0.03, "Lambda": 4, "z": 1, "tolerance": 3e-3}
    fine = xnrg.dmft.solve(keep=600, **options)
    run = xnrg.dmft.solve(keep=600, keep_energy=3.0, keep_min=40, errors=True, **options)
    assert run.Z_error_by_cause.sel(cause="truncation") > abs(run.Z - fine.Z) / 3 > 0


def test_a_derivative_that_is_small_beside_a_resonance_on_a_tilted_band():
    """One mesh detunes the level by 1% of Γ, which is more than its distance from resonance."""
    band = xnrg.Hybridization([-1, -0.5, 0.6, 0.8], [0.0, 0.6, 1.4, 0.0])
    eps, Gamma, T, x = 0.00131, 0.0042, 0.001, np.linspace(-40, 40, 1601)
    V, bell = np.sqrt(Gamma / np.pi / band.density(0.0)), 1 / (4 * np.cosh(x / 2) ** 2)
    d, Delta = xnrg.Orbital("d"), V**2 * band.green(x * T)
    G = 1 / (x * T - eps - Delta)
    model = xnrg.Model(eps=(eps, d.n), V=(V, xnrg.hopping(d, xnrg.Channel("f", band))))
    options = {"T": T, "T_min": T / 10, "wrt": "eps"}
    run = xnrg.thermal(model, **options)
    assert covers(run, "d_entropy_imp", np.trapezoid(2 * x * bell * G.imag, x) / np.pi)
    run = xnrg.green(model, omega=[], **options)
    assert covers(run, "d_conductance", np.trapezoid(bell * Delta.imag * (G * G).imag, x))


def test_a_derivative_whose_bend_in_temperature_masks_its_oscillation():
    eps, V, T, x = -0.0487, 0.1508, np.array([0.0109, 0.0076]), np.linspace(-40, 40, 1601)
    band, d = xnrg.Semicircle(), xnrg.Orbital("d")

    def chi(V):
        """Half the density of states that the level adds, under -f'."""
        omega = x * T[0]
        G = 1 / (omega - eps - V**2 * band.green(omega))
        added = -(G * (1 - V**2 * band.green(omega, derivative=True))).imag / np.pi
        return np.trapezoid(added / (8 * np.cosh(x / 2) ** 2), x)

    model = xnrg.Model(eps=(eps, d.n), V=(V, xnrg.hopping(d, xnrg.Channel("f", band))))
    run = xnrg.thermal(model, T=T, T_min=T[1] / 30, wrt="V").isel(T=0)
    assert covers(run, "d_chi_imp", (chi(V + 1e-6) - chi(V - 1e-6)) / 2e-6)


def test_the_last_iteration_does_not_rest_on_one_window_of_the_oscillation():
    """The slope of a free level's heat capacity at this T is 7.383, by its phase shift."""
    d, f = xnrg.Orbital("d"), xnrg.Channel("f", xnrg.Semicircle())
    model = xnrg.Model(eps=(-0.00556166, d.n), V=(0.043637, xnrg.hopping(d, f)))
    run = xnrg.solve(model, N=17, wrt="eps", errors=True).isel(N=-1)
    assert covers(run, "d_heat_capacity_imp", 7.383)
