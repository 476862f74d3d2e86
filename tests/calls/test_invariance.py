"""A number does not depend on how the problem is written, or on what else is asked."""

import shutil

import numpy as np
import pytest
from helpers import ALL, DATA, close, numbers, same

import xnrg

SPECTRUM = {"T": 0.05, "N": 7, "keep": 100, "omega": [0.0, 0.1], "matsubara": 2}


def test_an_infinite_repulsion_forbids_double_occupation():
    """Exact, on a chain of one site: the two electrons' singlet mixes with the full site alone."""
    model = xnrg.anderson(-0.1, [np.inf, 1.0], 0.2, bath=xnrg.Chain([]))
    run = xnrg.solve(model, wrt="U")
    close(run.ground_energy[0, 0], -0.05 - np.sqrt(0.05**2 + 2 * 0.2**2), 1e-6)
    close(run.d_free_energy[0], 0.0, 1e-12)
    close(xnrg.thermal(model, T=100.0).entropy_imp[0], np.log(3), 1e-5)
    same(xnrg.rerun(run), run)
    with pytest.raises(ValueError, match="T is limited"):
        xnrg.thermal(model, T=1e6)
    for name, value in (("V", np.inf), ("B", np.inf), ("U", -np.inf)):
        with pytest.raises(ValueError, match=f"{name} must be finite"):
            model.replace(**{name: value})
    with pytest.warns(xnrg.NumericalWarning, match="may spoil eps"):
        xnrg.solve(model.replace(U=1e14), N=0)


def test_the_kondo_peak_stays_as_U_leaves_the_band():
    """Truncated. Each Σ is the small difference of a Hartree term U n and the Hubbard band's."""
    model = xnrg.anderson(-0.05, [1e3, 1e5, np.inf], Gamma=0.02)
    run = xnrg.green(model, T=1e-6, T_min=2e-7, keep=300, omega=[0.0], observe="n", matsubara=1)
    friedel = np.sin(np.pi * run.expectation.values[:, 0] / 2) ** 2
    close(np.pi * 0.02 * run.A[:, 0, 0], friedel, 0.02)
    close(run.Sigma_matsubara[:, 0, 0], run.Sigma_matsubara[2, 0, 0].item(), 1e-4)


@pytest.mark.slow
def test_a_large_U_beside_a_gap_and_in_reverse_mode():
    gapped = xnrg.anderson(-0.05, [1e3, np.inf], Gamma=0.04, bath=xnrg.Superconductor(0.05))
    sigma = xnrg.green(gapped, T=0.02, N=9, keep=100, omega=[0.01, 0.1], matrix=True).Sigma_matrix
    close(sigma[0], sigma[1], 1e-3)
    model = xnrg.anderson(-0.05, 1e3, Gamma=0.04)
    _, back = xnrg.pullback(xnrg.green, model, wrt="eps", **SPECTRUM)
    close(back({"A": 1}).item(), xnrg.green(model, wrt="eps", **SPECTRUM).d_A.sum(), 1e-6)


def test_a_store_with_the_old_binning_is_computed_again(tmp_path):
    store = shutil.copytree(DATA / "store-1-large-U", tmp_path / "store")
    options = {"T": 0.3, "N": 3, "omega": [0.0]}
    with pytest.warns(xnrg.NumericalWarning, match="has corrected"):
        run = xnrg.green(xnrg.anderson(-0.05, 1e4, 0.1), store=store, **options)
    same(run, xnrg.green(xnrg.anderson(-0.05, 1e4, 0.1), **options))


@pytest.mark.parametrize("gap", [0.0, 0.2])
@pytest.mark.slow
def test_a_point_is_the_same_beside_one_with_another_gap(gap):
    def run(gaps):
        model = xnrg.anderson(-0.1, 0.25, Gamma=0.04, bath=xnrg.Superconductor(gaps))
        return xnrg.green(model, wrt="U", symmetry="parity+spin", **SPECTRUM)

    point = run([0.0, 0.2]).sel(gap=gap)
    same(point, numbers(run(gap)), 1e-8)
    assert point.Sigma.isnull().all() == bool(gap)


