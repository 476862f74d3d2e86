"""Superconducting leads, against exact diagonalization, the continuum at U = 0, and the peer."""

import exact
import numpy as np
import pytest
import xarray as xr
from helpers import ALL, close, numbers, same
from scipy.integrate import quad
from scipy.optimize import brentq

import xnrg
from xnrg._cli import main

SHIFTS = [0.25, 0.5, 0.75, 1.0]


def test_the_peers_shiba_state():
    """NRG Ljubljana 2026.09, test/c++sym_more/legacy_spsu24."""
    model = xnrg.anderson(-0.4, 1.0, Gamma=0.06, bath=xnrg.Superconductor(1e-3))
    run = xnrg.solve(model, Lambda=4, N=23, keep=600)
    assert run.symmetry == "parity+spin" and run.subgap_levels.count() == 3
    assert run.subgap_levels[2].item() == pytest.approx(2.1534e-4, rel=1e-3)
    assert run.subgap_spin[:3].values.tolist() == [0.5, 0.5, 0]
    assert run.subgap_parity[:3].values.tolist() == [1, 1, 0]
    close(run.entropy_imp[-1], np.log(2), 1e-6)


CHAIN, GAP, PHASE = xnrg.Chain([0.4, 0.3], [0.05, -0.02, 0.01]), 0.15, 0.7


def small():
    """A pair term on the dot makes the phase matter."""
    sites = exact.space(["d"], ["f"], 2)
    d, f = xnrg.Orbital("d"), xnrg.Channel("f", xnrg.Superconductor(GAP, PHASE, CHAIN))

    def local(d, f):
        pair = d.up.dag * d.down.dag
        return exact.anderson_terms(d, f, -0.2, 0.5, 0.3, 0.03) | {"P": (0.1, pair + pair.dag)}

    def truth(gap=GAP, phase=PHASE, U=0.5):
        pair = sum(sites[x].up.dag * sites[x].down.dag for x in ("f", "f@1", "f@2"))
        pair = complex(np.exp(1j * phase)) * pair
        terms = local(sites["d"], sites["f"]) | exact.chain_terms(
            sites, ["f"], CHAIN.hoppings, CHAIN.energies
        )
        return exact.Exact(terms | {"gap": (gap, pair + pair.dag), "U": (U, terms["U"][1])})

    return xnrg.Model(local(d, f)), truth, sites["d"]


def differences(function, names, start, h=2e-3):
    """The gradient of a function of keywords, to sixth order."""
    rule = {1: 3 / 4, 2: -3 / 20, 3: 1 / 60}
    return np.array(
        [
            sum(
                s * w * function(**start | {x: start[x] + s * k * h})
                for k, w in rule.items()
                for s in (1, -1)
            )
            / h
            for x in names
        ]
    )


START = {"gap": GAP, "phase": PHASE, "U": 0.5}


@pytest.fixture(scope="module")
def derivatives():
    truth = small()[1]

    def gradient(**at):
        state = truth(**at)
        turned = truth(**at | {"phase": at["phase"] + np.pi / 2}).terms["gap"][1]
        return np.array(
            [state.mean("gap", 0.2), at["gap"] * state.mean(turned, 0.2), state.mean("U", 0.2)]
        )

    return gradient(**START), differences(gradient, START, START)


@pytest.mark.slow
def test_gap_and_phase_to_second_order(backend, derivatives):
    model, truth, _ = small()
    run = xnrg.thermal(model, T=0.2, keep=ALL, wrt=list(START), order=2, **backend)
    close(run.free_energy, truth().free_energy(0.2))
    close(run.d_free_energy, derivatives[0])
    close(run.d2_free_energy, derivatives[1])


def test_the_phase_of_one_lead_does_nothing_however_poor_the_cut():
    model = xnrg.anderson(-0.1, 0.3, Gamma=0.05, bath=xnrg.Superconductor(0.02, 0.3))
    run = xnrg.solve(model, N=14, keep=60, wrt="phase", order=2)
    close(run.d2_free_energy, 0, 1e-11)


@pytest.mark.slow
def test_finite_differences_follow_the_phase(derivatives):
    options = {"wrt": list(START), "order": 2, "method": "finite_difference", "step": 1e-4}
    close(xnrg.thermal(small()[0], T=0.2, keep=ALL, **options).d2_free_energy, derivatives[1], 1e-6)


