"""The errors of derivatives along a narrow δΓ, against the exact G of a free level."""

import numpy as np
import pytest

import xnrg

pytestmark = pytest.mark.filterwarnings(
    "error::xnrg.TruncationWarning", "error::xnrg.NumericalWarning"
)

EPS, T = -0.1, 0.05
X = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 4001)[1:-1])


def table(count):
    nodes = np.linspace(-1, 1, count)
    return xnrg.Hybridization(nodes, 0.05 + 0.01 * nodes)


def exact(bath, points, eps=EPS, T=T):
    """δG = G² δΔ. Returns the derivatives of n and of G(iπT), in the values at `points`."""
    nu = (2 * np.arange(400) + 1) * np.pi * T
    kernel = np.gradient(X) / (1j * nu[:, None] - X) / np.pi
    G = 1 / (1j * nu - eps - kernel @ np.interp(X, bath.omega, bath.Gamma))
    hats = np.array([np.interp(X, bath.omega, row) for row in np.eye(len(bath.omega))[points]])
    changes = G**2 * (hats @ kernel.T)
    return {"d_expectation": 4 * T * changes.real.sum(axis=1), "d_G_matsubara": changes[:, 0]}


def covered(run, name, true):
    """Within twice the error, which is of use."""
    off, error = np.abs(run[name].values - true), np.abs(run[f"{name}_error"].values)
    assert (off < 2 * error).all(), name
    assert np.median(error / off) < 10, name


@pytest.mark.parametrize("errors", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("entry", [xnrg.thermal, xnrg.green])
def test_the_value_at_the_band_edge_is_far_off_and_says_so(entry, errors):
    bath, points = table(11), [0, 3, 7]
    options = {"omega": [], "matsubara": 1, "self_energy": False} if entry is xnrg.green else {}
    wrt = [f"table_{j}" for j in points]
    model = xnrg.anderson(EPS, 0.0, bath=bath)
    run = entry(model, T=T, N=10, wrt=wrt, observe="n", errors=errors, **options)
    for name, true in exact(bath, points).items():
        if name in run:
            covered(run, name, true)


def test_a_change_that_falls_between_the_poles_shows_in_the_error_of_the_conductance():
    """δΓ is so narrow that it changes the conductance by its area alone, times a weight."""
    Gamma, centre, width = 0.05, 1.3 * T, 1e-3
    model = xnrg.anderson(EPS, 0.0, Gamma=Gamma)
    hat = centre + width * np.array([-1, 0, 1]), [0, 1, 0]
    run = xnrg.green(model, T=T, N=10, omega=[], self_energy=False, along=hat)
    x = np.unique([*np.linspace(-0.9, 0.9, 1801), *(centre + width * np.linspace(-3, 3, 61))])

    def conductance(size):
        nodes = np.array([-1, *hat[0], 1])
        bath = xnrg.Hybridization(nodes, Gamma + size * np.array([0, 0, 1, 0, 0]))
        Delta = bath.fixed_V**2 * bath.green(x)
        passing = Delta.imag * (1 / (x - EPS - Delta)).imag
        return np.trapezoid(passing / (4 * T * np.cosh(x / 2 / T) ** 2), x)

    covered(run, "d_conductance", (conductance(1e-4) - conductance(-1e-4)) / 2e-4)


@pytest.mark.slow
def test_the_values_of_a_table_to_an_accuracy():
    model = xnrg.anderson(EPS, 0.0, bath=table(4))
    run = xnrg.thermal(model, T=T, wrt=["eps", "table"], observe="n", accuracy=0.01)
    true = exact(table(4), [0, 1, 2, 3])["d_expectation"]
    np.testing.assert_allclose(run.d_expectation[0, 1:], true, rtol=0.01)
    covered(run.isel(wrt=slice(1, None)), "d_expectation", true)
    assert np.isinf(run.d_free_energy_error).values.tolist() == [False] + 4 * [True]


@pytest.mark.slow
def test_the_accuracy_along_a_direction_does_not_depend_on_its_units():
    model = xnrg.anderson(EPS, 0.3, Gamma=0.05)
    options = {"T": T, "omega": [], "matsubara": 2, "self_energy": False, "accuracy": 0.1}
    options |= {"precision": "double"}  # single would round the two differently
    large, small = (xnrg.green(model, along=([-1, 1], [-x, x]), **options) for x in (30, 0.03))
    np.testing.assert_allclose(large.d_G_matsubara, 1000 * small.d_G_matsubara, rtol=1e-7)


@pytest.mark.slow
def test_a_search_covers_the_cooling_that_two_runs_share():
    """The first cuts lie near T, and 400 and 800 states agree on a value that is 2% off."""
    omega, points = np.sinh(4 * np.linspace(-1, 1, 21)) / np.sinh(4), [7, 8]
    bath = xnrg.Hybridization(omega, 0.088 * (1 - 0.17 * omega + 0.34 * np.cos(3 * omega)))
    options = {"T": 0.079, "wrt": [f"table_{j}" for j in points], "observe": "n", "Lambda": 2.8}
    run = xnrg.thermal(
        xnrg.anderson(0.083, 0.0, bath=bath), accuracy={"d_expectation": 0.02}, **options
    )
    covered(run, "d_expectation", exact(bath, points, 0.083, 0.079)["d_expectation"])
