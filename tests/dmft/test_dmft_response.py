"""DMFT's adjoint equation, Newton steps and the unstable branch."""

import numpy as np
import pytest
from helpers import close

import xnrg
from xnrg import dmft

pytestmark = pytest.mark.filterwarnings("ignore::xnrg.TruncationWarning")

TINY = {"Lambda": 5.0, "z": 1.0, "keep": 40, "T_min": 0.03}
QUICK = {"Lambda": 4.0, "z": [0.5, 1.0], "keep": 150}
BETHE = xnrg.Semicircle()


@pytest.mark.slow
def test_the_adjoint_equation_of_free_electrons():
    """dn/dμ is the free one, and U acts as the Hartree shift n/2."""
    run, back = dmft.pullback(0.0, 0.1, 0.3, wrt=["mu", "U"], **TINY)
    energy = np.linspace(-1, 1, 20001)
    slope = np.trapezoid(BETHE.density(energy) / np.cosh((energy - 0.3) / 0.2) ** 2, energy) / 0.2
    gradient = back({"filling": 1})
    close(gradient[0], slope, 1e-4)
    close(gradient[1] / gradient[0], -run.filling / 2, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("where", [{"filling": 0.9}, {"B": 0.05}], ids=str)
def test_the_adjoint_equation_meets_the_forward_one(where):
    options = {"U": 1.5, "T": 0.1, "wrt": ["U", "mu"], **where, **TINY, "keep": 200}
    forward, (run, back) = dmft.solve(**options), dmft.pullback(**options)
    assert "d_Z" not in run and run.A.equals(forward.A)
    window = np.exp(-((run.omega - 0.2) ** 2))
    for weights in (
        {"double_occupancy": 1, "mu": 0.1},
        {"Sigma": 1j * window, "A": window},
        {"resistivity": 1, "filling": 2},
    ):
        terms = [(np.conj(x) * forward[f"d_{name}"]).real for name, x in weights.items()]
        want = sum(x.sum([dim for dim in x.dims if dim != "wrt"]) for x in terms)
        close((back(weights) - want) / abs(want).max(), 0, 3e-3)
    with pytest.raises(ValueError, match="variable in the weights"):
        back({"residual": 1})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wrt": ()}, "wrt must name"),
        ({"errors": True}, "neither errors"),
        ({"accuracy": 0.1}, "nor accuracy"),
        ({"kep": 3}, "did you mean 'keep'"),
        ({"newton": "yes"}, "newton"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dmft.pullback(1.0, 0.1, **{"wrt": "U"} | options)


@pytest.mark.slow
@pytest.mark.parametrize("where", [{"U": 2.6}, {"U": 4.0, "filling": 0.95}], ids=str)
def test_newton_steps_reach_the_solution_of_plain_iteration(where, tmp_path):
    options = {"T": 5e-3, "tolerance": 3e-4, **QUICK, **where}
    plain = dmft.solve(**options)
    with pytest.warns(xnrg.NumericalWarning, match="not converged after 2"):
        dmft.solve(newton=True, store=tmp_path, max_iterations=2, **options)
    newton = dmft.solve(newton=True, store=tmp_path, **options)
    assert newton.converged and newton.iteration.size < plain.iteration.size
    close(newton.Z / plain.Z, 1, 0.01)
    close(newton.mu, plain.mu, 2e-3)


@pytest.mark.slow
def test_the_unstable_branch(tmp_path):
    """Z rises with U on it alone, and plain iteration leaves it to either side."""
    options = {"T": 0.01, **QUICK, "tolerance": 3e-4}
    middle = dmft.solve(2.5, start="unstable", wrt="U", **options)
    assert middle.converged and middle.eigenvalue > 1.05
    xnrg.save(middle, tmp_path / "middle.nc")
    further = dmft.solve(2.53, start=xnrg.load(tmp_path / "middle.nc"), **options)
    assert further.branch == "unstable" and further.Z > middle.Z
    close(0.03 * middle.d_Z / (further.Z - middle.Z), 1, 0.3)
    unmarked = middle.assign_attrs(branch="")
    metal, insulator = (dmft.solve(U, start=unmarked, **options) for U in (2.45, 2.55))
    assert insulator.Z < middle.Z / 3 and 2 * middle.Z < metal.Z
    with pytest.raises(ValueError, match="only one solution"):
        dmft.solve(1.0, 0.05, start="unstable", **TINY)