@pytest.mark.slow
def test_green_matrices_against_exact_diagonalization(backend):
    model, truth, d = small()
    psi, z = [d.up, d.down, d.up.dag, d.down.dag], 1j * np.pi * 0.2 * np.array([1, 3])

    def G(**at):
        state = truth(**at)
        return np.array([[state.green(a, b.dag, 0.2, z) for b in psi] for a in psi])

    def Sigma(**at):
        return (np.linalg.inv(G(**at | {"U": 0.0}).T) - np.linalg.inv(G(**at).T)).T

    options = {"T": 0.2, "keep": ALL, "omega": [], "matsubara": 2, "matrix": True, **backend}
    run = xnrg.green(model, wrt="phase", **options)
    assert run.row.values.tolist() == ["d↑", "d↓", "d†↑", "d†↓"]
    close(run.G_matrix_matsubara, G(**START))
    close(run.anomalous_matsubara, G(**START)[0, 3])
    close(run.Sigma_matrix_matsubara, Sigma(**START))
    close(run.d_Sigma_matrix_matsubara[..., 0], differences(Sigma, ["phase"], START)[0])


@pytest.mark.slow
def test_a_gap_of_zero_changes_nothing():
    normal, zero = (
        xnrg.anderson(-0.15, 0.3, 0.1, bath=x) for x in (xnrg.FlatBand(), xnrg.Superconductor(0, 1))
    )
    options = {"N": 10, "keep": 80, "wrt": "U"}
    for call, more in ((xnrg.solve, {}), (xnrg.thermal, {"T": 0.01}), (xnrg.green, {"T": 0.01})):
        got, want = (call(model, **options, **more) for model in (zero, normal))
        assert got.symmetry == want.symmetry and set(got) == set(want)
        same(got, want, 1e-12)


def strength(nu, Gamma, gap):
    """Δ(iν) = -(iν ∓ gap) times this, for a flat band of D = 1."""
    root = np.sqrt(nu * nu + gap * gap + 0j)
    return Gamma * 2 / np.pi * np.arctan(1 / root) / root


def determinant(nu, eps, Gamma, gap, phase=0.0):
    """Of the inverse Nambu G, for two equal leads that together have this Γ."""
    s = strength(nu, Gamma, gap)
    return ((nu * (1 + s)) ** 2 + eps**2 + (gap * s * np.cos(phase / 2)) ** 2).real


def andreev(eps, Gamma, gap, phase=0.0):
    return brentq(
        lambda E: determinant(1j * E, eps, Gamma, gap, phase), 0, gap * (1 - 1e-12), xtol=1e-16
    )


def slope(function, x, h=1e-6):
    return (function(x * (1 + h)) - function(x * (1 - h))) / (2 * h * x)


@pytest.mark.slow
def test_the_andreev_level_and_its_slopes():
    model = xnrg.anderson(0.01, 0.0, Gamma=0.02, bath=xnrg.Superconductor(0.02))
    run = xnrg.z_average(xnrg.solve(model, T_min=1e-4, z=SHIFTS, wrt=["eps", "gap"]))
    assert run.subgap_levels[1].item() == pytest.approx(andreev(0.01, 0.02, 0.02), rel=3e-3)
    want = (
        slope(lambda x: andreev(x, 0.02, 0.02), 0.01),
        slope(lambda x: andreev(0.01, 0.02, x), 0.02),
    )
    np.testing.assert_allclose(run.d_subgap_levels[1], want, rtol=3e-3)


@pytest.mark.parametrize("seed", range(6))
def test_the_error_of_a_level_covers_the_truth(seed):
    random = np.random.default_rng(seed)
    gap, Lambda, z = 10 ** random.uniform(-3, -1), random.uniform(3, 9), random.uniform(0.1, 1)
    eps, Gamma = gap * random.uniform(-1, 1), gap * random.uniform(0.3, 3)
    model = xnrg.anderson(eps, 0.0, Gamma=Gamma, bath=xnrg.Superconductor(gap))
    run = xnrg.solve(model, Lambda=Lambda, z=z, T_min=gap / 20, keep=200).isel(level=1)
    assert abs(run.subgap_levels - andreev(eps, Gamma, gap)) < 2 * run.subgap_levels_error < gap / 3


def junction(eps, U, Gamma, gap, phase):
    d = xnrg.Orbital("d")
    left = xnrg.Channel("left", xnrg.Superconductor(gap))
    right = xnrg.Channel("right", xnrg.Superconductor(gap, phase))
    return xnrg.Model(
        eps=(eps, d.n),
        U=(U, d.n_up * d.n_down),
        **xnrg.hybridize([d, d], [left, right], Gamma=Gamma / 2),
    )


