"""Self-consistency, in TRIQS's terms and on xnrg's own mesh."""

import numpy as np
import pytest
from helpers import close
from triqs.dos import DOS
from triqs.gf import MeshReFreq, SemiCircular
from triqs.lattice.tight_binding import TBLattice
from triqs.operators import Operator, n
from triqs.sumk import SumkDiscreteFromLattice
from triqs_cases import DOUBLE, MESH, OMEGA, QUICK, SPINS, N, bilinear, semicircle, solver

import xnrg
from xnrg.triqs import Solver

pytestmark = pytest.mark.filterwarnings("error::xnrg.NumericalWarning")


def converge(S, h_int, lattice, mu, **options):
    for _ in range(30):
        if S.update_Delta(lattice, mu) < 1e-3:
            return
        S.solve(h_int, **options)
    raise AssertionError("it has not converged")


def meets(S, run):
    """Within the errors of both."""
    pairs = [
        (S.result.Z[0], S.result.Z_error[0], run.Z, run.Z_error),
        (S.average(DOUBLE), S.error(DOUBLE), run.double_occupancy, run.double_occupancy_error),
        (S.average(N), S.error(N), run.filling, run.filling_error + 1e-12),
    ]
    for name in ("G", "Sigma"):
        own = (
            x["up"].data[S.n_iw :, 0, 0][:24]
            for x in (getattr(S, f"{name}_iw"), S.error(f"{name}_iw"))
        )
        both = [*own, run[f"{name}_matsubara"].values, run[f"{name}_matsubara_error"].values]
        pairs += [[x.real for x in both], [x.imag for x in both]]
    for a, a_error, b, b_error in pairs:
        assert np.all(abs(a - b) <= a_error + b_error), (a, a_error, b, b_error)


def test_a_bethe_loop_that_is_written_in_triqs_meets_dmft_solve():
    S = Solver(100.0, SPINS)
    S.G_w << SemiCircular(1.0)
    for _ in range(8):
        S.Delta_w << 0.25 * S.G_w
        S.solve(h_int=2 * DOUBLE, h_loc0=-N)
    assert S.result.symmetry == "isospin+spin"  # rounding has not moved it from half filling
    meets(S, xnrg.dmft.solve(U=2.0, T=0.01))


def test_a_doped_square_lattice_meets_dmft_solve():
    hoppings = {R: [[-0.25]] for R in [(1, 0), (-1, 0), (0, 1), (0, -1)]} | {(0, 0): [[3.0]]}
    lattice, S = TBLattice([(1, 0, 0), (0, 1, 0)], hoppings), Solver(30.0, SPINS, mesh=MESH)
    converge(S, 2 * DOUBLE, lattice, 3.4, **QUICK | {"keep": 500})
    converted = xnrg.triqs.from_lattice(lattice)
    meets(S, xnrg.dmft.solve(U=2.0, T=1 / 30, mu=3.4, lattice=converted, **QUICK | {"keep": 500}))


def test_the_own_mesh_holds_a_peak_that_the_linear_one_cannot():
    """Steps of 0.2 are wider than the band of the quasiparticles."""
    S = Solver(500.0, SPINS, mesh=MeshReFreq(-6.0, 6.0, 60))
    S.Sigma_w << 1.25
    with pytest.warns(xnrg.NumericalWarning, match="too coarse.*own_mesh") as caught:
        converge(S, 2.5 * DOUBLE, xnrg.Semicircle(), 1.25, **QUICK | {"keep": 500})
    assert len(caught) == 1
    meets(S, xnrg.dmft.solve(U=2.5, T=0.002, **QUICK | {"keep": 500}))


def test_an_insulator_stays_one():
    S = Solver(100.0, SPINS, mesh=MESH)
    S.Sigma_w["up"].data[:, 0, 0] = S.Sigma_w["dn"].data[:, 0, 0] = 2 + 4 / (OMEGA + 0.01j)
    converge(S, 4 * DOUBLE, xnrg.Semicircle(), 2.0, **QUICK)
    assert abs(S.G_w["up"](0.0).item()) < 1e-3 and (S.Sigma_w["up"].data.imag <= 0).all()
    run = xnrg.dmft.solve(U=4.0, T=0.01, start="insulator", **QUICK)
    assert abs(S.average(DOUBLE) - run.double_occupancy) < run.double_occupancy_error


def test_set_delta_takes_any_self_consistency():
    """The Néel state of the Bethe lattice."""
    S = solver(beta=30.0)
    S.solve(2 * DOUBLE, -1.2 * n("up", 0) - 0.8 * n("dn", 0), **QUICK)
    for _ in range(8):
        G = S.own_mesh.G
        change = S.set_Delta({"up": 0.25 * G["dn"], "dn": 0.25 * G["up"]})
        S.solve(2 * DOUBLE, -N, **QUICK)
    run = xnrg.dmft.solve(U=2.0, T=1 / 30, neel=True, **QUICK)
    assert change < 0.01
    close(S.average(n("up", 0) - n("dn", 0)), abs(run.staggered_magnetization.item()), 0.01)


