"""Bad input to `evolve` and `absorption` is refused before any work."""

import numpy as np
import pytest

import xnrg
from xnrg._sweep.chunk import Chunk

MODEL, d = xnrg.anderson(-0.1, 0.3, 0.15), xnrg.Orbital("d")


@pytest.fixture(autouse=True)
def no_work(monkeypatch):
    monkeypatch.delattr(Chunk, "run")


@pytest.mark.parametrize(
    ("protocol", "options", "message"),
    [
        ([(1, {"eps": 0}), (1, {"U": 0})], {}, "out of order"),
        ([(1, {"eps": 0}), ([2, 0.5], {"U": 0})], {}, "out of order"),
        ({"epsilon": 0.1}, {}, "epsilon"),
        ([(k, {"eps": 0}) for k in range(1001)], {}, "limit is 1000"),
        ([], {}, "protocol must be"),
        ("eps", {}, "protocol must be"),
        ([(0, "eps", 0.1)], {}, "step 0 must be"),
        ({"eps": np.nan}, {}, "eps@0"),
        ([(np.inf, {"eps": 0})], {}, "start"),
        ({"Gamma": -0.1}, {}, "Gamma"),
        ({"Gamma": 0.1, "V": 0.1}, {}, "only one"),
        ({"eps": 0}, {"wrt": "eps@1"}, "from 0 to 0"),
        ({"eps": 0}, {"wrt": "U@0"}, "does not set U"),
        ({"Gamma": 0}, {"wrt": "Gamma@0"}, "chain rule"),
        ({"eps": 0}, {"t": [np.nan]}, "t must"),
        ({"eps": 0}, {"t": np.arange(10_001)}, "10.?000"),
        ({"eps": 0}, {"T": np.linspace(0.1, 1, 101)}, "limit here is 100"),
        ({"eps": 0}, {"T": 1e-8, "N": 4}, "T"),
        ({"eps": 0}, {"observe": "m"}, "m"),
    ],
)
def test_evolve(protocol, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xnrg.evolve(MODEL, protocol, **{"T": 0.01, "t": [0, 1]} | options)


def test_a_field_on_the_band_cannot_change():
    model = xnrg.anderson(-0.1, 0.3, 0.15, bath=xnrg.Zeeman(0.1, xnrg.FlatBand()))
    with pytest.raises(ValueError, match="field on a band"):
        xnrg.evolve(model, {"h": 0.0}, 0.01, t=1)


@pytest.mark.parametrize(
    ("change", "operator", "message"),
    [
        ({"K": 0.1}, None, "K"),
        ([(0, {"eps": 0}), (1, {"U": 0})], None, "one change"),
        ({"eps": 0}, "d:left", "operator"),
        ({"eps": 0}, d.up + d.n, "even or odd"),
        ({"eps": 0}, xnrg.Orbital("e").up, "e"),
    ],
)
def test_absorption(change, operator, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xnrg.absorption(MODEL, change, 0.01, operator=operator)


@pytest.mark.parametrize(
    ("times", "couplings", "message"),
    [([0, 2, 1], {"eps": np.sin}, "rise"), ([0, 1], {"eps": 0.1}, "function of time")],
)
def test_staircase(times, couplings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xnrg.staircase(times, **couplings)
