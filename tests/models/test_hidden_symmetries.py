"""Symmetries that save time, against runs without them."""

import numpy as np
import pytest
from helpers import close, same

import xnrg

D, LEAD, PAIR = xnrg.Orbital("d"), xnrg.Channel("f"), xnrg.Orbital("c", spinful=False)
SHORT = {"N": 3, "keep": 120, "Lambda": 6.0}


def majorana(mode, U=0.3, **more):
    tunnelling = (mode - mode.dag) * (PAIR.c + PAIR.c.dag)
    terms = {"eps": (-0.1, D.n), "U": (U, D.n_up * D.n_down), "lam": (0.05, tunnelling)}
    return xnrg.Model(terms, V=(0.1, xnrg.hopping(D, LEAD)), **more)


@pytest.mark.parametrize(("mode", "label"), [(D.up, "charge_down"), (D.down, "charge_up")])
def test_a_majorana_mode_leaves_the_other_spin_conserved(mode, label, backend):
    options = SHORT | {"wrt": ["lam", "U"]}
    run = xnrg.solve(majorana(mode), **options, **backend)
    assert run.symmetry == f"parity+{label}" and f"level_{label}" in run
    same(run, xnrg.solve(majorana(mode), symmetry="parity", **options))


def test_its_spectra_and_a_local_spin_beside_it():
    S, options = xnrg.Spin("S"), SHORT | {"T": 0.1, "z": 1.0, "omega": [0.1], "matsubara": 2}
    model = majorana(D.up, J=(0.1, S.Sz * D.Sz + (S.Sp * D.Sm + S.Sm * D.Sp) / 2))
    run = xnrg.green(model, **options)
    assert run.symmetry == "parity+charge_down"
    close(run.G_matsubara, xnrg.green(model, symmetry="parity", **options).G_matsubara)


def test_shells_keep_their_sectors_and_a_clash_is_refused():
    assert all(len(x) == 1 for x in next(xnrg.shells(majorana(D.up), N=1)).energies)
    with pytest.raises(ValueError, match="charge_up excludes isospin"):
        xnrg.solve(xnrg.anderson(-0.1, 0.2, 0.1), symmetry="isospin+charge_up")


@pytest.mark.parametrize(("orbital", "field"), [("d1", 0.0), ("d2", 0.0), ("d1", 0.05)])
def test_half_of_a_real_orbital_stands_for_both_unless_a_field_tells_them_apart(orbital, field):
    plain = xnrg.kanamori(-0.3, 0.5, 0.1, Gamma=0.1, orbitals=2)
    a, b = plain.sites["d1"], plain.sites["d2"]
    terms = {k: (x, plain.operators[k]) for k, x in plain.couplings.items() if k != "Gamma"}
    model = xnrg.Model(
        terms, V=(0.2, plain.operators["V"]), L=(field, xnrg.hopping(a, b, np.pi / 2))
    )
    options = {"T": 0.6, "N": 1, "keep": 60, "Lambda": 6.0, "z": 1.0, "orbital": orbital}
    options |= {"omega": [0.1], "matsubara": 2, "wrt": "J"}
    run, want = (xnrg.green(model, symmetry=x, **options) for x in ("auto", "charge+spin"))
    assert run.symmetry == "charge+spin+orbital_z"
    for name in ("G_matsubara", "d_G_matsubara", "Sigma", "d_Sigma"):
        close(run[name], want[name])
