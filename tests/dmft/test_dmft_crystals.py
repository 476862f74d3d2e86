"""Whole loops on lattices of hoppings, with local models, and with pairs."""

import numpy as np
import pytest
import xarray as xr
from crystals import ANDERSON, KONDO, SQUARE, S, c, f, free_thermodynamics, honeycomb, two_orbitals
from helpers import close

import xnrg
from xnrg import dmft
from xnrg._cli import main
from xnrg.dmft import Lattice, _results, _transport
from xnrg.dmft._progress import iterations_left

pytestmark = [
    pytest.mark.filterwarnings("ignore::xnrg.TruncationWarning"),
    pytest.mark.usefixtures("few_frequencies_of_light"),
]

QUICK = {"Lambda": 4.0, "z": [0.5, 1.0], "keep": 200}
TINY = {"Lambda": 5.0, "z": 1.0, "keep": 60, "T": 0.1, "tolerance": 0.01}
FEW = {"k_points": 2000}
slow = pytest.mark.slow


@pytest.fixture
def few_frequencies_of_light(monkeypatch):
    """The optical conductivity is most of a small loop's time, and its values are tested apart."""
    every = _transport.frequencies
    for module in (_transport, _results):
        monkeypatch.setattr(module, "frequencies", lambda band: every(band)[::20])


def within_error(run, name, want):
    assert (abs(run[name] - want) <= run[f"{name}_error"].real).all(), (run[name].values, want)


@slow
@pytest.mark.parametrize("mixing", [0.1, 0.1j])
def test_free_orbitals_that_mix(mixing):
    H = two_orbitals(mixing=mixing)
    run = dmft.solve(0.0, 0.1, 2.4, lattice=Lattice(H), k_points=4000, Lambda=9, z=1, keep=60)
    density, energy, *_ = free_thermodynamics(H, 2.4, 0.1)
    close(run.density_matrix.sel(spin="up"), density, 2e-3)
    close(run.energy - 2.4 * run.filling, energy - 4.8 * np.trace(density).real, 2e-3)
    assert run.G_matrix.dims == ("omega", "row", "column", "spin") and run.k_sum_error < 0.1


@slow
def test_the_thermodynamics_of_free_bands_with_an_uncorrelated_one():
    H, own = two_orbitals(), {"correlated": [1], "double_counting": 0, "k_points": 4000}
    run = dmft.solve(0.0, 0.05, 2.3, lattice=Lattice(H), thermodynamics=True, **own, **QUICK)
    density, energy, entropy, heat = free_thermodynamics(H, 2.3, 0.05)
    close([run.occupation, run.occupation_uncorrelated[0]], density.diagonal().real, 2e-3)
    close([run.energy, run.entropy, run.specific_heat], [energy, entropy, heat], 0.02)
    for name, want in (("energy", energy), ("entropy", entropy), ("specific_heat", heat)):
        within_error(run, name, want)
    close(run.A_uncorrelated.integrate("omega"), 1, 5e-3)


@slow
def test_a_rotation_of_the_orbitals_changes_nothing():
    """Hund's interaction is the same in any basis, and in one of them the bands are separate."""
    H, turn = two_orbitals(mixing=0, between=0), np.array([[0.8, -0.6], [0.6, 0.8]])
    options = {"U": 1.0, "J": 0.2, "T": 0.3, "filling": 1.6, "interaction": "hund", **FEW}
    options |= {
        "Lambda": 16,
        "z": 1,
        "keep": 300,
        "interleave": False,
        "T_min": 0.2,
        "tolerance": 0.01,
    }
    plain = dmft.solve(lattice=Lattice(H), **options)
    turned = dmft.solve(lattice=Lattice({R: turn @ h @ turn.T for R, h in H.items()}), **options)
    for matrix, name in (
        ("density_matrix", "occupation"),
        ("Sigma_matrix_matsubara", "Sigma_matsubara"),
    ):
        back = turn.T @ turned[matrix].sel(spin="up").values @ turn
        close(back, plain[name].sel(spin="up").values[..., None] * np.eye(2), 0.01)
    close(turned.energy, plain.energy, 2e-3)
    close(turned.resistivity / plain.resistivity, 1, 0.05)


