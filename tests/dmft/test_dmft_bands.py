"""DMFT with several bands, a field and Néel order, and its transport."""

import numpy as np
import pytest
from helpers import close
from scipy.optimize import brentq
from scipy.special import expit

import xnrg
from xnrg import dmft
from xnrg.dmft import _starts
from xnrg.dmft._free_band import FreeBand, mesh
from xnrg.dmft._transport import _of_one_spin

pytestmark = pytest.mark.filterwarnings("ignore::xnrg.TruncationWarning")

QUICK = {"T": 0.05, "Lambda": 4.0, "z": [0.5, 1.0], "keep": 150, "T_min": 0.02}
NARROW = [xnrg.Semicircle(1), xnrg.Semicircle(0.5)]
ENERGY = np.linspace(-1, 1, 20001)


@pytest.mark.slow
def test_free_bands_in_a_field(tmp_path):
    asked = {"U": 0.0, "mu": 0.1, "dos": NARROW, "crystal_field": 0.2, "B": 0.1, "store": tmp_path}
    run = dmft.solve(**asked, **QUICK | {"z": 1.0, "keep": 30})
    assert run.converged and run.A.dims == ("omega", "band", "spin")
    for band, spin in np.ndindex(2, 2):
        dos, mu = NARROW[band], 0.1 - (0.1, -0.1)[band] - (0.05, -0.05)[spin]
        close(run.A[:, band, spin], dos.density(run.omega + mu), 1e-8)
        filled = dos.density(ENERGY) * expit((mu - ENERGY) / QUICK["T"])
        close(run.occupation[band, spin], np.trapezoid(filled, ENERGY), 2e-5)
    assert run.identical(dmft.solve(**asked, **QUICK | {"z": 1.0, "keep": 30}))
    xnrg.save(run, tmp_path / "run.nc")
    close(xnrg.rerun(xnrg.load(tmp_path / "run.nc")).A, run.A, 1e-8)


def test_the_bubble_against_a_plain_double_integral():
    """On two sublattices, with constant damping."""
    T, Omega, x, e = 0.05, np.array([0, 0.1, 0.6]), np.linspace(-2, 2, 1001), ENERGY[::50, None]
    lattice = FreeBand(xnrg.Semicircle(), 1.0, T, mesh(1, 1, T), {})

    def spectra(x):
        a, b = x + 0.3 + 0.08j, x - 0.2 + 0.04j
        return [-(top / (a * b - e * e)).imag / np.pi for top in (a, b, e)]

    found = _of_one_spin(lattice, lattice.omega + 0.3 + 0.08j, lattice.omega - 0.2 + 0.04j, Omega)
    for shift, value in zip(Omega + 1e-6, found, strict=True):
        (a, b, c), (A, B, C) = spectra(x), spectra(x + shift)
        window = (expit(-x / T) - expit(-(x + shift) / T)) / shift
        bubble = 2 / 3 * (1 - e * e) ** 1.5 * ((a * B + b * A) / 2 + c * C) * window
        assert value == pytest.approx(bubble.sum() * 0.004 * 0.005, rel=2e-3)


def hartree_bubble(gap, damping, T, Omega):
    """σ of one spin in a staggered field, whose bands are ±√(ε² + gap²)."""
    lattice = FreeBand(xnrg.Semicircle(), 1.0, T, mesh(1, 1, T), {})
    zeta = lattice.omega + 1j * damping
    return _of_one_spin(lattice, zeta + gap, zeta - gap, np.array(Omega))


@pytest.mark.parametrize("damping", [1e-4, 1e-10])
def test_the_bubble_of_sharp_ordered_bands_is_the_golden_rule(damping):
    gap, T, Omega = 0.3, 0.05, np.array([0.7, 1.0, 1.5])
    E = Omega / 2
    eps = np.sqrt(E**2 - gap**2)
    rule = (1 - eps**2) ** 1.5 / 3 * gap**2 * np.tanh(E / (2 * T)) / (E * eps * Omega)
    np.testing.assert_allclose(hartree_bubble(gap, damping, T, Omega), rule, rtol=0.02)


def test_the_bubble_in_a_gap_is_of_second_order_in_the_damping():
    """The closed form is a difference of terms of order 1, and here only rounding noise."""
    weak, weaker = (hartree_bubble(0.3, x, 0.002, [0.0, 0.1]) for x in (1e-5, 1e-10))
    np.testing.assert_allclose(weaker, 1e-10 * weak, rtol=1e-3)


