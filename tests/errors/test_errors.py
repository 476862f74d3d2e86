"""Every number is within its estimated error, or the call warns. All runs are truncated."""

import json
import warnings

import matplotlib
import numpy as np
import pytest
from helpers import ALL, close, same
from scipy.optimize import brentq
from scipy.special import polygamma

import xnrg
from xnrg._sweep.chunk import Chunk

matplotlib.use("Agg")
from matplotlib import pyplot

pytestmark = pytest.mark.filterwarnings(
    "error::xnrg.TruncationWarning", "error::xnrg.NumericalWarning"
)

GAMMA = 1e-3
SPIN, CHARGE = 8.2034054723, 0.1590657197  # the Bethe ansatz at U = 2πΓ, over the free values
KONDO = xnrg.anderson(-np.pi * GAMMA, 2 * np.pi * GAMMA, Gamma=GAMMA)
FREE = xnrg.anderson(0, 0, Gamma=GAMMA)
QUICK = xnrg.anderson(-0.1, 0.3, Gamma=0.08)


def free_heat_capacity(T):
    x = GAMMA / (2 * np.pi * np.asarray(T))
    return 4 * (x - x * x * polygamma(1, 0.5 + x))


def covers(run, name, true, part=np.real, slack=0.003):
    """`slack` is for the finite band and T, which the closed forms lack."""
    error = np.abs(part(run[name].values) - true)
    assert (error <= 2 * part(run[f"{name}_error"].values) + slack * np.abs(true)).all()


def test_a_plain_thermal_covers_its_oscillation():
    T = GAMMA * np.geomspace(0.03, 5, 9)
    run = xnrg.thermal(FREE, T=T, T_min=T[0] / 10)
    assert abs(run.heat_capacity_imp / free_heat_capacity(T) - 1).max() > 0.5
    covers(run, "heat_capacity_imp", free_heat_capacity(T))
    assert run.heat_capacity_imp_error.max() < 0.15


@pytest.mark.parametrize("errors", [False, True])
def test_solve_covers_its_oscillation(errors):
    run = xnrg.solve(FREE, N=22, errors=errors).isel(N=slice(10, None))
    true = free_heat_capacity(run.temperature.values)
    covers(run, "heat_capacity_imp", true)
    assert run.heat_capacity_imp_error.max() < 3 * abs(run.heat_capacity_imp - true).max()


def test_a_plain_green_covers_its_broadening_and_is_quiet():
    omega = GAMMA / SPIN / 30
    run = xnrg.green(KONDO, T=omega / 50, T_min=omega / 500, omega=omega)
    rate = (SPIN - CHARGE) ** 2 * omega**2 * (1 + (np.pi / 50) ** 2) / (8 * GAMMA)
    covers(run, "Sigma", -rate, np.imag)
    covers(run, "Z", 2 / (SPIN + CHARGE))
    assert run.Sigma_error.dtype == complex and (run.Z_error / run.Z).max() < 0.02


def test_one_z_covers_the_coarse_band_edge():
    options = {"T": 1e-4, "T_min": 2e-5, "wrt": "B", "order": 2, "keep": 300}
    run = xnrg.thermal(xnrg.kondo(0.4), z=[0.25, 0.5, 0.75, 1], **options)
    assert abs(run.d2_free_energy / run.d2_free_energy.mean("z") - 1).max() > 0.03
    covers(run, "d2_free_energy", run.d2_free_energy.mean("z").values)


@pytest.mark.parametrize("entry", [xnrg.thermal, xnrg.green])
@pytest.mark.parametrize("seed", range(3))
def test_a_cut_at_a_small_lambda_shows_in_what_moves_with_T(entry, seed):
    """The cut cools any atom, which changes its numbers by several per cent.

    The errors must meet the manual's promise of twice the estimate, and must be of use.
    """
    T = 0.04
    eps, U = T * np.random.default_rng(seed).uniform([0.5, 0.3], [2.5, 3.0])
    n, energy = np.array([0, 1, 1, 2]), np.array([0, eps, eps, 2 * eps + U])
    p = np.exp(-energy / T) / np.exp(-energy / T).sum()
    exact = {"expectation": p @ n, "d_expectation": ((p @ n) ** 2 - p @ n**2) / T}
    exact["entropy_imp"] = -p @ np.log(p)
    model = xnrg.anderson(eps, U, Gamma=1e-6)
    run = entry(model, T=T, T_min=T / 4, Lambda=2, observe="n", wrt="eps")
    assert abs(run.expectation / exact["expectation"] - 1) > 0.01
    for name in exact.keys() & set(run.data_vars):
        covers(run, name, exact[name], slack=0)
        assert run[f"{name}_error"] < 0.3 * abs(exact[name]), name


