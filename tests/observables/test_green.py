"""The full density matrix under truncation: sum rules, derivatives and Fermi-liquid relations."""

import tempfile

import numpy as np
import pytest
import xarray as xr
from helpers import ALL, close, same
from scipy.integrate import quad

import xnrg
from xnrg._observables import probes

MODEL = xnrg.anderson(-0.11, 0.3, 0.12, B=0.002)
SMALL = {"T": 3e-3, "N": 16, "keep": 100}
FOUR = [0.25, 0.5, 0.75, 1.0]
TABLE = np.linspace(-1, 1, 21)


def relative(got, want):
    return float(np.abs(np.asarray(got) - np.asarray(want)).max() / np.abs(want).max())


def test_sum_rule(backend):
    run = xnrg.green(MODEL, wrt=["U", "V", "B", "t_4", "e_2"], raw=True, **SMALL, **backend)
    assert abs(run.weight.sum("pole") - 1).max() < 1e-12
    assert abs(run.d_weight.sum("pole")).max() < 1e-9
    close(run.spectral_weight, 1.0, 1e-12)
    close(run.A.integrate("omega"), 1.0, 3e-3)


def differences(run, up, down, step):
    for name in run.data_vars:
        if f"d_{name}" in run and name != "spectral_weight" and "_error" not in name:
            yield name, relative(run[f"d_{name}"].isel(wrt=0), (up[name] - down[name]) / (2 * step))


