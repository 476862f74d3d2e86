"""What DMFT needs of a matrix Σ: its anchor, its Z, a choice of orbitals, and δΓ with pairs."""

import numpy as np
import pytest
from helpers import close

import xnrg

pytestmark = pytest.mark.filterwarnings("ignore::xnrg.TruncationWarning")

SHORT = {"T": 0.05, "N": 7, "omega": [], "matsubara": 3}


def test_a_diagonal_matrix_has_the_anchor_and_the_weight_of_a_scalar():
    """The run is truncated, so that there is something to anchor."""
    model, options = xnrg.anderson(-0.1, 0.5, Gamma=0.1), SHORT | {"keep": 60, "wrt": "U"}
    run = xnrg.green(model, matrix=True, self_energy="anchored", **options)
    plain = xnrg.green(model, **options)
    assert abs(run.Sigma_matsubara - plain.Sigma_matsubara).min() > 1e-5
    for d in ("", "d_"):
        element = run[f"{d}Sigma_matrix_matsubara"].sel(row="d↑", column="d↑")
        close(element, run[f"{d}Sigma_matsubara"].sel(spin="up"), 1e-10)
        close(run[f"{d}Z_diagonal"], run[f"{d}Z"], 1e-10)


def test_an_orbital_that_is_left_out_goes_into_sigma():
    c, f = xnrg.Orbital("c"), xnrg.Orbital("f")
    lead = xnrg.hybridize(c, xnrg.Channel("lead"), Gamma=0.1)
    model = xnrg.Model(eps=(0.3, f.n), t=(0.2, xnrg.hopping(c, f)), **lead)
    run = xnrg.green(model, matrix=["c"], **SHORT | {"N": 1, "T": 0.6})
    assert run.row.values.tolist() == ["c↑", "c↓"]
    nu = (2 * run.n.values + 1) * np.pi * 0.6
    close(run.Sigma_matrix_matsubara[0, 0], 0.04 / (1j * nu - 0.3), 1e-8)
    assert xnrg.rerun(run).row.size == 2
    with pytest.raises(ValueError, match="orbital in matrix"):
        xnrg.green(model, matrix=["g"], **SHORT)


@pytest.mark.parametrize("singlet", [1, 0])
def test_a_change_of_a_nambu_matrix_against_differences(singlet):
    omega = np.linspace(-1, 1, 9)
    odd, bump = omega * (1 - omega**2), (1 - omega**2) * (1 + omega)

    def run(h, **more):
        pair, normal = 0.05 * odd + h * odd, 0.1 + 0.02 * omega + h * bump
        holes = (normal - (1 - singlet) * h * bump)[::-1]
        Gamma = np.moveaxis([[normal, pair], [pair, holes]], -1, 0)
        bath = xnrg.MatrixHybridization(omega, Gamma, indices="nambu")
        options = SHORT | {"N": 2, "T": 0.4, "matrix": True, "self_energy": "anchored"}
        return xnrg.green(xnrg.anderson(0.1, -0.4, bath=bath), **options, **more)

    change = {"1_1": bump, "2_2": singlet * bump[::-1], "1_2": odd}
    along = {"change": {element: (omega, x) for element, x in change.items()}}
    found = run(0.0, along=along).d_Sigma_matrix_matsubara[..., 0]
    slope = (run(1e-5).Sigma_matrix_matsubara - run(-1e-5).Sigma_matrix_matsubara) / 2e-5
    assert abs(slope).max() > 1e-3
    close(found, slope, 1e-6)
