"""DMFT on the Bethe lattice, with D = 1."""

import ast
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import close

import xnrg
from xnrg import dmft

QUICK = {"T": 0.02, "Lambda": 3.0, "z": [0.5, 1.0], "keep": 120, "T_min": 0.005}


def free_filling(dos, mu, T=QUICK["T"]):
    energy = dos.D * np.linspace(-1, 1, 400001)
    return np.trapezoid(dos.density(energy) * (1 - np.tanh((energy - mu) / (2 * T))), energy)


def height(run):
    return float(np.pi / 2 * run.A.sel(omega=0))


def test_free_electrons():
    run = dmft.solve(U=0.0, mu=0.3, **QUICK)
    assert run.converged and run.iteration.size <= 3
    close(run.A, 2 / np.pi * np.sqrt(np.maximum(1 - (run.omega + 0.3) ** 2, 0)), 1e-8)
    close(run.Z, 1.0)
    close(run.filling, free_filling(xnrg.Semicircle(), 0.3), 1e-5)


def test_the_solvers_own_broadening():
    widths = None, 0.8 * np.log(3) / np.sqrt(2)
    own, given = (dmft.solve(U=0.5, broadening=x, tolerance=1, **QUICK) for x in widths)
    close([own.Z, own.Z_error], [given.Z, given.Z_error])


def test_any_density_of_states():
    dos = xnrg.Hybridization([-0.6, 0.2, 1.0], [0.0, 1.0, 0.0])
    run = dmft.solve(U=0.0, mu=0.1, dos=dos, **QUICK)
    close(run.A, dos.density(run.omega + 0.1), 1e-8)
    close(run.filling, free_filling(dos, 0.1), 1e-5)


X = np.linspace(-1, 1, 101)
LATTICES = {
    "two peaks": xnrg.Hybridization(X, np.exp(-(((abs(X) - 0.5) / 0.2) ** 2))),
    "gap": xnrg.Hybridization([-1, -0.3, -0.3, 0.3, 0.3, 1], [1, 1, 0, 0, 1, 1]),
    "pseudogap": xnrg.Hybridization([-1, 0, 1], [1, 0, 1]),
    "far tails": xnrg.Hybridization(20 * X, np.exp(-((20 * X) ** 2)) + 1e-6),
}


@pytest.mark.parametrize("name", LATTICES)
@pytest.mark.slow
def test_any_lattice_is_exact_without_interaction(name):
    """The solver's bath has the variance of the band as its weight, poles of Δ included."""
    dos = LATTICES[name]
    # At U = 0 itself the double occupancy would be set by Wick's theorem, and not measured.
    run, energy = dmft.solve(U=1e-7, mu=0.35, dos=dos, **QUICK), dos.D * np.linspace(-1, 1, 200001)
    assert run.converged
    close(run.filling, free_filling(dos, 0.35), 2e-5)
    off = abs(run.double_occupancy - free_filling(dos, 0.35) ** 2 / 4)
    assert off < min(2 * run.double_occupancy_error, 0.02)
    variance = np.trapezoid(dos.density(energy) * energy**2, energy)
    close(run.Gamma.integrate("omega") / np.pi / variance, 1.0, 0.003)


@pytest.mark.parametrize("name", ["two peaks", "gap"])
@pytest.mark.slow
def test_weak_coupling_on_a_structured_lattice(name):
    """To first order the Hartree term shifts μ."""
    dos, U = LATTICES[name], 0.05
    run = dmft.solve(U=U, mu=0.5, dos=dos, **QUICK)
    close(run.filling, free_filling(dos, 0.5 - U * float(run.filling) / 2), 1e-3)


@pytest.mark.slow
def test_compressibility_of_a_lattice_with_a_pole():
    dos = LATTICES["gap"]
    run = dmft.solve(U=0.0, mu=0.5, dos=dos, wrt=["mu", "U"], **QUICK)
    slope = (free_filling(dos, 0.51) - free_filling(dos, 0.49)) / 0.02
    close(run.d_filling.sel(wrt="mu"), slope, 1e-3)
    close(run.d_filling.sel(wrt="U"), -slope * run.filling / 2, 0.01)


@pytest.mark.slow
def test_luttingers_theorem():
    """μ - Re Σ(0) is the chemical potential of free electrons at that filling."""
    run = dmft.solve(U=2.0, T=1e-3, filling=0.8, Lambda=2.5, z=[0.5, 1.0], keep=500)
    assert abs(run.mu - run.Sigma.sel(omega=0).real + 0.15774) < 0.004


@pytest.mark.filterwarnings("ignore::xnrg.NumericalWarning")
@pytest.mark.slow
def test_extreme_but_valid_input():
    run = dmft.solve(U=1e4, T=0.1, keep=40, z=1, max_iterations=3, wrt=None)
    assert abs(run.filling - 1) < 1e-9 and run.double_occupancy < 1e-4
    close(dmft.solve(U=1.0, mu=50.0, T=0.1, keep=40, z=1, max_iterations=3).filling, 2.0, 1e-3)