@pytest.mark.slow
def test_the_josephson_current():
    def current(nu):
        return -slope(lambda x: np.log(determinant(nu, 0.01, 0.04, 0.02, x)), 2.0) / np.pi

    model = junction(0.01, 0.0, 0.04, 0.02, 2.0)
    run = xnrg.thermal(
        model,
        T=6e-4,
        T_min=6e-4,
        Lambda=12,  # the cut errs more than the mesh: by 0.5% at Λ = 6
        z=[0.5, 1.0],
        keep=1200,
        interleave=True,
        wrt="phase_right",
    )
    want = quad(current, 0, 1, points=[0.02], epsabs=1e-9)[0]
    assert run.d_free_energy.mean().item() == pytest.approx(want, rel=3e-3)


@pytest.mark.slow
def test_thermal_sums_around_the_gap():
    """At U = 0, against the quasiparticles of the same chain. Most of its sites lie below T."""
    N, gap, T = 24, 0.02, np.array([0.03, 0.01, 0.004])
    t = xnrg.wilson_chain(xnrg.FlatBand(), N=N).hoppings

    def free_energy(gap, T, first=0):
        h = (np.diag([0.01] + [0] * (N + 1)) + np.diag([0.1, *t], 1) + np.diag([0.1, *t], -1))[
            first:, first:
        ]
        pair = np.diag([0] + [gap] * (N + 1))[first:, first:]
        E = np.linalg.eigvalsh(np.block([[h, pair], [pair, -h]]))
        return np.trace(h) - T * np.logaddexp(0, -E[:, None] / T).sum(axis=0)

    model = xnrg.anderson(0.01, 0.0, 0.1, bath=xnrg.Superconductor(gap))
    run = xnrg.thermal(model, T=T, N=N, keep=1000, wrt="gap", order=2, method="forward_ad")
    entropy = [-slope(lambda x, i=i: free_energy(gap, x, i), T) for i in (0, 1)]
    close(run.entropy, entropy[0], 5e-3)
    miss = abs(run.entropy_imp - entropy[0] + entropy[1])
    assert (miss < 2 * run.entropy_imp_error).all() and (miss < 0.01 * run.entropy_imp).all()
    close(run.d_free_energy[:, 0], slope(lambda x: free_energy(x, T), gap), 3e-3)
    second = slope(lambda y: slope(lambda x: free_energy(x, T), y, 1e-3), gap, 1e-3)
    np.testing.assert_allclose(run.d2_free_energy[:, 0, 0], second, rtol=1e-2)


def nambu_green(nu, eps, Gamma, gap):
    s = strength(nu, Gamma, gap)
    D = (nu * (1 + s)) ** 2 + eps**2 + (gap * s) ** 2
    return -(1j * nu * (1 + s) + eps) / D, -gap * s / D


@pytest.mark.slow
def test_the_spectrum_has_poles_and_a_sharp_edge():
    eps, Gamma, gap = 0.01, 0.02, 0.02
    model = xnrg.anderson(eps, 0.0, Gamma=Gamma, bath=xnrg.Superconductor(gap))
    options = {"T": 2e-4, "T_min": 1e-4, "z": SHIFTS, "broadening_order": 2, "matsubara": [0, 20]}
    options["keep"] = 400
    run = xnrg.green(model, Lambda=2.5, wrt="eps", **options).sel(spin="up")
    E, omega = andreev(eps, Gamma, gap), run.omega.values
    np.testing.assert_allclose(run.subgap_position.dropna("subgap"), [-E, E], rtol=3e-3)
    assert run.d_subgap_position[1].item() == pytest.approx(
        slope(lambda x: andreev(x, Gamma, gap), eps), rel=5e-3
    )
    residues = [(1e-9 * nambu_green(-1j * (x + 1e-9), eps, Gamma, gap)[0]).real for x in (-E, E)]
    np.testing.assert_allclose(run.subgap_weight[:2], residues, rtol=5e-3)
    assert not run.A[abs(omega) <= gap].any()
    close(run.subgap_total + run.A.integrate("omega"), 1, 5e-3)
    G, F = nambu_green(-1j * omega + 1e-12, eps, Gamma, gap)
    near = (abs(omega) < 0.2) & (abs(abs(omega) - E) > 0.2 * gap)
    assert abs(run.G - G)[near].max() < 0.03 * abs(G[near]).max()
    assert abs(run.anomalous - F)[near].max() < 0.03 * abs(F[near]).max()
    np.testing.assert_allclose(
        run.anomalous_matsubara,
        nambu_green(np.pi * 2e-4 * np.array([1, 41]), eps, Gamma, gap)[1],
        rtol=3e-3,
    )