def test_a_short_chain_shows_in_the_error():
    options = {"T": 0.01, "z": [0.5, 1], "omega": []}
    short, long = (xnrg.green(QUICK, N=N, **options) for N in (10, 16))
    covers(short, "conductance", float(long.conductance), slack=0)
    assert short.conductance_error > 2 * long.conductance_error


@pytest.mark.parametrize("beta_bar", [0.9, 5.0])
def test_a_low_cut_warns_whatever_beta_bar(beta_bar):
    with pytest.warns(xnrg.TruncationWarning, match=r"Pass keep=\d+ or more") as caught:
        xnrg.solve(QUICK, N=10, keep=50, beta_bar=beta_bar)
    assert caught[0].filename == __file__
    advised = int(str(caught[0].message).split("keep=")[1].split()[0])
    assert xnrg.solve(QUICK, N=10, keep=advised, beta_bar=1.2).kept.max() >= advised


@pytest.mark.parametrize("entry", [xnrg.thermal, xnrg.green])
def test_two_channels_at_the_default_keep_warn(entry):
    with pytest.warns(xnrg.TruncationWarning, match="cut lies"):
        entry(xnrg.double_dot(-0.1, 0.2, Gamma=0.05), T=0.1, N=5)


def test_a_boson_cutoff_that_is_too_low():
    model = xnrg.anderson_holstein(-0.5, 1.0, V=1e-4, omega0=0.05, g=[0.0, 0.15])
    options = {"T": 0.02, "keep": ALL, "observe": "double_occupancy"}
    chain = {"V": 1e-4, "bath": xnrg.Chain([]), "omega0": 0.05, "g": 0.15}
    with pytest.warns(xnrg.TruncationWarning, match=r"pass phonons=\d\d"):
        xnrg.solve(model, N=0)
    # Lang and Firsov: U is lowered by 2g²/ω0, to 0.1.
    exact = 0.5 / (1 + np.exp(0.1 / 0.04))
    run = xnrg.thermal(xnrg.anderson_holstein(-0.5, 1.0, **chain), accuracy=0.01, **options)
    close(run.expectation / exact, 1.0, 1e-3)
    with pytest.warns(xnrg.TruncationWarning, match="phonons"):
        fixed = xnrg.anderson_holstein(-0.5, 1.0, phonons=16, **chain)
        run = xnrg.thermal(fixed, errors=True, **options)
    covers(run, "expectation", exact)
    assert run.expectation_error_by_cause.idxmax("cause") == "phonons"


def test_a_hot_boson_shows_in_the_error():
    model = xnrg.anderson_holstein(0, 0, 0.1, omega0=0.05, g=0, phonons=8, bath=xnrg.Chain([]))
    run = xnrg.thermal(model, T=0.2, observe="phonons")
    covers(run, "expectation", 1 / np.expm1(0.25), slack=0)


def test_measured_errors_leave_the_numbers_alone_and_name_the_cause():
    options = {"T": 0.01, "N": 12, "keep": 300, "omega": 0.1, "matsubara": 1, "wrt": "U"}
    plain, run = (xnrg.green(QUICK, errors=x, **options) for x in (False, True))
    names = [name for name in plain.data_vars if "_error" not in name]
    same(run, plain[names], 0)
    for name in set(names) - {"kept"}:
        close(run[f"{name}_error_by_cause"].sum("cause"), run[f"{name}_error"])
    assert run.Sigma_error_by_cause.imag.isel(spin=0).idxmax("cause") == "broadening"


