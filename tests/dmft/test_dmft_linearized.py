"""One iteration of each kind of lattice: its tangents against differences, and their transpose."""

import numpy as np
import pytest
from crystals import ANDERSON, KONDO, SHORT, SQUARE, honeycomb, two_orbitals
from helpers import close

import xnrg
from xnrg.dmft import Lattice
from xnrg.dmft._averages import results
from xnrg.dmft._call import checked_call
from xnrg.dmft._impurity import Impurities
from xnrg.dmft._linear import Linearized, weighted

pytestmark = pytest.mark.filterwarnings("ignore::xnrg.TruncationWarning")

GAPPED = xnrg.Hybridization([-1, -0.3, -0.3, 0.3, 0.3, 1], [1, 1, 0, 0, 1, 1])
MIXED, TWISTED = (Lattice.from_hoppings(two_orbitals(mixing=x)) for x in (0.1, 0.1j))
FEW = {"k_points": 1000}
TWO = {"U": 0.6, "J": 0.1, "N": 0, "T": 2.5}
CASES = {
    "half filling": {"U": 1.0, "wrt": "U"},
    "a pole in the bath": {"U": 1.0, "mu": 0.7, "dos": GAPPED, "wrt": ["U", "mu"]},
    "order": {"U": 1.0, "neel": True, "wrt": "U"},
    "order in a field": {"U": 1.0, "mu": 0.4, "B": 0.02, "neel": True, "wrt": ["B", "mu"]},
    "two bands": {"mu": 1.2, "bands": 2, "wrt": ["J", "crystal_field"], **TWO},
    "hoppings": {"U": 1.0, "mu": 0.3, "lattice": SQUARE, "wrt": ["t", "t2"], **FEW},
    "kondo": {"local": KONDO, "mu": -0.2, "observe": "J", "wrt": ["J", "B"], "N": 1, "T": 0.6},
    "pairs": {"U": -1.5, "mu": -0.9, "superconducting": True, "wrt": ["U", "mu"]},
    "pairs and an inner orbital": {
        **{"local": ANDERSON, "orbitals": ["c"], "superconducting": True},
        **{"mu": 0.1, "wrt": ["V", "mu"], "N": 1, "T": 0.6},
    },
    "order on a doubled cell": {
        "U": 1.5,
        "mu": 0.7,
        "lattice": SQUARE,
        "neel": True,
        "wrt": "t2",
        "T": 0.6,
        **FEW,
    },
    "unequal sites": {
        **{"lattice": Lattice.from_hoppings(honeycomb(mass=0.1)), "correlated": [[1], [2]]},
        **{"U": 1.0, "mu": 0.4, "wrt": ["U", "scale"], **FEW},
    },
    "an uncorrelated orbital": {
        **{"lattice": MIXED, "correlated": [1], "double_counting": 0.3},
        **{"U": 1.0, "mu": 2.6, "wrt": ["mu", "double_counting", "B"], **FEW},
    },
    "orbitals that mix": {"lattice": MIXED, "mu": 3.0, "wrt": ["scale", "U"], **TWO, **FEW},
    "complex, in a field": {"lattice": TWISTED, "mu": 3.0, "B": 0.1, "wrt": "B", **TWO, **FEW},
}
QUICK = ["half filling", "hoppings"]
EACH = [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in CASES]


@pytest.mark.parametrize("case", EACH)
def test_the_slopes_of_an_iteration(case):
    options = SHORT | CASES[case]
    call = checked_call(*(options.pop(x, None) for x in ("U", "T", "mu")), options)
    loop, rng = call.model.loop(call.solver, "metal", 1.0), np.random.default_rng(1)
    loop.iterate()
    Gamma, mu, response = loop.found["Gamma"], float(loop.found["mu"]), call.response(loop)
    linear = Linearized(loop.bands, Gamma, mu, loop.mirrored, response.moves)
    # Its tails stay, as the derivatives leave out the motion of the bath's ends.
    sizes = np.maximum(loop.bands.elements.scales(Gamma) - 0.05, 0.0)
    wave = np.cos(np.multiply.outer(loop.band.omega, rng.normal(size=Gamma.shape[1:])) + 1)
    change = linear.bands.constrained(sizes * wave, linear.mirrored)
    tangents = linear.tangents(linear.moves, [change])

    if not loop.bands.elements.between:
        weights = {k: rng.normal(size=(*x.shape, 2)) @ [1, 1j] for k, x in tangents[0].items()}
        pulled = linear.pullback()(weights)
        got = [*pulled.moves, np.vdot(pulled.Gamma, change)]
        close(got, [weighted(weights, x) for x in tangents], 1e-6)

    def iterated(move, dGamma, h):
        bands, shifted = linear.bands.shifted(move, h), mu + h * move.get("mu", 0.0)
        impurities = Impurities(bands)
        return results(
            bands, impurities.read(impurities.solve(Gamma + h * dGamma, shifted)), shifted
        )

    directions = [*((move, 0 * change) for move in linear.moves), ({}, change)]
    for direction, tangent in zip(directions, tangents, strict=True):
        above, below = iterated(*direction, 1e-5), iterated(*direction, -1e-5)
        # Beside a pole, the slopes of the next Γ leave out which cells of the mesh are averaged.
        for name in above.keys() - ({"next"} if "dos" in options else set()):
            slope = (above[name] - below[name]) / 2e-5
            miss, size = np.abs(tangent[name] - slope).mean(), np.abs(slope).mean()
            assert miss < 3e-3 * size + 1e-6, (name, direction[0], miss, size)
