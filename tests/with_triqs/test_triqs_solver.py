"""One solution, against closed forms, TRIQS's exact diagonalization, and xnrg's own call."""

import warnings

import numpy as np
import pytest
from helpers import ALL, close
from triqs.atom_diag import AtomDiag, atomic_density_matrix, atomic_g_iw, trace_rho_op
from triqs.gf import MeshReFreq, Omega, SemiCircular, inverse, iOmega_n
from triqs.operators import Operator, c, c_dag, n
from triqs.operators.util import U_matrix_slater, h_int_kanamori, h_int_slater
from triqs.operators.util.U_matrix import U_matrix_kanamori, t2g_submatrix
from triqs_cases import (
    DOUBLE,
    OMEGA,
    QUICK,
    N,
    bilinear,
    matsubara,
    semicircle,
    solver,
    unitary,
)

import xnrg

pytestmark = pytest.mark.filterwarnings("error::xnrg.NumericalWarning")


def kanamori(orbitals, U, J, off_diag=True):
    return h_int_kanamori(["up", "dn"], orbitals, *U_matrix_kanamori(orbitals, U, J), J, off_diag)


def test_a_complex_matrix_without_interaction_meets_its_closed_form():
    """Two bands with different centres, whose couplings do not commute with the levels."""
    V, level = 0.3 * unitary(2, 1) * [1.0, 0.7], np.array([[0.2, 0.1 - 0.15j], [0.1 + 0.15j, -0.1]])

    def Delta(z):
        return (
            V * np.stack([semicircle(z, 0.2), semicircle(z, -0.1, 1.3)], -1)[:, None] @ V.conj().T
        )

    def exact(z):
        return np.linalg.inv(z[:, None, None] * np.eye(2) - level - Delta(z))

    S = solver([("a", 2)])
    S.Delta_w["a"].data[:] = Delta(OMEGA)
    S.solve(Operator(), bilinear("a", level))
    close(S.G_w["a"].data, exact(OMEGA), 1e-10)
    close(S.Sigma_w["a"].data, 0, 1e-12)
    z = matsubara(S)
    close(S.G_iw["a"].data, exact(z), 1e-3)  # the table's Γ is linear between its points
    # Those come by Dyson's equation. What follows comes from the chain itself.
    own = S.result.G_matrix_matsubara.transpose("n", ...)
    close(own, exact(z[200:]), 1e-2)
    assert np.abs(exact(z[200:]) - exact(z[200:]).mT).max() > 0.3  # so a transpose would show
    far = 1j * np.pi / 20 * (2 * np.arange(-50_000, 50_000) + 1)
    density = np.eye(2) / 2 + exact(far).sum(axis=0) / 20
    close([[S.average(c_dag("a", b) * c("a", a)) for b in (0, 1)] for a in (0, 1)], density, 3e-3)


def test_an_interacting_complex_matrix_is_a_diagonal_one_turned():
    R, levels = unitary(2, 2), np.diag([-0.4, -0.3])
    Delta = np.stack([0.2 * semicircle(OMEGA, 0.1), 0.1 * semicircle(OMEGA)], -1)[
        ..., None
    ] * np.eye(2)
    plain, turned = solver([("s", 2)]), solver([("s", 2)])
    for S, r in ((plain, np.eye(2)), (turned, R)):
        S.Delta_w["s"].data[:] = r @ Delta @ r.conj().T
        S.solve(n("s", 0) * n("s", 1), bilinear("s", r @ levels @ r.conj().T), Lambda=4.0, keep=300)
    assert "Sigma" in plain.result and "Sigma_matrix" in turned.result
    for name in ("Sigma_iw", "G_iw", "Sigma_w", "G_w"):
        close(
            getattr(turned, name)["s"].data, R @ getattr(plain, name)["s"].data @ R.conj().T, 3e-3
        )


ATOMS = {
    "spinless": ([("a", 1)], Operator(), 0.3 * n("a", 0)),
    "three modes": (
        [("a", 2), ("b", 1)],
        (n("a", 0) + 0.5 * n("a", 1)) * n("b", 0),
        bilinear("a", np.array([[-0.3, 0.2j], [-0.2j, 0.1]])) - 0.4 * n("b", 0),
    ),
    "levels in h_int": ([("up", 1), ("dn", 1)], DOUBLE - 0.3 * N + 0.1 * n("up", 0) + 2, 0.1 * N),
    "kanamori": (
        [("up", 2), ("dn", 2)],
        kanamori(2, 1.0, 0.2),
        sum(bilinear(s, np.diag([-0.9, -0.6])) for s in ("up", "dn")),
    ),
    "mixing": (
        [("up", 2), ("dn", 2)],
        kanamori(2, 1.0, 0.2) + sum(bilinear(s, 0.2 * (1 - np.eye(2))) for s in ("up", "dn")),
        sum(bilinear(s, np.diag([-0.9, -0.6])) for s in ("up", "dn")),
    ),
}