def test_measured_errors_of_solve_over_z_with_differences():
    options = {"N": 5, "z": [0.3, 1.0], "wrt": "U", "method": "finite_difference", "levels": 4}
    options["beta_bar"] = 2.5
    run = xnrg.solve(QUICK, errors=True, keep=300, **options)
    assert run.levels_error.dims == run.levels.dims and run.levels_error.max() < 0.02
    step = run.d_free_energy_error_by_cause.sel(cause="step")
    assert 0 < step.min() < step.max() < 1e-7 < run.d_free_energy_error.max()


def test_accuracy_of_the_heat_capacity():
    T = GAMMA * np.array([0.1, 1.0])
    run = xnrg.thermal(FREE, T=T, accuracy=0.02)
    assert (
        "z" not in run.dims and (run.heat_capacity_imp_error < 0.02 * run.heat_capacity_imp).all()
    )
    covers(run, "heat_capacity_imp", free_heat_capacity(T))


@pytest.mark.slow
def test_accuracy_keeps_what_is_given_and_repeats(tmp_path, monkeypatch):
    model, options = QUICK.replace(U=[0.3, 0.4]), {"T": 0.05, "Lambda": 6.0, "wrt": "U"}
    run = xnrg.thermal(model, accuracy=0.05, store=tmp_path, **options)
    chosen = json.loads(run.options)
    assert run.Lambda == 6 and run.d_free_energy_error.dims == ("U", "wrt") and not run.failed.any()
    settings = {name: chosen.get(name) for name in ("z", "keep", "N", "cut_gap", "precision")}
    plain = xnrg.thermal(model, **settings, **options)
    close(run.entropy_imp, plain.entropy_imp.mean("z"))
    assert xnrg.rerun(run).identical(run)
    monkeypatch.setattr(Chunk, "run", lambda _: pytest.fail("work was done again"))
    same(xnrg.thermal(model, accuracy=0.05, store=tmp_path, **options), run)
    with pytest.raises(ValueError, match="other settings"):
        xnrg.thermal(model, store=tmp_path, **options)


