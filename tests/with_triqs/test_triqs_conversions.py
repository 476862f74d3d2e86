import doctest
import inspect
import re

import numpy as np
import pytest
from helpers import close
from triqs.gf import BlockGf, MeshImFreq, MeshReFreq, SemiCircular
from triqs.lattice.tight_binding import TBLattice
from triqs.operators import Operator, c, c_dag, dagger
from triqs.operators.util import U_matrix_kanamori, h_int_kanamori
from triqs_cases import MESH, OMEGA, QUICK, SPINS, semicircle, solver

import xnrg
from xnrg.triqs import (
    from_Delta,
    from_gf,
    from_lattice,
    from_operator,
    to_gf,
    to_lattice,
    to_operator,
)

TWO = [("up", 2), ("dn", 2)]


def random_operator(rng):
    found = Operator()
    for _ in range(6):
        word = complex(*rng.normal(size=2))
        for _ in range(rng.integers(5)):
            word = word * [c, c_dag][rng.integers(2)](
                ["up", "dn"][rng.integers(2)], int(rng.integers(2))
            )
        found += word
    return found


@pytest.mark.parametrize("seed", range(5))
def test_the_conversion_of_operators_keeps_their_algebra(seed):
    rng = np.random.default_rng(seed)
    a, b = random_operator(rng), random_operator(rng)
    product = to_operator(from_operator(a, TWO) * from_operator(b, TWO).dag, TWO)
    assert not (a * dagger(b)).is_zero()
    assert all(abs(x) < 1e-12 for _, x in product - a * dagger(b))


def test_orbitals_of_ones_own():
    a, b = xnrg.Orbital("a"), xnrg.Orbital("b")
    assert to_operator(b.up.dag * a.down, TWO, [a, b]) == c_dag("up", 1) * c("dn", 0)
    assert repr(from_operator(c("dn", 1), TWO, [a, b])) == "b↓"
    with pytest.raises(ValueError, match="pass others as orbitals"):
        to_operator(b.n, TWO)
    with pytest.raises(ValueError, match="2 modes, and gf_struct 4"):
        to_operator(b.n, TWO, [b])


def test_kanamoris_interaction_serves_dmft_solve():
    h_int = h_int_kanamori(["up", "dn"], 2, *U_matrix_kanamori(2, 1.0, 0.2), 0.2, off_diag=True)
    options = {"T": 0.3, "Lambda": 8.0, "z": 1.0, "keep": 300, "tolerance": 0.01}
    local = xnrg.Model(h=(1.0, from_operator(h_int, TWO)))
    own = xnrg.dmft.solve(local=local, orbitals=["d1", "d2"], **options)
    close(
        own.Sigma_matsubara, xnrg.dmft.solve(U=1.0, J=0.2, bands=2, **options).Sigma_matsubara, 1e-6
    )
    G = to_gf(own.G_matsubara, MeshImFreq(1 / 0.3, "Fermion", 24), TWO)
    close(G["dn"].data[24:], own.G_matsubara.sel(spin="down").values[:, :, None] * np.eye(2))
    G = to_gf(own.G, MeshReFreq(-3.0, 3.0, 601), TWO)
    close(np.trapezoid(-G["up"].data[:, 1, 1].imag / np.pi, dx=0.01), 1, 0.01)


def test_greens_functions_there_and_back():
    rng, struct = np.random.default_rng(0), [("dn", 2), ("up", 2)]
    for mesh in (MeshReFreq(-1.0, 2.0, 7), MeshImFreq(3.0, "Fermion", 4)):
        G = BlockGf(mesh=mesh, gf_struct=struct)
        for _, g in G:
            values = rng.normal(size=g.data.shape) + 1j * rng.normal(size=g.data.shape)
            g.data[:] = values + values[::-1].conj().mT
        own = from_gf(G)
        close(own.sel(row="d1↓", column="d2↓")[-1], G["dn"].data[-1, 0, 1])
        for name, g in to_gf(own, mesh, struct):
            close(g.data, G[name].data)
    with pytest.raises(ValueError, match="not 1/T"):
        to_gf(own, MeshImFreq(4.0, "Fermion", 4), struct)
    with pytest.raises(ValueError, match="matsubara=9"):
        to_gf(own, MeshImFreq(3.0, "Fermion", 9), struct)
    with pytest.raises(ValueError, match="one block"):
        to_gf(own, mesh, [(x, 1) for x in "abcd"])


def test_a_delta_serves_a_model_of_xnrg_and_its_result_comes_back():
    S = solver()
    S.Delta_w["dn"] << 0.1 * SemiCircular(1.0)
    model = xnrg.anderson(0.1, 0.0, bath=from_Delta(S.Delta_w))
    run = xnrg.green(model, T=0.05, omega=np.linspace(-2, 2, 801), N=8, **QUICK)
    G = to_gf(run.G, MeshReFreq(-0.8, 0.8, 33), SPINS)
    omega = np.linspace(-0.8, 0.8, 33)
    for name, weight in (("up", 0.25), ("dn", 0.1)):
        close(G[name].data[:, 0, 0], 1 / (omega - 0.1 - weight * semicircle(omega)), 3e-3)
    with pytest.raises(ValueError, match="beyond the variable"):
        to_gf(run.G, MESH, SPINS)
    mixed = solver(TWO).Delta_w
    for _, g in mixed:
        g.data[:, 0, 1] = g.data[:, 1, 0] = 0.1 * semicircle(OMEGA)
    assert from_Delta(mixed).indices == "channel"


def test_lattices_there_and_back():
    hop = np.array([[0.1, -0.3j], [0.2, 0.0]])
    hoppings = {(1, 0): hop, (-1, 0): hop.conj().T, (0, 1): -np.eye(2), (0, -1): -np.eye(2)}
    lattice = TBLattice([(1, 0, 0), (0.5, 2, 0)], hoppings, [(0, 0, 0), (0.5, 1, 0)])
    with pytest.warns(UserWarning, match="read as Cartesian"):
        own = from_lattice(lattice)
    k, back = np.array([0.13, 0.37, 0.0]), to_lattice(own)
    close(own.hamiltonian(k), lattice.fourier(k), 1e-14)
    close(back.fourier(k), lattice.fourier(k), 1e-14)
    close(back.units, lattice.units)
    close(back.orbital_positions, lattice.orbital_positions)
    close(to_lattice(from_lattice(lattice.tb, "fractional")).orbital_positions[1], [1, 2, 0])
    cubic = xnrg.dmft.Lattice.cubic(0.2)
    close(to_lattice(cubic).fourier(k + 0.1), cubic.hamiltonian(k + 0.1), 1e-14)


METHODS = "solve", "average", "error", "set_Delta", "update_Delta"
PUBLIC = {name: getattr(xnrg.triqs, name) for name in xnrg.triqs.__all__}


@pytest.mark.parametrize("name", [*PUBLIC, *METHODS])
def test_the_docstrings(name):
    item = PUBLIC.get(name) or getattr(solver(), name)
    sections = re.findall(r"Parameters\n-+\n(.*?)(?:\n\n|\Z)", inspect.getdoc(item), re.DOTALL)
    lines = [line for text in sections for line in text.splitlines() if line[0] != " "]
    assert sorted(", ".join(lines).split(", ")) == sorted(inspect.signature(item).parameters)
    test = doctest.DocTestParser().get_doctest(item.__doc__, {"xnrg": xnrg}, name, None, 0)
    assert (test.examples or name in METHODS) and doctest.DocTestRunner().run(test).failed == 0