@pytest.mark.parametrize("name", ATOMS)
def test_a_weak_bath_leaves_the_atom_that_triqs_diagonalizes(name):
    warnings.filterwarnings("ignore", "the mesh is too")  # for levels without a width
    gf_struct, h_int, h_loc0 = ATOMS[name]
    S = solver(gf_struct, beta=4.0, weight=1e-7, D=0.1)
    S.solve(h_int, h_loc0, Lambda=4.0, z=1.0, N=1, keep=ALL, interleave=False)
    modes = [(block, i) for block, size in gf_struct for i in range(size)]
    atom = AtomDiag(h_int + h_loc0, modes)
    for block, g in atomic_g_iw(atom, 4.0, gf_struct, 200):
        close(S.G_iw[block].data, g.data, 1e-4)
    rho = atomic_density_matrix(atom, 4.0)
    for operator in (h_int, n(*modes[0]), n(*modes[0]) * n(*modes[-1])):
        close(S.average(operator), trace_rho_op(rho, operator, atom), 1e-4)


def test_it_is_the_call_of_green_with_errors_and_derivatives():
    S = solver()
    S.solve(DOUBLE, -0.3 * N, wrt={"U": DOUBLE}, correlators={"chi": (N, N)}, **QUICK)
    model = xnrg.anderson(-0.3, 1.0, 0.5, bath=xnrg.Semicircle())
    options = {"T_min": 0.005, "matsubara": 200, "self_energy": "anchored", "observe": "U"}
    run = xnrg.green(
        model, T=0.05, wrt="U", correlators={"chi": ("eps", "eps")}, **options, **QUICK
    )
    close(S.Sigma_iw["dn"].data[200:, 0, 0], run.Sigma_matsubara[1], 3e-4)
    close(S.result.d_Z, run.d_Z, 2e-3)
    close(S.result.chi_matsubara, run.chi_matsubara, 1e-3)
    close(S.average(DOUBLE), run.expectation.item(), 2e-4)
    assert S.result.symmetry == run.symmetry == "charge+spin"
    assert S.labels == {("up", 0): "d↑", ("dn", 0): "d↓"}

    for axis, z in (("w", Omega), ("iw", iOmega_n)):
        G0, G, Sigma, Delta = (
            getattr(S, f"{x}_{axis}")["up"] for x in ("G0", "G", "Sigma", "Delta")
        )
        close((inverse(G0) - inverse(G)).data, Sigma.data, 1e-10)
        close((G.copy() << inverse(z + 0.3 - Delta)).data, G0.data, 1e-10)
    close(S.G_iw["up"].density().item().real, S.average(n("up", 0)), 2e-3)
    close(-S.G_tau["up"].data[-1].item().real, S.average(n("up", 0)), 2e-3)


def test_the_errors_cover_a_search_for_accuracy():
    plain, exact = solver(), solver()
    plain.solve(2 * DOUBLE, -0.7 * N)
    exact.solve(2 * DOUBLE, -0.7 * N, accuracy={"Sigma_matsubara": 0.003})
    assert "accuracy" in exact.result.options
    for name in ("G_iw", "Sigma_iw"):
        miss = (getattr(plain, name) - getattr(exact, name))["up"].data
        error = (plain.error(name) + exact.error(name))["up"].data
        # As everywhere in xnrg, an error is an estimate, and twice it should cover the miss.
        assert (abs(miss.real) < 2 * error.real).all() and (abs(miss.imag) < 2 * error.imag).all()
        assert abs(error).max() < 0.02
    assert abs(plain.average(N) - exact.average(N)) < plain.error(N) + exact.error(N) < 0.01
    assert (plain.error("G_w")["dn"].data.imag > 0).all()


def test_averages_of_any_operator(monkeypatch):
    """In a field along y, only a further run can tell ⟨S_y⟩."""
    S, flip = solver([("s", 2)]), c_dag("s", 0) * c("s", 1)
    S.solve(n("s", 0) * n("s", 1), bilinear("s", [[-0.5, -0.05j], [0.05j, -0.5]]), **QUICK)
    along_z = solver()
    along_z.solve(DOUBLE, -0.45 * n("up", 0) - 0.55 * n("dn", 0), **QUICK)
    close(S.average(flip), 0.5j * along_z.average(n("up", 0) - n("dn", 0)), 1e-4)
    monkeypatch.setattr("xnrg.triqs._solution.rerun", None)
    assert S.average(2 * flip + 3) == pytest.approx(2 * S.average(flip) + 3)
    assert isinstance(S.average(n("s", 0)), float) and S.average(c("s", 0)) == 0
    assert S.average(Operator()) == 0


