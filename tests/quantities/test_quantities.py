"""A quantity's derivatives follow from its formula, and a correlator may take its name."""

import numpy as np
import pytest
from helpers import ALL

import xnrg
from xnrg._quantities.quantity import QUANTITIES
from xnrg._quantities.spectral.base import Spectral
from xnrg._quantities.thermal.base import ErrorShape, Thermodynamic

MODEL = xnrg.anderson(-0.1, 0.3, 0.1)
H = 1e-6
NEARBY = MODEL.replace(U=[0.3 - H, 0.3 + H])


@pytest.fixture
def squared_energy(monkeypatch):
    class SquaredEnergy(Thermodynamic):
        name, long_name, needs = "squared", "square of the energy", ("free_energy", "entropy")
        errors = dict.fromkeys((0, 1), ErrorShape())

        def from_sums(self, sums, T):
            return (sums["free_energy"] + T * sums["entropy"]) ** 2

    monkeypatch.setitem(QUANTITIES, "squared", SquaredEnergy())


@pytest.mark.parametrize("method", ["dnrg", "forward_ad", "finite_difference"])
def test_the_chain_rule_forward(squared_energy, method):
    below, above = xnrg.solve(NEARBY, N=2, keep=ALL).squared.values
    run = xnrg.solve(MODEL, N=2, keep=ALL, wrt="U", method=method)
    np.testing.assert_allclose(run.d_squared[:, 0], (above - below) / (2 * H), rtol=1e-5)
    assert run.d_squared_error.dims == ("N", "wrt")
    assert run.d_squared.long_name == "derivative of the square of the energy"


def test_the_chain_rule_backward(squared_energy):
    options, weights = {"T": [0.5, 1.0], "N": 2, "keep": ALL}, np.array([1.0, -2.0])
    below, above = xnrg.thermal(NEARBY, **options).squared.values
    back = xnrg.pullback(xnrg.thermal, MODEL, wrt="U", **options)[1]
    assert back({"squared": weights}).item() == pytest.approx(weights @ (above - below) / (2 * H))


def test_an_integral_over_the_real_axis_is_refused():
    """Reverse mode takes each frequency alone, and would give it no gradient."""
    with pytest.raises(TypeError, match="needs G, so it must end in omega"):

        class Integral(Spectral):
            needs, dims = ("G",), ("spin",)


def test_a_correlator_with_the_name_of_a_quantity_is_a_correlator():
    options = {"T": 0.3, "N": 4, "keep": 60, "z": 1.0, "omega": [0.0, 0.5], "accuracy": 0.5}
    with pytest.warns(xnrg.NumericalWarning, match="not reached"):
        named, plain = (
            xnrg.green(MODEL, correlators={name: ("n", "n")}, **options)
            for name in ("thermopower", "own")
        )
    for suffix in ("", "_error"):
        np.testing.assert_array_equal(named[f"thermopower{suffix}"], plain[f"own{suffix}"])