@pytest.mark.slow
def test_second_order_perturbation_theory():
    """1/Z - 1 = 2U² ∫ τ g(τ)³ dτ, with g(τ) = ∫_0^1 ρ(ε) exp(-ετ) dε."""
    energy, tau = np.linspace(0, 1, 4001), np.geomspace(1e-4, 500, 2000)
    g = np.trapezoid(2 / np.pi * np.sqrt(1 - energy**2) * np.exp(-np.outer(tau, energy)), energy)
    mass = 2 * 0.5**2 * np.trapezoid(tau * g**3, tau)
    Z = float(dmft.solve(U=0.5, T=1e-3, keep=500, z=[0.5, 1.0]).Z)
    assert abs(Z * (1 + mass) - 1) < 0.02
    assert abs((1 / Z - 1) / mass - 1) < 0.1


@pytest.mark.parametrize("U", [1.5, -1.0])
@pytest.mark.slow
def test_fixed_filling(U):
    options = QUICK | {"keep": 300}
    run = dmft.solve(U=U, filling=0.8, **options)
    assert run.converged and abs(run.filling - 0.8) < 1e-3 and run.mu < U / 2
    again = dmft.solve(U=U, mu=float(run.mu), start=run, **options)
    assert again.iteration.size <= 3 and abs(again.filling - 0.8) < 3e-3


@pytest.mark.slow
def test_an_unconverged_loop_keeps_its_work(tmp_path):
    whole = dmft.solve(U=2.0, **QUICK)
    with pytest.warns(xnrg.NumericalWarning, match="not converged after 3"):
        part = dmft.solve(U=2.0, max_iterations=3, wrt="U", store=tmp_path, **QUICK)
    assert not part.converged and "d_filling" not in part
    close(part.residual, whole.residual[:3])
    resumed = dmft.solve(U=2.0, store=tmp_path, **QUICK)
    assert resumed.identical(whole) and dmft.solve(U=2.0, store=tmp_path, **QUICK).identical(whole)
    with pytest.raises(ValueError, match=r"U was 2.0 and is now 2.1"):
        dmft.solve(U=2.1, store=tmp_path, **QUICK)
    xnrg.save(whole, tmp_path / "out.nc")
    assert xnrg.load(tmp_path / "out.nc").identical(whole)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"T": 0}, "T must"),
        ({"U": np.nan}, "U must"),
        ({"mu": 1, "filling": 1}, "mu or filling"),
        ({"filling": 2}, "filling"),
        ({"wrt": "T"}, "wrt"),
        ({"start": "glass"}, "start"),
        ({"dos": "bethe"}, "dos"),
        ({"dos": xnrg.FlatBand}, "dos"),
        ({"dos": xnrg.Chain([1.0])}, "dos"),
        ({"wrt": 3}, "wrt"),
        ({"wrt": [["U"]]}, "wrt"),
        ({"U": 1e300}, "U = .* limit"),
        ({"T": 1e-200}, "T = .* limit"),
        ({"store": 3}, "store"),
        ({"start": xr.Dataset({"Delta": 1})}, "start"),
        ({"kep": 3}, "kep"),
        ({"keep": 0}, "keep"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dmft.solve(**{"U": 1.0, "T": 0.01} | options)


def test_built_on_the_public_interface():
    """DMFT computes by public calls alone. It shares what surrounds one, and reads models."""
    shared = (
        "_checks",
        "_convergence",
        "_deadline",
        "_declaration",
        "_options",
        "_progress",
        "_types",
    )
    of_baths = "_baths.bands", "_baths.records", "_baths.reader"
    for path in Path(dmft.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                module = node.module or node.names[0].name
                reading = module.startswith("_models") or module in of_baths
                assert node.level < 2 or reading or module.split(".")[0] in shared
                assert not module.startswith("xnrg.")


@pytest.mark.slow
def test_the_mott_transition():
    options = {"T": 1e-4, "Lambda": 2.5, "z": [0.5, 1.0], "keep": 500}
    metal, insulator = (
        dmft.solve(U=2.7, start=start, **options) for start in ("metal", "insulator")
    )
    beyond = dmft.solve(U=3.2, start=metal, **options)
    assert metal.converged and insulator.converged and beyond.converged
    assert abs(height(metal) - 1) < 0.02
    assert height(insulator) < 1e-3 and height(beyond) < 1e-3
    assert metal.double_occupancy > 1.3 * insulator.double_occupancy


@pytest.mark.slow
@pytest.mark.parametrize("where", [{}, {"mu": 0.7}, {"filling": 0.9}], ids=str)
def test_derivatives_against_converged_loops(where):
    """The steps are large because the results jump by about 1e-4 whenever a cut moves."""
    options = {"T": 0.02, "Lambda": 3.0, "z": [0.5, 1.0], "keep": 400, "tolerance": 2e-4}
    run = dmft.solve(U=2.0, wrt=["U", "mu"], **where, **options)
    steps = {
        "U": [{"U": 2.0 + h, **where} for h in (0.08, -0.08)],
        "mu": [{"U": 2.0, "mu": float(run.mu) + h} for h in (0.08, -0.08)],
    }
    for name, result in (("U", "double_occupancy"), ("mu", "filling")):
        up, down = (dmft.solve(start=run, **moved, **options) for moved in steps[name])
        assert up.converged and down.converged
        assert abs(run[f"d_{result}"].sel(wrt=name) * 0.16 / (up[result] - down[result]) - 1) < 0.02