@pytest.mark.parametrize(
    "gf_struct, up, down",
    [
        ([("down", 2), ("up", 2)], [("up", 0), ("up", 1)], [("down", 0), ("down", 1)]),
        (
            [("Up_b", 1), ("Up_a", 1), ("Dn_a", 1), ("Dn_b", 1)],
            [("Up_b", 0), ("Up_a", 0)],
            [("Dn_b", 0), ("Dn_a", 0)],
        ),
        ([("x", 2), ("y", 2)], [("x", 0), ("y", 0)], [("x", 1), ("y", 1)]),
        ([("ud", 4)], [("ud", 0), ("ud", 2)], [("ud", 1), ("ud", 3)]),
        ([(x, 1) for x in "pqrs"], [("p", 0), ("q", 0)], [("s", 0), ("r", 0)]),
    ],
)
def test_the_spins_are_found_under_any_names(gf_struct, up, down):
    names = {(s, i): x for s, own in (("up", up), ("dn", down)) for i, x in enumerate(own)}
    h_int = h_int_kanamori(
        ["up", "dn"], 2, *U_matrix_kanamori(2, 1.0, 0.2), 0.2, map_operator_structure=names
    )
    S = solver(gf_struct, beta=3.0)
    S.solve(h_int, -0.6 * sum(n(*x) for x in names.values()), Lambda=8.0, z=1.0, keep=300)
    assert "spin" in S.result.symmetry.split("+")
    assert [S.labels[x] for x in up + down] == ["d1↑", "d2↑", "d1↓", "d2↓"]
    assert S.result.orbital.values.tolist() == ["d1"]  # which stands for the other


def test_slaters_t2g_shell_is_kanamoris():
    U = t2g_submatrix(U_matrix_slater(2, U_int=1.0, J_hund=0.2, basis="cubic"))
    U0, J = U[0, 0, 0, 0].real, U[0, 1, 1, 0].real
    found = []
    for h_int in (h_int_slater(["up", "dn"], 3, U, off_diag=True), kanamori(3, U0, J)):
        S = solver([("up", 3), ("dn", 3)], beta=2.0)
        S.solve(h_int, -sum(bilinear(s, np.eye(3)) for s in ("up", "dn")), z=1.0, keep=200)
        found.append(S)
    assert found[0].result.symmetry == found[1].result.symmetry == "charge+spin+orbital_z"
    close(found[0].Sigma_iw["up"].data, found[1].Sigma_iw["up"].data, 1e-8)


def test_an_orbital_without_a_bath():
    S = solver([("up", 2), ("dn", 2)], beta=5.0)
    untruncated = {"Lambda": 6.0, "z": 1.0, "N": 3, "keep": ALL}
    for _, g in S.Delta_w:
        g.data[:, 1, 1] = 0
    with pytest.warns(xnrg.NumericalWarning, match="too coarse"):  # for the level without a width
        S.solve(DOUBLE, -0.5 * N + 0.305 * (n("up", 1) + n("dn", 1)), **untruncated)
    alone = solver(beta=5.0)
    alone.solve(DOUBLE, -0.5 * N, **untruncated)
    close(S.G_iw["up"].data[:, 0, 0], alone.G_iw["up"].data[:, 0, 0], 1e-8)
    close(S.average(n("dn", 1)), 1 / (1 + np.exp(5 * 0.305)), 1e-9)


def test_a_constant_in_delta_is_a_level_and_its_real_part_may_be_left_out():
    plain, shifted, imaginary = solver(), solver(), solver()
    shifted.Delta_w << 0.25 * SemiCircular(1.0) - 0.2
    for _, g in imaginary.Delta_w:
        g.data.real[:] = 0
    for S, level in ((plain, -0.3), (shifted, -0.1), (imaginary, -0.3)):
        S.solve(DOUBLE, level * N, **QUICK)
    close(shifted.G_iw["up"].data, plain.G_iw["up"].data, 1e-8)
    close(shifted.G_w["up"].data, plain.G_w["up"].data, 1e-8)
    close(imaginary.G_iw["up"].data, plain.G_iw["up"].data, 1e-8)
    assert np.abs(imaginary.G_w["up"].data - plain.G_w["up"].data).mean() < 1e-3


def test_delta_on_matsubara_frequencies_is_the_transform_of_the_table():
    S = xnrg.triqs.Solver(300.0, [("a", 1)], n_iw=3000, mesh=MeshReFreq(-2.0, 3.0, 501))
    S.Delta_w << 0.25 * SemiCircular(1.0)
    S.solve(Operator(), **QUICK)
    table = xnrg.triqs.from_Delta(S.Delta_w)
    exact = table.fixed_V**2 * table.green(matsubara(S)[3000:])
    close(S.Delta_iw["a"].data[3000:, 0, 0] / exact, 1, 1e-8)