@slow
def test_the_ways_to_one_lattice_agree():
    """A density of states, hoppings, two equal sites, and the plain sum of a doubled cell."""
    from scipy.special import ellipk

    options, square = {"U": 1.0, "T": 0.1, "filling": 0.8, **QUICK}, Lattice.square(0.25)
    want = dmft.solve(dos=xnrg.Band(lambda x: ellipk(1 - x**2)), **options)
    between = np.array([[0, -0.25], [0, 0]])
    two = dict.fromkeys(((1, 0), (0, 1), (1, 1)), between)
    two |= {(-x, -y): between.T for x, y in two} | {(0, 0): between + between.T}
    for own in (
        {"lattice": square},
        {"lattice": Lattice(two), "correlated": [[1], [2]]},
        {"lattice": square.replace(t2=1e-6), "neel": True},
    ):
        run = dmft.solve(k_points=4000, **own, **options)
        for name in ("Z", "mu", "energy", "double_occupancy"):
            close(run[name].mean(), want[name], 3e-3)
        if "correlated" not in own:
            close(run.resistivity / want.resistivity, 1, 0.02)


@slow
def test_the_derivatives_of_the_energy_and_the_entropy():
    """H is linear in its couplings, so that Σ θ ∂F/∂θ is the energy, for F = E - TS."""
    options = {"U": 1.5, "T": 0.05, "filling": 0.85, "lattice": SQUARE, **FEW, **QUICK}
    run = dmft.solve(wrt=["U", "t", "t2"], thermodynamics=True, **options | {"keep": 400})
    slopes = (run.d_energy - 0.05 * run.d_entropy).values
    close(slopes[0], run.double_occupancy, 4e-3)
    close(slopes[1:] @ [0.25, -0.05], run.kinetic_energy, 4e-3)
    # The entropy has no unit, so that a change of all couplings undoes one of T.
    close(-run.d_entropy.values @ [1.5, 0.25, -0.05], run.specific_heat, 0.03)


@slow
def test_a_derivative_in_mu_adds_electrons_even_if_the_filling_was_given():
    """Where the density of states is flat, each free electron brings the energy μ."""
    band = xnrg.Hybridization([4, 4.5, 5.5, 6], [0, 1, 1, 0], mirror=False)
    run = dmft.solve(0.0, dos=band, filling=0.9, wrt="mu", **TINY | {"T": 0.05})
    close(run.d_energy / run.d_filling, run.mu, 1e-3)


@slow
def test_the_entropy_of_a_fermi_liquid_and_of_free_moments():
    metal = dmft.solve(2.0, 0.005, thermodynamics=True, Lambda=3, z=[0.5, 1], keep=300)
    sommerfeld = 4 * np.pi / 3 * 0.005 / metal.Z.item()
    close([metal.entropy / sommerfeld, metal.specific_heat / sommerfeld], 1, 0.1)
    close(dmft.solve(5.0, 0.05, thermodynamics=True, **QUICK).entropy, np.log(2), 5e-3)


@slow
def test_the_kondo_lattice_against_nrg_ljubljana():
    """The reference results of R. Žitko's DMFT_NRG_KLM, which keeps up to 10,000 states."""
    run = dmft.solve(T=0.01, filling=0.8, local=KONDO, observe="J", Lambda=3, z=[0.5, 1], keep=600)
    known = {
        "mu": -0.19661,
        "expectation": -0.31228,
        "double_occupancy": 0.10527,
        "kinetic_energy": -0.33559,
    }
    for name, want in known.items():
        close(run[name].squeeze(), want, 3e-3)
        within_error(run, name, want)


@slow
def test_two_bands_against_quantum_monte_carlo():
    """The CT-HYB results of the TRIQS tutorials, which scatter by 0.005."""
    coarse = {"Lambda": 8, "z": [0.5, 1], "keep": 700, "interleave": True, "tolerance": 0.01}
    run = dmft.solve(2.0, 0.1, 2.0, J=0.4, bands=2, dos=xnrg.Semicircle(2.0), **coarse)
    close(run.G_matsubara[:4, 0, 0], [-0.794j, -0.567j, -0.436j, -0.353j], 0.03)


