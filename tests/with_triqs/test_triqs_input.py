"""What a solver refuses, and what it warns of."""

import numpy as np
import pytest
from triqs.gf import Flat, MeshImFreq, MeshReFreq, Omega, SemiCircular, inverse
from triqs.operators import c, c_dag, n
from triqs_cases import DOUBLE, OMEGA, QUICK, SPINS, N, semicircle, solver

import xnrg
from xnrg.triqs import Solver

pytestmark = pytest.mark.filterwarnings("error::xnrg.NumericalWarning")


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr("xnrg._calls.green_run.sweep", None)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"beta": -1}, "beta"),
        ({"gf_struct": ["up", "dn"]}, "name and the size"),
        ({"gf_struct": [("up", 1), ("up", 1)]}, "twice"),
        ({"gf_struct": [("up", 0)]}, "size of block 'up'"),
        ({"gf_struct": [("up", 5), ("dn", 5)]}, "limit is 8"),
        ({"n_iw": 0}, "n_iw"),
        ({"mesh": MeshImFreq(1.0, "Fermion", 5)}, "MeshReFreq.*ill-posed"),
        ({"mesh": MeshReFreq(1.0, 2.0, 100)}, "across ω = 0"),
    ],
)
def test_the_constructor(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Solver(**{"beta": 10.0, "gf_struct": SPINS} | arguments)


@pytest.mark.parametrize("name", ["G0_iw", "Delta_iw", "Delta_tau"])
def test_imaginary_frequencies_are_refused(name, no_work):
    S = Solver(10.0, SPINS)
    getattr(S, name)["up"].data[:] = -0.5
    with pytest.raises(ValueError, match=f"{name} was set.*ill-posed.*Fill Delta_w"):
        S.solve(DOUBLE)


def test_a_loop_that_goes_on_filling_g0_is_refused():
    S = solver()
    S.solve(DOUBLE, -0.5 * N, **QUICK)
    before = S.result
    S.G0_iw << S.G_iw
    with pytest.raises(ValueError, match="G0_iw was set"):
        S.solve(DOUBLE, -0.5 * N, **QUICK)
    assert S.result is before
    S.Delta_w = S.Delta_iw.copy()
    with pytest.raises(ValueError, match="Delta_w is on a MeshImFreq"):
        S.solve(DOUBLE)


GOOD = 0.25 * semicircle(OMEGA)


@pytest.mark.parametrize(
    "values, message",
    [
        (0 * GOOD, "Delta_w is zero"),
        (GOOD.conj(), "not causal.*negative eigenvalue"),
        (-GOOD.conj(), "not causal.*Kramers"),
        (GOOD.real, "no imaginary part"),
        (np.where(OMEGA[7] == OMEGA, np.nan, GOOD), "not finite at ω = -5.93"),
    ],
)
def test_a_bad_delta(values, message, no_work):
    S = solver()
    for _, g in S.Delta_w:
        g.data[:, 0, 0] = values
    with pytest.raises(ValueError, match=message):
        S.solve(DOUBLE)


def test_a_matrix_whose_diagonal_is_causal_need_not_be(no_work):
    S = solver([("a", 2)])
    S.Delta_w["a"].data[:] = GOOD[:, None, None] * np.array([[1, 1.2j], [-1.2j, 1]])
    with pytest.raises(ValueError, match=r"Delta_w\['a'\] is not causal"):
        S.solve(n("a", 0) * n("a", 1))


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"h_int": n("up", 0) * n("down", 0)}, r"h_int acts on the index \('down', 0\).*lacks"),
        ({"h_loc0": n("up", 1)}, r"h_loc0 acts on the index \('up', 1\)"),
        ({"observe": {"x": n("up")}}, "acts on the index"),
        ({"wrt": {"x": n("a", 0)}}, "acts on the index"),
        ({"h_int": 2.0}, "operator of TRIQS"),
        ({"h_int": c_dag("up", 0) * c("dn", 0)}, "not Hermitian"),
        ({"h_int": c("up", 0) * c("dn", 0) + c_dag("dn", 0) * c_dag("up", 0)}, "Nambu"),
        ({"h_loc0": DOUBLE}, "belongs in h_int"),
        ({"h_loc0": c_dag("up", 0) * c("dn", 0) + c_dag("dn", 0) * c("up", 0)}, "one block"),
        ({"wrt": {"mu": N}}, "another name"),
        ({"observe": [N]}, "dict from names"),
        ({"n_cycles": 100}, "n_cycles"),
        ({"keep": -1}, "keep"),
        ({"Lambda": "2"}, "Lambda"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_bad_operators_and_options(arguments, message, no_work):
    with pytest.raises((TypeError, ValueError), match=message):
        solver().solve(**{"h_int": DOUBLE} | arguments)


def test_there_is_no_average_before_a_solution():
    assert solver().result is solver().G_tau is None
    with pytest.raises(ValueError, match="call solve first"):
        solver().average(N)


def test_a_mesh_that_misses_the_kondo_peak():
    S = solver(beta=1e6, weight=0.05)
    with pytest.warns(xnrg.NumericalWarning, match="too coarse.*steps of 0.01.*update_Delta"):
        S.solve(1.5 * DOUBLE, -0.75 * N, **QUICK)
    own = S.own_mesh  # which has Friedel's value at ω = 0
    assert -0.1 * own.G["up"][own.omega == 0].item().imag == pytest.approx(1, abs=0.03)


def test_a_mesh_that_misses_the_hubbard_bands_or_the_bath():
    S = solver(mesh=MeshReFreq(-1.5, 1.5, 601))
    with pytest.warns(xnrg.NumericalWarning, match="too narrow"):
        S.solve(4 * DOUBLE, -2 * N, **QUICK)
    for wide in (0.5 * SemiCircular(2.0), 0 * Omega - 0.2j):
        S.Delta_w << wide
        with pytest.warns(xnrg.NumericalWarning) as caught:
            S.solve(0.1 * DOUBLE, **QUICK)
        assert "mesh" in str(caught[0].message) and "Delta_w" in str(caught[0].message)


def test_usual_baths_pass_without_a_warning():
    S = solver()
    for Delta in (
        0.1 * Flat(1.005),
        0.1 * inverse(Omega + 0.2 + 0.05j),
        0.2 * SemiCircular(1, 0.4),
    ):
        S.Delta_w << Delta
        S.solve(0.2 * DOUBLE, -0.1 * N, **QUICK)
        assert S.G_iw["up"].density().item().real == pytest.approx(S.average(N) / 2, abs=0.01)


def test_a_block_that_semicircular_has_filled(no_work):
    S = solver([("a", 2)])
    S.Delta_w << SemiCircular(1.0)
    with pytest.raises(xnrg.NumericalWarning, match="share one bath"):
        S.solve(n("a", 0) * n("a", 1))


def test_an_interaction_that_mixes_the_blocks():
    S, flip = solver(), c_dag("up", 0) * c("dn", 0) + c_dag("dn", 0) * c("up", 0)
    with pytest.warns(xnrg.NumericalWarning, match="between the blocks"):
        S.solve(DOUBLE + 0.1 * flip, -0.5 * N, **QUICK)