@pytest.mark.parametrize("indices", ["spin", "nambu"])
def test_a_diagonal_matrix_is_a_bath_for_each_spin(indices):
    omega = np.array([-1.0, 0.2, 1.0])
    up, down = np.array([0.02, 0.05, 0.03]), np.array([0.04, 0.03, 0.01])
    sign = -1 if indices == "nambu" else 1  # a hole's Γ is that of the particle at -ω
    tables = xnrg.Hybridization(omega, up), xnrg.Hybridization(sign * omega, down)
    matrix = xnrg.MatrixHybridization(
        omega, [np.diag(x) for x in zip(up, down, strict=True)], indices=indices
    )
    options = SPECTRUM | {"T": 0.3, "N": 3, "keep": ALL}
    got, want = (
        xnrg.green(xnrg.anderson(-0.1, 0.3, bath=bath), **options)
        for bath in (matrix, xnrg.SpinDependent(*tables))
    )
    same(got, numbers(want), 1e-7)


def test_omitted_does_not_ask_for_what_was_passed():
    model = xnrg.anderson(-0.1, 0.3, Gamma=0.04, bath=xnrg.Superconductor(0.2))
    for matrix in (False, True):
        run = xnrg.green(model, T=1.0, N=2, omega=[0.0], matrix=matrix)
        assert ("matrix=True" in run.omitted) != matrix


def dot_between(*baths):
    d, terms = xnrg.Orbital("d"), {}
    for name, bath in zip("LRP", baths, strict=False):
        terms[f"V{name}"] = 0.1, xnrg.hopping(d, xnrg.Channel(name, bath))
    return xnrg.Model(terms, eps=(-0.1, d.n), U=(0.3, d.n_up * d.n_down))


def test_two_leads_conduct_by_the_product_of_their_widths():
    """Nothing is cut, so the odd combination of the leads drops out exactly."""
    angle = xnrg.anderson(0, 0, [0.0, 0.3, np.pi / 4]).couplings["V"].rename(V="angle")
    model = dot_between(xnrg.FlatBand(), xnrg.FlatBand())
    model = model.replace(VL=0.2 * np.cos(angle), VR=0.2 * np.sin(angle))
    options = {"T": 0.8, "N": 1, "keep": ALL, "omega": []}
    run, one = (
        xnrg.green(model, wrt="VR", **options),
        xnrg.green(xnrg.anderson(-0.1, 0.3, 0.2), **options),
    )
    for name in ("conductance", "thermal_conductance"):
        close(run[name], np.sin(2 * angle) ** 2 * one[name].item())
    above, below = (
        xnrg.green(model.replace(VR=0.2 * np.sin(angle) + h), **options) for h in (1e-6, -1e-6)
    )
    close(
        run.d_conductance[:, 0], (above.conductance.values - below.conductance.values) / 2e-6, 1e-6
    )
    _, back = xnrg.pullback(xnrg.green, model, wrt="VR", **options)
    close(back({"conductance": 1}), run.d_conductance, 1e-7)


@pytest.mark.parametrize(
    ("baths", "reason"),
    [
        ([xnrg.FlatBand(), xnrg.Band(lambda w: 1 + w)], "not in proportion"),
        ([xnrg.FlatBand()] * 3, "more than two leads"),
    ],
)
def test_leads_for_which_no_formula_in_A_holds(baths, reason):
    run = xnrg.green(dot_between(*baths), T=0.3, N=2, Lambda=4, keep=40, interleave=True, omega=[])
    assert "conductance" not in run and reason in run.omitted


def test_accuracy_changes_no_number_whose_settings_are_given():
    options = {
        "T": 1e-4,
        "N": 17,
        "Lambda": 3,
        "z": 1,
        "keep": 150,
        "omega": [0.01],
        "matsubara": 1,
    }
    options |= {"broadening": 0.5, "broadening_order": 2, "thermal_width": 1, "interleave": False}
    model = xnrg.anderson(-0.05, 0.1, Gamma=0.04)
    same(xnrg.green(model, accuracy=0.5, **options), numbers(xnrg.green(model, **options)))