@pytest.mark.slow
def test_the_errors_of_ordered_transport_cover_a_finer_run():
    """More damping lowers the Drude peak and fills the gap, which cancels in the coarse run."""
    coarse = dmft.solve(1.0, 0.02, neel=True, Lambda=3.0, z=[0.5, 1], keep=200, tolerance=3e-3)
    finer = {0.0: 0.50, 0.2427: 0.073, 0.4310: 0.499}  # from the default settings, in 3 minutes
    at = coarse.sel(Omega=list(finer), method="nearest")
    off = abs(at.optical_conductivity - list(finer.values()))
    assert (off < 2 * at.optical_conductivity_error).all()
    assert abs(coarse.resistivity - 1 / finer[0.0]) < 2 * coarse.resistivity_error


@pytest.mark.slow
def test_the_conductivity_obeys_the_f_sum_rule():
    run = dmft.solve(U=2.0, **QUICK)
    kinetic = (
        -2
        / np.pi
        * ((run.Delta * run.G).imag * expit(-run.omega / run.attrs["T"])).integrate("omega")
    )
    total = run.optical_conductivity.integrate("Omega")
    assert total.item() == pytest.approx(-np.pi / 2 * kinetic.item(), rel=0.01)
    # The resistivity by a plain double integral over the lattice's spectra.
    omega, energy = np.linspace(-1, 1, 2001), ENERGY[::20, None]
    Sigma = np.interp(omega, run.omega, run.Sigma)
    A = (1 / (omega + run.mu.item() - Sigma - energy)).imag / np.pi
    window = 1 / (4 * QUICK["T"] * np.cosh(omega / (2 * QUICK["T"])) ** 2)
    bubble = 2 * 2 / 3 * (1 - energy**2) ** 1.5 * A**2 * window
    assert run.resistivity.item() == pytest.approx(1 / (bubble.sum() * 0.001 * 0.002), rel=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"J": 0.1}, "need bands=2 or 3"),
        ({"bands": 4}, "bands must be 1, 2 or 3"),
        ({"bands": 3, "dos": NARROW}, "one for each"),
        ({"bands": 2, "interaction": "slater"}, "interaction"),
        ({"bands": 2, "filling": 4.5}, "filling must lie between 0 and 4"),
        ({"wrt": "J"}, "with several bands J"),
        ({"neel": True, "dos": xnrg.Hybridization([-1, 0.5], [1, 2])}, "bipartite"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        dmft.solve(U=1.0, T=0.1, **change)


@pytest.mark.slow
def test_the_response_to_a_field():
    options = QUICK | {"keep": 400, "tolerance": 1e-4}
    run = dmft.solve(U=1.5, wrt="B", **options)
    plain, moved = (dmft.solve(U=1.5, B=B, **options) for B in (0.0, 0.01))
    close(run.Z, plain.Z.item(), 1e-3)
    assert run.d_magnetization.item() == pytest.approx(moved.magnetization.item() / 0.01, rel=0.02)


@pytest.mark.slow
def test_neel_order():
    """Fluctuations leave less order than Hartree's theory has, and heat leaves none."""
    U, options = 1.5, QUICK | {"T": 0.02, "T_min": 0.005, "keep": 300}

    def excess(m):
        energy = np.hypot(ENERGY, U * m / 2)
        inner = xnrg.Semicircle().density(ENERGY) * np.tanh(energy / 0.04) / energy
        return U / 2 * np.trapezoid(inner, ENERGY) - 1

    run, hartree = dmft.solve(U=U, neel=True, **options), brentq(excess, 0.01, 1)
    assert run.converged and 0.8 * hartree < run.staggered_magnetization < hartree
    assert run.A.sel(omega=0).max() < 0.01
    # On the Bethe lattice each sublattice is the other's bath.
    close(run.Delta.sel(sublattice="A"), run.G.sel(sublattice="B") / 4, 1e-6)
    hot = dmft.solve(U=U, neel=True, **options | {"T": 0.2, "T_min": 0.05})
    assert abs(hot.staggered_magnetization) < 0.01


@pytest.mark.slow
def test_uncoupled_bands_each_give_the_result_of_one():
    options = {"U": 1.0, "T": 0.1, "Lambda": 6.0, "z": [0.5, 1.0], "T_min": 0.03}
    both = dmft.solve(dos=NARROW, U12=0, keep=1500, **options)
    for band, dos in zip((1, 2), NARROW, strict=True):
        one, own = dmft.solve(dos=dos, **options), both.sel(band=band, spin="up")
        for name in ("Z", "double_occupancy"):
            assert abs(own[name] - one[name]) < own[f"{name}_error"]


@pytest.mark.slow
def test_the_derivative_in_hunds_coupling():
    options = {"U": 1.0, "T": 0.2, "bands": 2, "interaction": "hund", "tolerance": 1e-4}
    options |= {"Lambda": 8.0, "z": 1.0, "keep": 1000, "T_min": 0.1}
    run = dmft.solve(J=0.2, wrt="J", **options)
    above, below = (dmft.solve(J=J, start=run, **options) for J in (0.22, 0.18))
    for name in ("double_occupancy", "Z", "mu"):
        slope = (above[name] - below[name]).values / 0.04
        np.testing.assert_allclose(run[f"d_{name}"].sel(wrt="J"), slope, rtol=0.03)


@pytest.mark.slow
def test_the_orbital_selective_mott_phase():
    run = dmft.solve(
        U=1.5, J=0.375, T=4e-3, dos=NARROW, Lambda=6, z=[0.5, 1], keep=1200, tolerance=5e-3
    )
    wide, narrow = run.A.sel(omega=0, spin="up").values * np.pi / 2 * [1, 0.5]
    assert run.converged and wide > 0.3 and narrow < 0.02


@pytest.mark.slow
def test_three_bands_against_perturbation_theory():
    """To first order in U the other bands do not matter. To second they scatter four times more."""
    options = {"U": 0.01, "T": 0.1, "Lambda": 8.0, "z": [0.5, 1.0], "tolerance": 0.1}
    run, one = dmft.solve(bands=3, keep=2000, interleave=True, **options), dmft.solve(**options)
    assert run.converged and run.Z.sizes == {"band": 3, "spin": 2}
    close(run.occupation, 0.5, 1e-9)
    shift, weight = 0.25 - one.double_occupancy.item(), one.Sigma.imag.integrate("omega").item()
    np.testing.assert_allclose(0.25 - run.double_occupancy[:2], shift, rtol=0.02)
    # The third band's sites are added in another place of the order, so the cut treats it apart.
    assert abs(0.25 - run.double_occupancy[2] - shift) < min(shift, run.double_occupancy_error[2])
    np.testing.assert_allclose(run.Sigma.imag.integrate("omega"), 5 * weight, rtol=0.1)
    whole = dmft.solve(bands=3, keep=40_000, **options)  # with SU(6), which keeps the bands equal
    np.testing.assert_allclose(0.25 - whole.double_occupancy, shift, rtol=0.02)
    np.testing.assert_allclose(whole.Sigma.imag.integrate("omega"), 5 * weight, rtol=0.1)


@pytest.mark.slow
def test_three_doped_bands_converge_at_the_default_tolerance():
    """The repulsion lowers the double occupancy from its free value, the square of 1/3."""
    options = {"U": 1.0, "T": 0.1, "Lambda": 8.0, "z": [0.5, 1.0]}
    run = dmft.solve(bands=3, J=0.15, filling=2, keep=3200, max_iterations=12, **options)
    assert run.converged and abs(run.filling - 2) < 0.02
    close(run.occupation, 1 / 3, 0.01)
    assert (run.double_occupancy < 1 / 9).all()
    assert run.residual[-1] < 0.02 and (run.Z < 1).all()


@pytest.mark.slow
def test_early_iterations_with_few_states_lead_to_the_same_solution(monkeypatch):
    options = {"U": 1.0, "J": 0.2, "T": 0.2, "bands": 2, "Lambda": 8.0, "z": 1.0, "keep": 1200}
    run = dmft.solve(tolerance=1e-4, **options)
    monkeypatch.setattr(_starts, "_FEWEST", np.inf)
    plain = dmft.solve(tolerance=1e-4, **options)
    assert run.iteration.size < plain.iteration.size
    close(run.Z, plain.Z, 2e-4)


@pytest.mark.slow
def test_a_store_of_several_bands_keeps_the_defaults_that_it_began_with(tmp_path):
    options = {"U": 0.5, "T": 0.5, "bands": 2, "Lambda": 8.0, "z": 1.0, "keep": 30}
    options |= {"store": tmp_path, "tolerance": 1e-9}
    with pytest.warns(xnrg.NumericalWarning, match="not converged"):
        dmft.solve(T_min=0.05, max_iterations=1, **options)
        state = xnrg.load(tmp_path / "dmft.nc")
        with pytest.raises(ValueError, match="T_min was"):
            dmft.solve(**options)
        xnrg.save(state.assign_attrs(revision=2), tmp_path / "dmft.nc")  # as a624d0e wrote it
        for count in (2, 3):
            assert dmft.solve(max_iterations=count, **options).iteration.size == count
