"""Discretization and the Wilson chain, against closed forms and big floats."""

from itertools import pairwise

import mpmath
import numpy as np
import pytest
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

import xnrg

SCHEMES = ["wilson", "campo", "zitko"]


def wilson_hoppings(Lambda, N):
    n = np.arange(N, dtype=float)
    top = (1 + 1 / Lambda) / 2 * (1 - Lambda ** (-n - 1)) * Lambda ** (-n / 2)
    return top / np.sqrt((1 - Lambda ** (-2 * n - 1)) * (1 - Lambda ** (-2 * n - 3)))


@pytest.mark.parametrize(("Lambda", "N"), [(1.2, 60), (2.0, 60), (3.0, 400), (50.0, 40)])
def test_wilsons_formula(Lambda, N):
    table = xnrg.Hybridization(np.linspace(-2, 2, 14), np.full(14, 0.1))
    for bath in (xnrg.FlatBand(2), table, xnrg.Band(lambda w: 3.0, 2), xnrg.Pseudogap(0, 2)):
        chain = xnrg.wilson_chain(bath, Lambda=Lambda, discretization="wilson", N=N)
        close(chain.hoppings / wilson_hoppings(Lambda, N), 2.0, 1e-12)
        assert not chain.energies.any()


def test_against_lanczos_in_big_floats():
    """An asymmetric band, 1 + ω/2, whose moments on each interval are known in closed form."""
    N, Lambda = 40, 3
    with mpmath.workdps(400):
        edges = [mpmath.mpf(1)] + [
            mpmath.mpf(Lambda) ** (-j - mpmath.mpf(1) / 2) for j in range(70)
        ]
        x, v = [], []
        for sign in (1, -1):
            for b, a in pairwise(edges):
                weight = b - a + sign * (b**2 - a**2) / 4
                x.append(sign * ((b**2 - a**2) / 2 + sign * (b**3 - a**3) / 6) / weight)
                v.append(mpmath.sqrt(weight))
        x, v, last, t = np.array(x), np.array(v) / mpmath.norm(v), 0, 0
        hoppings, energies = [], []
        for _ in range(N):
            energies.append(v @ (x * v))
            rest = (x - energies[-1]) * v - t * last
            hoppings.append(t := mpmath.sqrt(rest @ rest))
            last, v = v, rest / t
    chain = xnrg.wilson_chain(
        xnrg.Band(lambda w: 1 + w / 2), Lambda=Lambda, z=0.5, discretization="wilson", N=N
    )
    close(chain.hoppings / np.array(hoppings, float), 1.0, 1e-12)
    close((chain.energies[:-1] - np.array(energies, float)) / chain.hoppings, 0.0, 1e-12)


def resolvent(chain, z):
    g = 0.0
    for energy, t in zip(chain.energies[::-1], [0, *chain.hoppings[::-1]], strict=True):
        g = 1 / (z - energy - t**2 * g)
    return g


BATHS = {
    "semicircle": xnrg.Semicircle(3.0),
    "pseudogap": xnrg.Pseudogap(0.6),
    "step": xnrg.Band(lambda w: 1.0 if w < 0.37 else 0.2),
    "edge inside an interval": xnrg.Hybridization([-0.42, 0.1, 0.1, 1.0], [1.0, 2.0, 0.5, 0.7]),
    "gap on one side": xnrg.Band(lambda w: (w < 0.2) | (w > 0.5)),
}


@pytest.mark.parametrize("name", BATHS)
def test_z_averaged_chains_give_back_the_band(name):
    """Žitko's scheme is exact in the average over z."""
    bath, z = BATHS[name], np.array([0.02j, 0.3 + 0.4j])
    chains = [xnrg.wilson_chain(bath, Lambda=2, z=x, N=26) for x in (np.arange(16) + 0.5) / 16]
    points = [-0.42, 0.0, 0.1, 0.2, 0.37, 0.5]
    exact = [
        quad(
            lambda w, x=x: bath.density(w) / (x - w),
            -bath.D,
            bath.D,
            complex_func=True,
            points=points,
        )[0]
        for x in z
    ]
    close(np.mean([resolvent(chain, z) for chain in chains], axis=0), exact, 2e-3)
    close(bath.green(z), exact, 1e-5)
    close(
        bath.green(z, derivative=True), (bath.green(z + 1e-5) - bath.green(z - 1e-5)) / 2e-5, 1e-5
    )


