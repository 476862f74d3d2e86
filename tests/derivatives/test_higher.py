"""Third and fourth derivatives of the free energy."""

import math

import numpy as np
import pytest
from exact import exact_anderson
from helpers import ALL

import xnrg

pytestmark = pytest.mark.filterwarnings("ignore::xnrg.TruncationWarning")

CHAIN, AT = xnrg.Chain([0.4], [0.05, -0.02]), {"eps": -0.1, "U": 0.3, "V": 0.2}


def test_against_exact_diagonalization(backend):
    """Untruncated, at the degenerate point B = 0."""
    exact, _ = exact_anderson(CHAIN, **AT)
    run = xnrg.thermal(
        xnrg.anderson(**AT, bath=CHAIN), T=0.1, keep=ALL, wrt=["B", "U"], order=4, **backend
    )
    for a, b in (("B", "B"), ("U", "B"), ("U", "U")):
        third = exact.derivative("U", lambda x, a=a, b=b: x.second(a, b, 0.1), 3e-3)
        assert run.d3_free_energy.loc[a, "U", b].item() == pytest.approx(third, abs=1e-8)
    fourth = exact.derivative(
        "B", lambda x: x.derivative("B", lambda y: y.second("B", "B", 0.1), 3e-3), 3e-3
    )
    assert run.d4_free_energy.loc["B", "B", "B", "B"].item() == pytest.approx(fourth, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("call", "more"), [(xnrg.solve, {}), (xnrg.thermal, {"T": [0.08, 0.3]})])
def test_they_are_those_of_the_truncated_run(call, more):
    def run(order, Gamma=0.05, eps=-0.1):
        model = xnrg.anderson(eps, [0.3, 0.5], Gamma=Gamma)
        asked = {"N": 5, "keep": 20, "wrt": ["Gamma", "eps", "t_2"], "method": "forward_ad"}
        asked |= {"cut_gap": 1e-3}
        return call(model, order=order, **asked, **more)

    whole, h = run(4), 1e-6
    for name, x in (("Gamma", 0.05), ("eps", -0.1)):
        above, below = (run(3, **{name: x + step}) for step in (h, -h))
        for lower, higher, axis in (("d2", "d3", "wrt3"), ("d3", "d4", "wrt4")):
            want = (above[f"{lower}_free_energy"] - below[f"{lower}_free_energy"]) / (2 * h)
            got = whole[f"{higher}_free_energy"].sel({axis: name})
            np.testing.assert_allclose(got, want, atol=1e-6 * abs(want).max().item())


def test_the_limits():
    for options in ({"method": "finite_difference"}, {"precision": "single"}, {"wrt": "hoppings"}):
        with pytest.raises(ValueError, match="order=3"):
            xnrg.solve(xnrg.anderson(**AT), order=3, **{"wrt": "U"} | options)


COLD = {"Lambda": 4, "z": [0.25, 0.5, 0.75, 1], "keep": 300, "order": 4}


@pytest.mark.slow
def test_the_resonant_level():
    """In a wide band n = 1 - (2/π) Im ψ(1/2 + (Γ + i eps)/2πT)."""
    eps, Gamma, T = 4e-4, 1e-3, 1e-4
    run = xnrg.thermal(
        xnrg.anderson(eps, 0, Gamma=Gamma), T=T, T_min=T / 3, wrt="eps", **COLD
    ).mean("z")
    x = 0.5 + (Gamma + 1j * eps) / (2 * np.pi * T) + np.arange(10**5)
    for n in (2, 3):
        slope = (
            (-1) ** (n + 1)
            * math.factorial(n)
            * np.sum(x ** -(n + 1))
            * (1j / (2 * np.pi * T)) ** n
        )
        assert run[f"d{n + 1}_free_energy"].item() == pytest.approx(
            -2 / np.pi * slope.imag, rel=0.01
        )


@pytest.mark.slow
def test_the_kondo_limit_against_the_bethe_ansatz():
    """M = Σ a_k h^(2k + 1), as in Andrei, Furuya and Lowenstein, Rev. Mod. Phys. 55, 331."""
    a = [
        (-1) ** k
        * (k + 0.5) ** (k - 0.5)
        * math.exp(-k - 0.5)
        / math.factorial(k)
        / (2 * math.sqrt(math.pi))
        for k in (0, 1)
    ]
    model = xnrg.anderson(-0.005, 0.01, Gamma=8e-4)
    run = xnrg.thermal(model, T=2e-7, T_min=1e-7, wrt="B", **COLD).mean("z")
    chi, third = -run.d2_free_energy.item(), -run.d4_free_energy.item()
    assert third / chi**3 == pytest.approx(6 * a[1] / a[0] ** 3, rel=0.02)


@pytest.mark.slow
def test_the_error_shows_a_cut_between_close_levels():
    model, options = (
        xnrg.anderson(4e-4, 0, Gamma=1e-3),
        {"T": 1e-4, "T_min": 1e-4 / 3, "wrt": "eps"},
    )
    good, bad = (
        xnrg.thermal(model, **options | COLD | {"z": 0.25} | x) for x in ({}, {"cut_gap": 1e-3})
    )
    miss = abs(bad.d4_free_energy - good.d4_free_energy).item()
    assert good.d4_free_energy_error < 0.05 * abs(good.d4_free_energy) < miss
    assert bad.d4_free_energy_error > miss / 2
