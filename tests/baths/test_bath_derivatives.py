"""Derivatives in the bath, against differences of runs on other baths. Runs are truncated."""

import numpy as np
import pytest
from helpers import close, numbers, same

import xnrg

SHORT = {"T": 0.1, "N": 4, "keep": 40}
SPECTRA = SHORT | {"omega": [-0.3, 0.25], "matsubara": 2, "observe": "n"}
OMEGA = np.array([-1, -0.4, 0.1, 0.5, 1])
GAMMA, HAT, H = 0.05 + 0.02 * np.sin(3 * OMEGA + 1), np.eye(5)[3], 1e-7
DIAGONAL = np.array([np.diag([x, 0.04]) for x in GAMMA])
MIXING = DIAGONAL + np.multiply.outer(0.015 * OMEGA, [[0, 1j], [-1j, 0]]) + 0.01 - 0.01 * np.eye(2)


def table(step):
    return xnrg.Hybridization(OMEGA, GAMMA + step * HAT)


def matrix(values, pattern, indices="spin"):
    def bath(step):
        moved = values + step * HAT[:, None, None] * np.asarray(pattern)
        return xnrg.MatrixHybridization(OMEGA, moved, indices=indices)

    return bath


def dot(bath):
    return xnrg.anderson(-0.1, 0.3, bath=bath)


def compare(call, model, name, variables, **options):
    """`model` takes the step along `name`."""
    run = call(model(0), wrt=name, method="forward_ad", **options)
    options.pop("all_derivatives", None)
    above, below = (call(model(step), **options) for step in (H, -H))
    for variable in variables:
        slope = (above[variable] - below[variable]) / (2 * H)
        assert abs(slope).max() > 1e-3, variable
        close(run[f"d_{variable}"].squeeze("wrt"), slope, 2e-5)


DYSON, BLOCKS = ["A", "Sigma", "conductance"], ["G_matrix", "Sigma_matrix_matsubara"]
CASES = {
    "zeeman": (lambda x: xnrg.Zeeman(0.15, table(x)), "table_3", DYSON),
    "gap": (lambda x: xnrg.Superconductor(0.2, bath=table(x)), "table_3", ["A", "subgap_total"]),
    "field": (lambda x: xnrg.Zeeman(0.15 + x, table(0)), "h", DYSON),
    "no field": (lambda x: xnrg.Zeeman(x, table(0)), "h", ["A", "G_matsubara"]),
    "diagonal": (matrix(DIAGONAL, [[1, 0], [0, 0]]), "table_3:1_1", DYSON),
    "off the diagonal": (matrix(DIAGONAL, [[0, 1], [1, 0]]), "table_3:1_2", BLOCKS[1:]),
    "complex": (matrix(MIXING, [[0, 1j], [-1j, 0]]), "table_3:1_2i", BLOCKS),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=() if x in ("zeeman", "field", "complex") else pytest.mark.slow)
        for x in CASES
    ],
)
def test_green(name):
    bath, wrt, variables = CASES[name]
    options = SPECTRA | {"matrix": variables[0] in BLOCKS, "N": 6 if name == "gap" else 3, "T": 0.2}
    compare(xnrg.green, lambda step: dot(bath(step)), wrt, variables, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["zeeman", "gap", "field", "diagonal", "complex"])
def test_thermal(name):
    bath, wrt, _ = CASES[name]
    variables, options = ["expectation", "heat_capacity_imp"], {"all_derivatives": True}
    compare(xnrg.thermal, lambda x: dot(bath(x)), wrt, variables, observe="n", **SHORT, **options)


@pytest.mark.slow
def test_two_dots_on_a_matrix_over_channels():
    bath = matrix(MIXING.real, [[0, 1], [1, 0]], "channel")
    options = {"T": 0.3, "N": 2, "keep": 100, "observe": "n1"}
    model = lambda step: xnrg.double_dot(-0.1, 0.3, t=0.05, bath=bath(step))  # noqa: E731
    compare(xnrg.thermal, model, "table_3:1_2", ["expectation"], **options)
    _, back = xnrg.pullback(xnrg.thermal, model(0), wrt="table", **options)
    forward = xnrg.thermal(model(0), wrt="table_3", method="forward_ad", **options)
    assert forward.symmetry == "charge+spin" and forward.wrt.size == 3
    close(back({"expectation": 1}).sel(wrt=forward.wrt), forward.d_expectation[0], 1e-7)