@pytest.mark.parametrize("name", ["eps", "U", "V", "B"])
@pytest.mark.parametrize("symmetry", ["auto", pytest.param("none", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_derivatives_at_frozen_truncation(name, symmetry):
    """At the symmetric point, where degeneracy is worst."""
    model, step = xnrg.anderson(-0.15, 0.3, 0.12), 1e-7
    options = {
        "T": 0.01,
        "N": 12,
        "matsubara": 8,
        "omega": np.linspace(-0.6, 0.6, 121),
        "symmetry": symmetry,
    }
    run = xnrg.green(model, wrt=name, keep=50, **options)
    frozen = {"keep": run.kept, "cut_gap": 1e-9, **options}
    up, down = (
        xnrg.green(model.replace(**{name: model.couplings[name] + h}), **frozen)
        for h in (step, -step)
    )
    with np.errstate(divide="ignore"):  # here the conductance has no slope in eps
        errors = dict(differences(run, up, down, step))
    assert max(errors["G_matsubara"], errors["Sigma_matsubara"]) < 1e-5
    assert max(errors["A"], errors["G"], errors["Sigma"]) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("discretization", ["zitko", "campo", "wilson"])
def test_derivative_along_a_change_of_the_bath(discretization):
    Gamma, change, step = 0.04 * (1 + 0.3 * TABLE), 0.03 * np.cos(4 * TABLE + 1), 1e-5
    options = {
        **SMALL,
        "discretization": discretization,
        "z": [0.4, 0.9],
        "matsubara": 4,
        "observe": "n",
    }
    options |= {"omega": np.linspace(-0.93, 0.93, 61), "correlators": ["chi_spin", "t_matrix"]}

    def run(h, **more):
        return xnrg.green(
            xnrg.anderson(-0.1, 0.3, bath=xnrg.Hybridization(TABLE, Gamma + h * change)),
            **options,
            **more,
        )

    centre, up, down = run(0.0, along=(TABLE, change)), run(step), run(-step)
    assert up.kept.equals(down.kept)
    errors = dict(differences(centre, up, down, step))
    assert len(errors) > 10 and max(errors.values()) < 1e-4


def test_along_the_band_itself_is_gamma():
    run = xnrg.green(
        MODEL, wrt="Gamma", along={"flat": lambda w: 1.0}, matsubara=3, omega=[0.1], **SMALL
    )
    for name in ("d_G_matsubara", "d_G"):
        close(run[name].sel(wrt="flat"), run[name].sel(wrt="Gamma"), 1e-8)


def test_chain_coefficients_move_the_spectrum():
    chain, step = xnrg.wilson_chain(xnrg.FlatBand(), N=16), 1e-8
    options = {**SMALL, "omega": np.linspace(-0.5, 0.5, 41), "matsubara": 3}

    def run(h, **more):
        bath = xnrg.Chain(chain.hoppings + h * (np.arange(16) == 6))
        return xnrg.green(xnrg.anderson(-0.11, 0.3, 0.12, bath=bath), **options, **more)

    errors = dict(differences(run(0.0, wrt="t_6"), run(step), run(-step), step))
    assert errors["G_matsubara"] < 1e-5 and errors["A"] < 1e-3


@pytest.mark.slow
def test_grids_symmetries_and_temperatures(backend):
    model = xnrg.anderson(
        xr.DataArray([-0.15, 0.3, -2.0], dims="i"), xr.DataArray([0.3, 0.0, 5.0], dims="i"), 0.1
    )
    options = {
        "N": 8,
        "keep": 50,
        "wrt": ["U"],
        "matsubara": 2,
        "omega": [-0.2, 0.0, 0.1],
        "correlators": "chi_spin",
    }
    grid = xnrg.green(model, T=[0.02, 0.3], chunk=3, **options, **backend)
    assert grid.d_A.dims == ("i", "T", "spin", "omega", "wrt")
    for i, T, symmetry in ((0, 0.02, "none"), (1, 0.3, "charge+sz"), (2, 0.02, "auto")):
        lone = model.replace(eps=float(grid.eps[i]), U=float(grid.U[i]))
        same(grid.isel(i=i).sel(T=T), xnrg.green(lone, T=T, symmetry=symmetry, **options), 1e-8)


def test_interleaved_channels_give_the_same_correlators():
    model = xnrg.double_dot(-0.1, 0.3, 0.2, t=0.05, bath=xnrg.Chain([0.4]))
    options = {
        "T": 0.1,
        "keep": ALL,
        "wrt": ["t", "t_0:f2"],
        "matsubara": 2,
        "omega": [0.1],
        "orbital": "d2",
    }
    same(xnrg.green(model, interleave=True, **options), xnrg.green(model, **options), 1e-8)


def test_spilling_to_disk_changes_nothing(backend, tmp_path, monkeypatch):
    files, original = [], tempfile.TemporaryFile
    monkeypatch.setattr(
        tempfile, "TemporaryFile", lambda: files.append(original(dir=tmp_path)) or files[-1]
    )
    options = {"T": 0.05, "N": 6, "keep": 40, "wrt": "U", "omega": [0.1], **backend}
    same(xnrg.green(MODEL, memory=5000, **options), xnrg.green(MODEL, **options), 1e-12)
    assert len(files) == 1 and files[0].closed and not any(tmp_path.iterdir())


@pytest.mark.slow
def test_kondo_resonance():
    model, T = xnrg.anderson(-0.15, 0.3, Gamma=0.02), 1e-6
    options = {"T": T, "Lambda": 2.0, "z": FOUR, "T_min": T / 10}
    run = xnrg.green(model, correlators="chi_spin", matsubara=1, **options)
    assert abs(np.pi * 0.02 * run.A.sel(omega=0) - 1).max() < 0.005
    assert abs(run.conductance - 1) < 0.005
    assert run.Sigma.imag.max() <= 0
    static = -xnrg.thermal(model, wrt="B", order=2, **options).d2_free_energy.mean()
    assert abs(run.chi_spin.sel(omega=0) / static - 1) < 0.01
    assert abs(run.chi_spin_matsubara / static - 1) < 0.01
    # In the Kondo limit χ = 1/(πΓZ), as the Wilson ratio is 2.
    assert abs(static * np.pi * 0.02 * run.Z[0] - 1) < 0.05


@pytest.mark.slow
def test_friedel_sum_rule():
    model = xnrg.anderson(-0.01, 0.04, Gamma=0.004)
    run = xnrg.green(
        model, T=1e-6, Lambda=2.0, z=FOUR, T_min=1e-7, keep=1500, observe="n", omega=0.0
    )
    assert run.expectation < 0.9
    assert abs(np.pi * 0.004 * run.A / np.sin(np.pi * run.expectation / 2) ** 2 - 1).max() < 0.01


def test_the_resonant_level():
    omega, bath = np.linspace(-0.6, 0.6, 25), xnrg.Semicircle()
    model, options = (
        xnrg.anderson(-0.05, 0.0, 0.3, bath=bath),
        {"T": 1e-3, "Lambda": 2.0, "N": 26, "omega": omega},
    )
    exact = 1 / (omega + 0.05 - 0.09 * 2 * (omega - 1j * np.sqrt(1 - omega**2)))
    close(xnrg.green(model, keep=20, **options).G[0], exact, 1e-12)
    assert (
        relative(xnrg.green(model, self_energy=False, z=FOUR, keep=800, **options).G[0], exact)
        < 0.05
    )


@pytest.mark.parametrize("discretization", ["zitko", "wilson"])
def test_t_matrix_reaches_the_unitary_limit(discretization):
    run = xnrg.green(
        xnrg.kondo(0.4),
        T=1e-6,
        Lambda=2.0,
        z=[0.5, 1.0],
        T_min=1e-7,
        omega=[-2e-5, 2e-5],
        discretization=discretization,
    )
    close(-np.pi / 2 * run.t_matrix.imag, 1.0, 0.03)


def test_backward_gradient_equals_the_forward_one(backend):
    model = xnrg.anderson([-0.1, 0.2], 0.3, Gamma=0.03, bath=xnrg.Band(lambda w: 1 + w / 2))
    options = {"T": [0.02, 0.2], "N": 8, "keep": 60, "observe": ()}
    run = xnrg.thermal(
        model, wrt=["eps", "Gamma", "B", "hoppings", "energies", "e_1:up"], **options, **backend
    )
    assert run.wrt.size == 21
    for name in ("Gamma", "t_0", "t_7", "e_0", "e_5", "e_1:up"):
        close(
            run.d_free_energy.sel(wrt=[name]),
            xnrg.thermal(model, wrt=name, **options).d_free_energy,
        )


@pytest.mark.slow
def test_thermal_derivatives_of_the_truncated_run():
    options = {
        "T": [0.01, 0.1],
        "N": 12,
        "keep": 60,
        "wrt": ["U", "B", "e_3"],
        "order": 2,
        "observe": ["n", "Sz"],
    }
    want = xnrg.thermal(MODEL, method="forward_ad", **options)
    got = xnrg.thermal(MODEL, method="finite_difference", **options)
    for name, tolerance in (
        ("d_free_energy", 1e-8),
        ("d_expectation", 1e-7),
        ("d2_free_energy", 1e-4),
    ):
        close(got[name], want[name], tolerance)
    close(xnrg.green(MODEL, omega=[], **options | {"order": 1}).d_expectation, want.d_expectation)
    plain = xnrg.thermal(MODEL, **options).drop_vars(["d_chi_imp", "d_chi_imp_error"])
    same(xnrg.thermal(MODEL, symmetry="none", **options), plain)  # which has no S_z for that


@pytest.mark.parametrize("entry", [xnrg.thermal, xnrg.green])
def test_a_temperature_out_of_reach(entry):
    with pytest.raises(ValueError, match="needs N = 13"):
        entry(MODEL, T=[0.1, 1e-3], N=12, keep=20)
    assert entry(MODEL, T=1e-3, N=13, keep=20).kept.size == 14


@pytest.mark.parametrize("T", [1e-7, 1e-13])
def test_quasiparticle_weight_against_the_bethe_ansatz(T):
    """1/Z is the mean of the two susceptibilities over their free values; here U = 2πΓ."""
    U = 2e-3 * np.pi
    run = xnrg.green(
        xnrg.anderson(-U / 2, U, Gamma=1e-3), T=T, T_min=T / 10, omega=[], broadening_order=2
    )
    close(run.Z * (8.2034054723 + 0.1590657197) / 2, 1.0, 0.01)


def test_conductance_of_a_level_much_narrower_than_t():
    def transmitted(w):
        shift = 0.01 / np.pi * np.log((1 + w) / (1 - w))
        return 1e-4 / ((w - shift) ** 2 + 1e-4) / (0.2 * np.cosh(w / 0.1) ** 2)

    run = xnrg.green(xnrg.anderson(0, 0, Gamma=0.01), T=0.05, T_min=5e-3, z=FOUR, omega=[])
    assert abs(run.conductance / quad(transmitted, -0.99, 0.99, points=[0])[0] - 1) < 0.005


@pytest.mark.slow
def test_a_susceptibility_survives_the_lowest_temperatures():
    options = {"keep": 60, "correlators": "chi_charge", "orbital": False, "omega": 0.0}
    cold, coldest = (xnrg.green(MODEL, T=T, T_min=T / 10, **options) for T in (1e-7, 1e-18))
    close(coldest.chi_charge, cold.chi_charge, 1e-4)


def test_a_bound_state_that_the_mesh_misses_is_reported():
    model, options = xnrg.anderson(-1.5, 0.0, 0.3), {"T": 0.05, "N": 10, "keep": 60}
    with pytest.warns(xnrg.NumericalWarning, match="self_energy=False"):
        xnrg.green(model, **options)
    close(xnrg.green(model, self_energy=False, **options).A.integrate("omega"), 1.0, 1e-3)


def test_a_change_that_vanishes_at_the_fermi_level():
    along = {"table": ([-1, 1], [-0.03, 0.03]), "function": lambda w: 0.03 * (w + 1) - 0.03}
    slopes = xnrg.green(MODEL, along=along, matsubara=2, omega=[0.1], **SMALL).d_G_matsubara
    assert abs(slopes).max() > 0.01
    close(slopes.sel(wrt="function"), slopes.sel(wrt="table"))


def test_chosen_matsubara_frequencies():
    options = {**SMALL, "omega": [], "correlators": "chi_spin"}
    same(
        xnrg.green(MODEL, matsubara=[7, 0, 3], **options),
        xnrg.green(MODEL, matsubara=8, **options).sel(n=[7, 0, 3]),
        1e-12,
    )


def test_the_anchored_self_energy_obeys_friedels_rule():
    model = xnrg.anderson(-0.01, 0.04, Gamma=0.004)
    options = {"T": 1e-6, "T_min": 1e-7, "z": [0.5, 1], "keep": 200, "observe": "n", "omega": 0.0}
    plain, anchored = (xnrg.green(model, self_energy=x, **options) for x in (True, "anchored"))
    friedel = np.sin(np.pi * plain.expectation.item() / 2) ** 2 / (np.pi * 0.004)
    assert abs(anchored.A / friedel - 1).max() < 0.003 < 0.01 < abs(plain.A / friedel - 1).max()


def test_derivatives_of_the_anchored_self_energy():
    options, step = {**SMALL, "omega": [0.0, 0.1], "self_energy": "anchored"}, 1e-7
    run = xnrg.green(MODEL, wrt="eps", **options)
    frozen = options | {"keep": run.kept, "cut_gap": 1e-9}
    up, down = (xnrg.green(MODEL.replace(eps=-0.11 + h), **frozen) for h in (step, -step))
    assert dict(differences(run, up, down, step))["Sigma"] < 1e-4


@pytest.mark.parametrize("eps", [[-0.15], [-0.15, -0.1]], ids=["isospin", "charge"])
@pytest.mark.slow
def test_half_the_poles_give_the_other_half(eps, monkeypatch):
    model = xnrg.anderson(eps, 0.3, [0.1, 0.2])
    d = model.sites["d"]
    pairs = {"chi_spin": None, "t_matrix": None, "mixed": (d.n, d.n_up * d.n_down)}
    options = {"T": [0.3, 0.02], "N": 9, "keep": 60, "correlators": pairs, "matsubara": 3}
    found, mirror_of = [], probes.mirror_of
    monkeypatch.setattr(probes, "mirror_of", lambda *x: found.append(mirror_of(*x)) or found[-1])
    halved = xnrg.green(model, **options)
    assert any(found)
    monkeypatch.setattr(probes, "mirror_of", lambda *_: None)
    same(halved, xnrg.green(model, **options), 1e-11)


def test_an_even_change_of_an_even_bath_keeps_isospin():
    model = xnrg.anderson(-0.15, 0.3, bath=xnrg.Hybridization(TABLE, 0.05 - 0.02 * TABLE**2))
    options = {"T": 0.3, "N": 3, "keep": ALL, "matsubara": 2, "along": (TABLE, np.cos(3 * TABLE))}
    run = xnrg.green(model, **options)
    assert "isospin" in run.symmetry
    close(run.d_G_matsubara, xnrg.green(model, symmetry="spin", **options).d_G_matsubara)


def test_sigma_keeps_particles_and_holes_alike_where_the_kernel_turns_negative():
    model = xnrg.anderson(-1.0, 2.0, 0.5, bath=xnrg.Semicircle())
    options = {"T": 0.1, "T_min": 0.01, "z": [0.5, 1.0], "keep": 300, "broadening_order": 2}
    run = xnrg.green(model, omega=np.linspace(-8, 8, 161), **options)
    dynamic = run.Sigma.values[0] - 1.0
    assert (dynamic.imag == 0).any()  # so G has been cut off
    close(dynamic, -dynamic[::-1].conj(), 1e-10)


@pytest.mark.parametrize("matrix", [False, True])
def test_the_error_of_z_covers_the_weight_that_a_fine_mesh_misplaces(matrix):
    """At Λ = 2 the cut lies high, and Z is still several per cent too large."""
    model, name = xnrg.anderson(-1.5, 3.0, Gamma=0.5), "Z_diagonal" if matrix else "Z"
    options = {"T": 0.003, "T_min": 5e-4, "z": [0.5, 1.0], "omega": [], "matrix": matrix}
    fine, settled = (xnrg.green(model, Lambda=x, keep=1000, **options) for x in (2.0, 3.0))
    miss, error = abs(fine[name] - settled[name])[0], fine[f"{name}_error"][0]
    assert 0.015 * fine[name][0] < miss < error < 3 * miss