def bcs(omega, Gamma=0.02, gap=0.02):
    if abs(omega) <= gap or omega**2 > 1 + gap**2:
        return np.zeros((2, 2))
    return (
        Gamma
        * np.array([[omega, -gap], [-gap, omega]])
        * np.sign(omega)
        / np.sqrt(omega**2 - gap**2)
    )


def test_nambu_blocks_give_the_same_superconductor():
    table = xnrg.MatrixHybridization.from_function(bcs, np.hypot(1, 0.02), indices="nambu")
    models = (
        xnrg.anderson(-0.03, 0.1, bath=table),
        xnrg.anderson(-0.03, 0.1, Gamma=0.02, bath=xnrg.Superconductor(0.02)),
    )
    pair = xnrg.pairing(xnrg.Orbital("d"))
    got, want = (xnrg.solve(x, N=24, keep=300, observe={"pair": pair}) for x in models)
    assert got.symmetry == "parity+spin"
    np.testing.assert_allclose(got.subgap_levels, want.subgap_levels, atol=1e-3 * 0.02)
    np.testing.assert_allclose(got.expectation[-1], want.expectation[-1], rtol=3e-3)


def test_the_crossing_follows_a_grid():
    model = xnrg.anderson(-0.1, [0.2, 0.3, 0.01], Gamma=0.02, bath=xnrg.Superconductor(0.05))
    with pytest.warns(xnrg.NumericalWarning, match="1 of 3 points"):
        line = xnrg.level_crossing(model, "Gamma", (0.01, 0.2), keep=100).crossing[:2]
    sides = line * xr.DataArray([0.9999, 1.0001], dims="side")
    run = xnrg.solve(model.replace(U=line.U, Gamma=sides), T_min=0.05 / 30, keep=100)
    assert run.subgap_spin.isel(level=0).values.tolist() == [[0.5, 0], [0.5, 0]]


@pytest.mark.slow
def test_a_grid_of_gaps_is_its_lone_runs():
    def run(gap):
        model = xnrg.anderson(-0.1, 0.3, Gamma=0.05, bath=xnrg.Superconductor(gap))
        return numbers(xnrg.green(model, T=0.01, N=10, keep=80, omega=[0.01, 0.1], wrt="U"))

    grid = run([0.03, 0.06])
    for gap in (0.03, 0.06):
        same(grid.sel(gap=gap), run(gap))


def test_keep_energy_counts_from_the_gap():
    model = xnrg.kondo(0.4, bath=xnrg.Superconductor(0.01))
    cut, whole = (xnrg.solve(model, N=24, keep=300, keep_energy=x) for x in (6, None))
    np.testing.assert_allclose(cut.subgap_levels, whole.subgap_levels, rtol=1e-2)


def test_a_job(tmp_path):
    text = '[model]\nname = "kondo"\nJ = 0.4\n[options]\nN = 8\n[bath]\nname = "superconductor"\n'
    text += 'gap = {start = 0.1, stop = 0.2, count = 2}\n[bath.bath]\nname = "semicircle"\n'
    (tmp_path / "job.toml").write_text(text)
    assert main(["run", str(tmp_path / "job.toml")]) == 0
    model = xnrg.kondo(0.4, bath=xnrg.Superconductor([0.1, 0.2], bath=xnrg.Semicircle()))
    same(xnrg.load(tmp_path / "job.nc"), xnrg.solve(model, N=8))


def test_bad_input():
    with pytest.raises(ValueError, match="negative"):
        xnrg.Superconductor(-1)
    with pytest.raises(TypeError, match="same for both spins"):
        xnrg.Superconductor(1, bath=xnrg.Zeeman(0.1))
    with pytest.raises(ValueError, match="too long for this gap"):
        xnrg.solve(xnrg.kondo(0.4, bath=xnrg.Superconductor(0.01)), N=100)
    with pytest.raises(ValueError, match="needs a gap"):
        xnrg.level_crossing(xnrg.kondo(0.4), "J", (0.1, 0.5), N=2)