def test_mixing_and_a_delta_that_the_script_changes():
    S = solver(weight=0.45)
    assert S.update_Delta(xnrg.Semicircle(), 0.0, mixing=0.25) == pytest.approx(0.8, abs=0.01)
    close(S.Delta_w["up"].data[600, 0, 0], 0.4 * semicircle(0.0), 1e-3)
    S.Delta_w << 0.09 * SemiCircular(1.0)
    for _ in range(2):
        S.solve(Operator(), **QUICK)
        close(S.model.couplings["V"], 0.3, 1e-3)


def test_another_h_loc0_than_the_lattices():
    S = solver()
    S.update_Delta(xnrg.Semicircle(), 0.2)
    S.solve(DOUBLE, -0.2 * N, **QUICK)
    S.update_Delta(xnrg.Semicircle(), 0.2)
    with pytest.warns(xnrg.NumericalWarning, match="not that of the lattice"):
        S.solve(DOUBLE, -0.5 * N, **QUICK)


def test_a_guess_on_matsubara_frequencies_is_not_dropped_in_silence():
    S = solver()
    S.Sigma_iw << 1.0
    with pytest.warns(xnrg.NumericalWarning, match="reads Sigma_w alone"):
        S.update_Delta(xnrg.Semicircle(), 1.0)


def two_orbitals():
    hop = np.array([[-0.25, 0.08j], [0.05, -0.15]])
    hoppings = {(1, 0): hop, (-1, 0): hop.conj().T, (0, 0): np.array([[0.1, 0.1], [0.1, -0.2]])}
    hoppings |= dict.fromkeys([(0, 1), (0, -1)], -0.2 * np.eye(2))
    return TBLattice([(1, 0, 0), (0, 1, 0)], hoppings, [(0, 0, 0)] * 2)


@pytest.mark.parametrize("size", [1, 2])
def test_the_sum_over_k_is_that_of_triqs(size):
    """With a field, and with a complex hopping between the orbitals, of which one may be free."""
    S, field = Solver(5.0, [("up", size), ("dn", size)], n_iw=50, mesh=MESH), 0.1 * n("up", 0)
    S.update_Delta(two_orbitals(), 0.15, h_loc0=field, correlated=[1, 2][:size])
    S.solve(Operator(), Lambda=8.0, z=1.0, keep=100)
    Sigma = Solver(5.0, [("up", 2), ("dn", 2)], n_iw=50).Sigma_iw
    Sigma["up"].data[:, 0, 0] = 0.1
    for name, g in SumkDiscreteFromLattice(two_orbitals(), n_points=24)(Sigma, mu=0.15):
        close(S.G_iw[name].data, g.data[:, :size, :size], 4e-3)


def test_a_density_for_each_orbital():
    energies = np.linspace(-2, 2, 2001)
    wide = DOS(energies + 0.3, np.sqrt(4 - energies**2))
    S = Solver(10.0, [("up", 2), ("dn", 2)], mesh=MESH)
    S.update_Delta([xnrg.Semicircle(), wide], 0.1)
    close(S.Delta_w["dn"].data[600], np.diag([semicircle(0.1) / 4, semicircle(0.1, 0.3, 2)]), 1e-3)


@pytest.mark.parametrize(
    "gf_struct, arguments, message",
    [
        (SPINS, {"lattice": "square"}, "must be a TBLattice"),
        (SPINS, {"lattice": two_orbitals()}, "name those that have its Σ in correlated"),
        (SPINS, {"lattice": two_orbitals(), "correlated": [[1], [2]]}, "not equal"),
        (SPINS, {"lattice": [xnrg.Semicircle()] * 2}, "2 densities for 1"),
        (SPINS, {"mu": 50.0}, "beyond the ends of the mesh"),
        (SPINS, {"mixing": 2}, "mixing"),
        ([("ud", 4)], {"lattice": two_orbitals()}, "which indices are the two spins"),
        ([("ud", 2)], {"h_loc0": bilinear("ud", 1 - np.eye(2))}, "mixes the modes"),
        (
            [(f"{s}_{i}", 1) for s in ("up", "dn") for i in (0, 1)],
            {"lattice": two_orbitals()},
            "one block",
        ),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_bad_lattices(gf_struct, arguments, message):
    S = Solver(10.0, gf_struct, mesh=MESH)
    with pytest.raises((TypeError, ValueError), match=message):
        S.update_Delta(**{"lattice": xnrg.Semicircle(), "mu": 0.0} | arguments)
    assert not any(g.data.any() for _, g in S.Delta_w)