@pytest.mark.slow
def test_a_free_level_on_a_matrix_within_its_errors():
    """δG = G δΔ G."""
    bath, nu = matrix(MIXING, 0)(0), np.pi * 0.02j
    x = np.linspace(-1, 1, 4001)
    Gamma = np.array([[np.interp(x, OMEGA, y) for y in row] for row in np.moveaxis(MIXING, 0, -1)])
    G = np.linalg.inv((nu + 0.1) * np.eye(2) - np.trapezoid(Gamma / (nu - x), x) / np.pi)
    change = np.trapezoid(np.interp(x, OMEGA, HAT) / (nu - x), x) / np.pi * (1 - np.eye(2))
    options = {"T": 0.02, "N": 10, "z": [0.5, 1], "keep": 150, "omega": [], "matsubara": 1}
    run = xnrg.green(xnrg.anderson(-0.1, 0, bath=bath), wrt="table_3:1_2", matrix=True, **options)
    off = abs(run.d_G_matrix_matsubara.squeeze() - G @ change @ G)
    assert (off < 2 * abs(run.d_G_matrix_matsubara_error.squeeze())).all()
    assert off.max() < 0.1 * abs(G @ change @ G).max()


@pytest.mark.slow
def test_the_kernel_of_a_superconductor_is_a_matrix():
    model, options = dot(CASES["gap"][0](0)), {"T": 0.2, "N": 3, "keep": 40, "matsubara": 1}
    kernel = xnrg.self_energy_kernel(model, OMEGA, **options)
    run = xnrg.green(model, wrt="table_3", matrix=True, omega=[], **options)
    close(0.45 * kernel.isel(x=3), run.d_Sigma_matrix_matsubara.squeeze("wrt"), 1e-7)


@pytest.mark.parametrize(
    ("bath", "options", "message"),
    [
        (CASES["gap"][0](0), {"along": {"a": {"up": np.cos}}}, "both spins"),
        (matrix(MIXING, 0)(0), {"along": {"a": {"up": np.cos}}}, "name its elements"),
        (matrix(MIXING, 0)(0), {"wrt": "table:1_3"}, "no such element"),
        (matrix(DIAGONAL, 0, "nambu")(0), {"wrt": "table"}, "Nambu"),
        (table(0), {"wrt": "h"}, "unknown name in wrt"),
        (xnrg.Zeeman(0, xnrg.Hybridization([-1, 0, 1], [1, 0, 1])), {"wrt": "h", "N": 30}, "kink"),
    ],
)
def test_what_has_no_derivative_is_refused(bath, options, message):
    with pytest.raises(ValueError, match=message):
        xnrg.green(dot(bath), **SHORT | options)


def test_kondo_on_a_matrix_is_kondo_on_its_parts():
    up, down = xnrg.Hybridization(OMEGA, GAMMA), xnrg.Hybridization(OMEGA, 0.04 + 0 * OMEGA)
    options = {"T": 0.3, "N": 3, "keep": 10**6}
    want = xnrg.thermal(xnrg.kondo(0.4, bath=xnrg.SpinDependent(up, down)), **options)
    names = ["free_energy", "entropy_imp", "heat_capacity_imp"]
    turn = np.array([[0.6, 0.8j], [0.8j, 0.6]])  # a rotation of the spin changes no level
    for Gamma in (DIAGONAL, turn @ DIAGONAL @ turn.conj().T):
        bath = xnrg.MatrixHybridization(OMEGA, Gamma, indices="spin")
        same(xnrg.thermal(xnrg.kondo(0.4, bath=bath), **options), want[names])

    flat = xnrg.MatrixHybridization([-1, 1], [3 * np.eye(2)] * 2)
    options = {"N": 1, "keep": 10**6, "symmetry": "charge+spin"}
    two = xnrg.solve(xnrg.kondo(0.4, channels=2, bath=flat), **options)
    same(two, numbers(xnrg.solve(xnrg.kondo(0.4, channels=2), **options)))
    nambu = xnrg.MatrixHybridization([-1, 1], [3 * np.eye(2)] * 2, indices="nambu")
    one = xnrg.solve(xnrg.kondo(0.4, bath=nambu), **options)
    same(one, numbers(xnrg.solve(xnrg.kondo(0.4), **options)))
    with pytest.raises(ValueError, match="needs channels=2"):
        xnrg.kondo(0.4, bath=flat)