@slow
def test_two_ways_to_the_periodic_anderson_model():
    """Its f orbital is a part of the site, or the lattice's one correlated orbital."""
    options = {"T": 0.1, "mu": 0.1, "k_points": 4000, **QUICK, "keep": 600}
    inner = dmft.solve(local=ANDERSON, orbitals=["c"], lattice=SQUARE, observe=f.n, **options)
    H = {R: np.diag([0, -0.25]) for R in ((1, 0), (-1, 0), (0, 1), (0, -1))}
    H |= {R: np.diag([0, 0.05]) for R in ((1, 1), (-1, 1), (1, -1), (-1, -1))}
    lattice = Lattice(H | {(0, 0): [[-0.4, 0.3], [0.3, 0]]})
    outer = dmft.solve(U=1.0, lattice=lattice, correlated=[1], double_counting=0, **options)
    close([inner.filling, inner.expectation[0]], [outer.filling, 2 * outer.occupation], 0.01)
    close(inner.energy, outer.energy, 5e-3)


def test_a_hubbard_model_written_by_hand():
    local = xnrg.Model(U=(1.0, (c.n_up - 0.5) * (c.n_down - 0.5)))
    own, want = dmft.solve(local=local, observe="U", **TINY), dmft.solve(U=1.0, **TINY)
    assert own.mu == 0 and own.filling == pytest.approx(1, abs=1e-9)
    close([own.Z, own.energy + 0.25], [want.Z, want.energy], 1e-6)
    close(own.expectation[0] + 0.25, want.double_occupancy, 1e-6)


@slow
def test_fast_phonons_are_an_attraction():
    b = xnrg.Boson("b", 5)
    local = xnrg.Model(omega=(40.0, b.n), g=(4.0, (b.a + b.a.dag) * (c.n - 1)))
    options = {"T": 0.05, **QUICK, "keep": 400}
    run, want = dmft.solve(local=local, **options), dmft.solve(U=-0.8, **options)
    close([run.Z, run.double_occupancy], [want.Z, want.double_occupancy], 0.015)


@slow
def test_pairs_are_the_antiferromagnet_turned():
    options = {"T": 0.05, **QUICK, "wrt": "U"}
    ordered = dmft.solve(2.0, neel=True, **options)
    paired = dmft.solve(-2.0, superconducting=True, **options)
    close(2 * paired.pair_amplitude, ordered.staggered_magnetization, 3e-3)
    close(-2 * paired.d_pair_amplitude, ordered.d_staggered_magnetization, 0.01)
    close(paired.energy + 1, ordered.energy, 2e-3)
    A = ordered.A.mean(["sublattice", "spin"])
    close(paired.gap / abs(A.omega[A.argmax("omega")]), 1, 0.1)
    hot = xnrg.rerun(paired, T=0.3, wrt=())
    assert hot.converged and abs(hot.pair_amplitude) < 0.01


@slow
def test_spectra_in_momentum(tmp_path):
    options = {"U": 1.0, "mu": 0.3, "lattice": SQUARE, "wrt": ["t2", "U"], **FEW, **TINY}
    xnrg.save(dmft.solve(**options), tmp_path / "run.nc")
    run = xnrg.load(tmp_path / "run.nc")
    plane, at = (
        dmft.fermi_surface(run, points=41, broadening=0).isel(k1=slice(40), k2=slice(40)),
        run.sel(omega=0),
    )
    close(plane.A_k.mean(), at.A, 5e-3)
    close(plane.d_A_k.mean(["k1", "k2"]), at.d_A, 0.05)
    assert plane.A_k_error.mean() > at.A_error / 2
    path = dmft.along_path(
        run, ["G", ("edge", (0.5, 0)), [0.5, 0.5]], omega=run.omega, broadening=0
    )
    close(path.A_k.sel(k=np.pi), -(1 / (run.omega + 0.3 + 0.2 - run.Sigma)).imag / np.pi)
    assert [x.get_text() for x in xnrg.plot.bands(path).get_xticklabels()][:2] == ["Γ", "edge"]
    back = dmft.pullback(**options)[1]
    close(back({"A_k": xr.ones_like(plane.A_k)}), plane.d_A_k.sum(["k1", "k2"]), 1e-6)
    close(back({"energy": 1}), run.d_energy, 0.01)
    with pytest.raises(ValueError, match="point of path"):
        dmft.along_path(run, ["G", "Q"])


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"local": KONDO, "lattice": SQUARE, "observe": {"z": S.Sz * c.Sz}, "filling": 0.8, **FEW},
        {"U": -1.5, "superconducting": True, "filling": 0.8},
        {
            "U": 1.0,
            "lattice": Lattice(honeycomb(mass=0.1)),
            "correlated": [[1], [2]],
            "k_points": 500,
        },
    ],
    ids=["local", "pairs", "sites"],
)
def test_stores_and_rerun(options, tmp_path):
    whole = dmft.solve(**options, **TINY)
    with pytest.warns(xnrg.NumericalWarning, match="not converged"):
        dmft.solve(store=tmp_path, max_iterations=1, **options, **TINY)
    resumed = dmft.solve(store=tmp_path, matsubara=40, **options, **TINY)
    close([resumed.energy, resumed.mu], [whole.energy, whole.mu], 1e-8)
    assert resumed.n.size == 40 and dmft.solve(store=tmp_path, **options, **TINY).n.size == 24
    xnrg.save(whole, tmp_path / "whole.nc")
    again = xnrg.rerun(xnrg.load(tmp_path / "whole.nc"), newton=True)
    assert again.iteration.size <= 2 and set(again) == set(whole)
    close(again.energy, whole.energy, 5e-3)
    if "local" in options:
        with pytest.raises(ValueError, match="local was"):
            dmft.solve(store=tmp_path, **options | {"local": KONDO.replace(J=0.5)}, **TINY)
        with pytest.raises(ValueError, match="leave out U, J"):
            xnrg.rerun(whole, local=KONDO, J=0.6)
        assert xnrg.rerun(whole, J=0.6, t2=0.0).expectation < whole.expectation