def test_green_on_the_real_axis():
    omega = np.array([-3.0, -0.5, 0.0, 1e-9, 0.9])
    exact = np.log(np.abs((omega + 1) / (omega - 1))) / 2 - 0.5j * np.pi * (np.abs(omega) < 1)
    close(xnrg.FlatBand().green(omega), exact, 1e-14)
    close(xnrg.Hybridization([-1, -0.5, 0, 1], [1, 1, 1, 1]).green(omega), exact, 1e-14)
    close(xnrg.Semicircle().green([-1.25, 0.6]), [-1.0, 1.2 - 1.6j], 1e-14)


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.floats(0.01, 1), min_size=2, max_size=8),
    st.sampled_from(SCHEMES),
    st.floats(0.05, 1),
)
def test_mirroring_a_bath_flips_the_energies(values, scheme, z):
    omega = np.linspace(-1, 0.6, len(values))
    one, other = (
        xnrg.wilson_chain(xnrg.Hybridization(s * omega, values), z=z, discretization=scheme)
        for s in (1, -1)
    )
    close(one.hoppings / other.hoppings, 1.0, 1e-11)
    close((one.energies + other.energies)[:-1] / one.hoppings, 0.0, 1e-11)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_hard_gap_ends_the_chain(scheme):
    bath = xnrg.Band(lambda w: abs(w) > 0.01)
    with pytest.raises(ValueError, match=r"hard gap.*ends at N = 9"):
        xnrg.wilson_chain(bath, discretization=scheme)
    chain = xnrg.wilson_chain(bath, discretization=scheme, N=9)
    assert np.abs(np.linalg.eigvalsh(np.diag(chain.hoppings, -1))).min() > 0.01


def test_a_chain_serves_as_its_bath():
    options = {"discretization": "wilson", "keep": 50}
    chain = xnrg.wilson_chain(xnrg.Semicircle(), discretization="wilson", N=6)
    close(
        xnrg.solve(xnrg.kondo(0.3, bath=chain), **options).levels,
        xnrg.solve(xnrg.kondo(0.3, bath=xnrg.Semicircle()), N=6, **options).levels,
    )


def test_spin_dependent_baths():
    """At U = 0 the spins are independent, so each must behave as in its own bath."""
    tables = [xnrg.Hybridization([-1, 1], values) for values in ([0.02, 0.05], [0.09, 0.03])]
    options = {"T": 0.3, "N": 3, "keep": 10**4, "omega": [0.1], "matsubara": 2}
    run = xnrg.green(xnrg.anderson(-0.1, 0.0, bath=xnrg.SpinDependent(*tables)), **options)
    assert run.symmetry == "charge+sz"
    for spin, table in zip(("up", "down"), tables, strict=True):
        alone = xnrg.green(xnrg.anderson(-0.1, 0.0, bath=table), **options)
        for name in ("G", "G_matsubara"):
            close(run[name].sel(spin=spin), alone[name].sel(spin=spin))


def test_gamma_is_the_hybridization_at_the_fermi_level():
    for bath in (xnrg.FlatBand(2.0), xnrg.Semicircle(0.5), xnrg.Band(lambda w: np.exp(w), 1.5)):
        G = xnrg.green(xnrg.anderson(0.0, 0.0, Gamma=0.07, bath=bath), T=1.0, N=4, omega=0.0).G
        close((1 / G).imag, 0.07)


def test_steps_in_a_function_are_found_wherever_they_lie():
    for edge in np.random.default_rng(0).uniform(0.01, 0.99, 20):
        band = xnrg.Band(lambda w, edge=edge: np.where(w < edge, 1.0, 0.2))
        table = xnrg.Hybridization([-1, edge, edge, 1], [1, 1, 0.2, 0.2])
        close(*(xnrg.wilson_chain(bath, N=6).hoppings for bath in (band, table)), 1e-11)


def test_a_band_edge_at_the_fermi_level_is_refused():
    with pytest.raises(ValueError, match="one side"):
        xnrg.wilson_chain(xnrg.Band(lambda w: w > 0))
    with pytest.raises(ValueError, match="underflows"):
        xnrg.wilson_chain(xnrg.Pseudogap(3), N=400)