@pytest.mark.parametrize(
    ("limit", "message"), [({"time_limit": 1e-3}, "time_limit="), ({"keep": 100}, "about keep=")]
)
def test_an_accuracy_out_of_reach_warns(limit, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = xnrg.thermal(QUICK, T=0.05, z=[0.5, 1], Lambda=4, accuracy=1e-5, **limit)
    (text,) = [str(x.message) for x in caught if x.category is xnrg.NumericalWarning]
    assert "was not reached" in text and message in text and run.entropy_imp_error > 0


@pytest.mark.slow
def test_accuracy_governs_the_cut_of_solve():
    run = xnrg.solve(QUICK, N=8, accuracy=0.01, levels=4)
    fine = xnrg.solve(QUICK, N=8, keep=2 * int(json.loads(run.options)["keep"]), levels=4)
    assert run.Lambda == 3 and abs(run.heat_capacity_imp - fine.heat_capacity_imp).max() < 0.005


def test_a_kernel_of_higher_order_keeps_the_weight_and_sheds_the_bias():
    """A Lorentzian's tail, which the plain kernel lifts."""
    model, omega = xnrg.anderson(0, 0, Gamma=0.003), np.array([0.02, 0.05])
    options = {"T": 1e-3, "N": 16, "z": [0.25, 0.5, 0.75, 1], "keep": 300, "broadening": 0.35}
    exact = -(1 / (omega - 0.006 / np.pi * xnrg.FlatBand().green(omega))).imag / np.pi
    mesh = np.concatenate([omega, 1e-3 * np.sinh(np.linspace(-10, 10, 500))])
    errors = []
    for order in (1, 2):
        A = xnrg.green(model, omega=mesh, self_energy=False, broadening_order=order, **options).A[0]
        close(A[2:].integrate("omega"), 1.0, 1e-3)
        errors.append(float(abs(A[:2] / exact - 1).max()))
    assert errors[1] < 0.015 < 0.05 < errors[0]


@pytest.mark.slow
def test_transport_through_a_resonant_level():
    T, x = 0.5 * GAMMA, np.linspace(-40, 40, 4001)

    def exact(eps):
        passing = GAMMA**2 / ((x * T - eps) ** 2 + GAMMA**2) / (4 * np.cosh(x / 2) ** 2)
        G, first, second = (np.trapezoid(passing * x**k, x) for k in range(3))
        return np.array([G, -first / G, T * (second - first**2 / G)])

    options = {"T": T, "T_min": T / 10, "z": [0.5, 1], "omega": [], "self_energy": False}
    run = xnrg.green(xnrg.anderson(1.5 * GAMMA, 0, Gamma=GAMMA), wrt="eps", keep=700, **options)
    slopes = (exact(1.501 * GAMMA) - exact(1.499 * GAMMA)) / (0.002 * GAMMA)
    names = "conductance", "thermopower", "thermal_conductance"
    for name, value, slope in zip(names, exact(1.5 * GAMMA), slopes, strict=True):
        close(run[name] / value, 1.0, 0.005)
        covers(run, f"d_{name}", slope)


def test_kondo_temperatures():
    """1/4χ is πΓ/2 over the Bethe ansatz's susceptibility. Wilson's number is 0.4128."""
    run = xnrg.thermal(KONDO, T=GAMMA * np.geomspace(3e-3, 0.3, 30), T_min=1e-6, z=[0.5, 1])
    T_K = xnrg.kondo_temperature(xnrg.z_average(run), definition="chi")
    close(T_K / (np.pi * GAMMA / 2 / SPIN), 1.0, 0.015)
    for result in (run, xnrg.z_average(run)):
        found = xnrg.kondo_temperature(result, definition="chi", errors=True)
        covers(found, "kondo_temperature", np.pi * GAMMA / 2 / SPIN)
        assert (found.kondo_temperature_error < 0.3 * found.kondo_temperature).all()
    flow = xnrg.solve(xnrg.kondo(0.25), N=26, keep=800)
    wilson, quarter = (xnrg.kondo_temperature(flow, definition=x) for x in ("wilson", "chi"))
    close(wilson / quarter / 0.4128, 1.0, 0.03)
    with pytest.warns(xnrg.NumericalWarning, match="T_K is NaN"):
        assert np.isnan(xnrg.kondo_temperature(flow.isel(N=slice(8)), definition="chi"))


def test_half_the_conductance():
    """At U = 0, G = x ψ'(1/2 + x) with x = Γ/2πT, which is 1/2 at T = 0.7854 Γ roughly."""
    T = GAMMA * np.array([0.02, 0.5, 0.7, 1.0, 1.4])
    run = xnrg.green(FREE, T=T, T_min=4e-6, z=[0.5, 1], omega=[], self_energy=False, keep=700)
    x = GAMMA / (2 * np.pi * xnrg.kondo_temperature(run, definition="conductance").item())
    close(x * polygamma(1, 0.5 + x), 0.5, 0.005)
    true = GAMMA / (2 * np.pi * brentq(lambda x: x * polygamma(1, 0.5 + x) - 0.5, 0.1, 1))
    found = xnrg.kondo_temperature(run, definition="conductance", errors=True)
    covers(found, "kondo_temperature", true, slack=0)
    assert found.kondo_temperature_error < 0.1 * true


def test_plots_draw_errors_as_bands():
    run = xnrg.thermal(QUICK, T=[0.1, 0.2, 0.4], N=8)
    (band,) = xnrg.plot.thermodynamics(run, "chi_imp").collections
    top = (run.chi_imp + run.chi_imp_error) * run["T"]
    close(band.get_paths()[0].vertices[:, 1].max(), top.max())
    assert len(xnrg.plot.spectrum(xnrg.green(QUICK, T=0.5, N=2), "G", spin="up").collections) == 2
    pyplot.close("all")


@pytest.mark.slow
def test_the_static_susceptibility_both_ways():
    options = {"T": 0.02 * GAMMA, "accuracy": 0.01}
    static = xnrg.thermal(KONDO, wrt="B", order=2, **options).squeeze()
    run = xnrg.green(KONDO, orbital=False, correlators="chi_spin", omega=[], matsubara=1, **options)
    apart = abs(run.chi_spin_matsubara.real + static.d2_free_energy)
    assert apart < run.chi_spin_matsubara_error.real + static.d2_free_energy_error
    assert apart < 0.01 * abs(static.d2_free_energy)


@pytest.mark.slow
def test_accuracy_with_an_executor():
    from concurrent.futures import ThreadPoolExecutor

    options = {"T": 0.05, "omega": 0.0, "accuracy": 0.05}
    with ThreadPoolExecutor(2) as executor:
        same(xnrg.green(QUICK, executor=executor, **options), xnrg.green(QUICK, **options))


@pytest.mark.slow
def test_dmft_errors_and_accuracy(tmp_path):
    with pytest.warns(xnrg.NumericalWarning, match="resistivity may be off.*all else has"):
        fine = xnrg.dmft.solve(1.5, 0.02, accuracy=0.03, store=tmp_path)
    assert fine.converged and fine.Z_error < 0.02 * fine.Z
    with pytest.warns(xnrg.NumericalWarning, match="resistivity"):
        close(xnrg.rerun(fine).Z, fine.Z, 1e-3)
    for errors in (False, True):
        run = xnrg.dmft.solve(1.5, 0.02, Lambda=3.0, z=1.0, keep=500, errors=errors)
        covers(run, "resistivity", float(fine.resistivity), slack=0)
        for name in ("Z", "double_occupancy"):
            covers(run, name, float(fine[name]), slack=0)
            assert run[f"{name}_error"] < 0.15 * run[name]
    assert "broadening" in run.A_error_by_cause.cause
    with pytest.warns(xnrg.TruncationWarning, match="cut lies") as caught:
        xnrg.dmft.solve(1.5, 0.02, z=1.0, keep=100, tolerance=0.02)
    assert len(caught) == 1


TILTED = xnrg.Hybridization([-1, -0.5, 0.6, 0.8], [0.0, 0.6, 1.4, 0.0])


def level_on_a_tilted_band(eps=-0.005, V=0.05):
    """The model, temperatures over one period, and the heat capacity from the phase shift."""
    d, f = xnrg.Orbital("d"), xnrg.Channel("f", TILTED)
    T, x = 1e-4 * 4 ** (np.arange(4) / 4), np.linspace(-30, 30, 241)
    omega = np.outer(T, x)
    phase = np.angle(1 / (omega - eps - V**2 * TILTED.green(omega)))
    kernel = (2 * x * x * np.tanh(x / 2) - 4 * x) / (4 * np.pi * np.cosh(x / 2) ** 2)
    model = xnrg.Model(eps=(eps, d.n), V=(V, xnrg.hopping(d, f)))
    return model, T, np.trapezoid(phase * kernel, x)


@pytest.mark.slow
def test_an_oscillation_that_outlasts_the_average_is_reported():
    """Žitko's phase shift varies with z on this band, and no number of z mends that."""
    model, T, true = level_on_a_tilted_band()
    with pytest.warns(xnrg.NumericalWarning, match="mostly from the discretization"):
        run = xnrg.thermal(
            model, T=T, accuracy=0.01, Lambda=4, z=[0.25, 0.5, 0.75, 1], discretization="zitko"
        )
    assert abs(run.heat_capacity_imp / true - 1).max() > 0.03
    covers(run, "heat_capacity_imp", true)


@pytest.mark.slow
def test_accuracy_is_met_on_a_band_that_is_not_symmetric():
    model, T, true = level_on_a_tilted_band()
    run = xnrg.thermal(model, T=T, accuracy=0.01)
    assert abs(run.heat_capacity_imp / true - 1).max() < 0.01
    same(xnrg.rerun(run), run)


@pytest.mark.slow
def test_a_small_thermopower_on_such_a_band_is_within_its_error():
    model, *_ = level_on_a_tilted_band()
    T, omega = 1.3e-5, np.array([-1e-6, 1e-6])
    passing = TILTED.density(omega) * (1 / (omega + 0.005 - 0.05**2 * TILTED.green(omega))).imag
    mott = -(np.pi**2) / 3 * T * np.diff(np.log(-passing)).item() / 2e-6
    run = xnrg.green(model, T=T, omega=[], self_energy=False, accuracy=0.01)
    covers(run, "thermopower", mott, slack=0.0)