@slow
def test_the_double_counting_and_the_error_of_the_sum_over_k():
    H = two_orbitals()
    own = {"lattice": Lattice(H), "correlated": [1], "double_counting": "fll", "k_points": 500}
    run = dmft.solve(1.0, mu=2.4, accuracy={"energy": 0.5}, **own, **TINY)
    close(run.double_counting, 2 * free_thermodynamics(H, 2.4, 0.1)[0][0, 0].real - 0.5, 5e-3)
    assert run.A_error_by_cause.sel(cause="k_sum").max() > 0.01
    with pytest.raises(ValueError, match=f"give it as {run.double_counting}"):
        dmft.solve(1.0, mu=2.4, wrt="U", **own, **TINY)


def test_a_job(tmp_path):
    job = 'run = "dmft"\n[lattice]\nname = "square"\nt = 0.25\n[local]\nname = "kondo"\nJ = 0.4\n'
    options = "".join(f"{k} = {x}\n" for k, x in (TINY | FEW | {"tolerance": 1.0}).items())
    (tmp_path / "job.toml").write_text(f'{job}[options]\nobserve = "J"\n{options}')
    assert main(["run", str(tmp_path / "job.toml")]) == 0
    assert -0.75 < xnrg.load(tmp_path / "job.nc").expectation < -0.05


def test_the_iterations_that_are_left():
    assert iterations_left([1.0, 0.5, 0.25], 0.02) == 4
    assert iterations_left([0.01], 0.02) == 0 and iterations_left([0.1, 0.2], 0.02) > 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give U"),
        ({"local": KONDO, "U": 1.0}, "leave out U"),
        ({"local": xnrg.kondo(0.3)}, "no Channel"),
        ({"local": ANDERSON}, "which of c, f hop"),
        ({"local": ANDERSON, "orbitals": ["d"]}, "orbital of local"),
        ({"local": ANDERSON, "orbitals": ["c", "f"]}, "mixes"),
        ({"local": KONDO.replace(J=[0.1, 0.2])}, "no grid"),
        ({"local": xnrg.Model(h=(0.1, c.Sx))}, "conserve"),
        ({"local": xnrg.Model(mu=(0.1, c.n))}, "coupling mu"),
        ({"local": KONDO, "wrt": "U"}, "wrt takes mu, J, B"),
        ({"local": KONDO, "observe": f.n}, "not one of"),
        ({"U": -1.0, "superconducting": True, "B": 0.1}, "singlet"),
        ({"U": 1.0, "k_points": 100}, "needs a lattice"),
        ({"U": 1.0, "accuracy": {"gap": 0.1}}, "variable in accuracy"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dmft.solve(T=0.1, **options)
