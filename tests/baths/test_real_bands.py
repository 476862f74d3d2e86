"""Densities of states as they are: singular, gapped, on one side, or in absolute energies.

Runs are truncated, and held to their own errors against closed forms at U = 0.
"""

import math

import numpy as np
import pytest
from helpers import close, same
from scipy.special import ellipk

import xnrg

# Each shape, its integral, and its g(iν) at ν = 0.01.
SINGULAR = {
    "square": (lambda w: ellipk(1 - w**2), np.pi**2 / 2, -200j / np.pi * ellipk(-1e4)),
    "chain": (lambda w: 1 / math.sqrt(1 - w * w), np.pi, -1j / math.hypot(1, 0.01)),
    "power": (lambda w: abs(w) ** -0.5, 4.0, -1j * (np.pi / math.sqrt(0.08) - 0.01 / 3)),
    "off centre": (lambda w: 1 - np.log(abs(w - 0.3)), 4 - np.log(0.7**0.7 * 1.3**1.3), None),
}
GAPPED = {
    "gap": xnrg.Hybridization([-1, -0.2, -0.2, 0.03, 0.03, 1], [0.05, 0.05, 0, 0, 0.05, 0.05]),
    "from the Fermi level": xnrg.Hybridization([0, 1], [0.05, 0.05], mirror=False),
    "above": xnrg.Hybridization([0.2, 1], [0.05, 0.05], mirror=False),
    "pseudogap": xnrg.Hybridization([-1, 0, 1], [0.07, 0, 0.13]),
}


@pytest.mark.parametrize("name", SINGULAR)
def test_van_hove_singularities(name):
    shape, weight, g = SINGULAR[name]
    band = xnrg.Band(shape)
    close(band.density(0.5) * weight / shape(0.5), 1.0, 1e-7)
    if g is not None:
        close(band.green(0.01j) / g, 1.0, 1e-4)
    assert (xnrg.wilson_chain(band, N=30).hoppings > 0).all()


@pytest.mark.parametrize("shape", [lambda w: 1 / abs(w), lambda w: np.where(w > 0.5, np.inf, 1.0)])
def test_a_singularity_without_an_integral_is_refused(shape):
    with pytest.raises(ValueError, match="no finite integral"):
        xnrg.Band(shape)


def test_the_conductance_on_a_singularity():
    band, T, x = xnrg.Band(SINGULAR["power"][0]), 0.01, np.linspace(-20, 20, 400)
    d, f = xnrg.Orbital("d"), xnrg.Channel("f", band)
    model = xnrg.Model(eps=(0.01, d.n), V=(0.05, xnrg.hopping(d, f)))
    Delta = 0.05**2 * band.green(x * T)
    passing = np.abs(Delta.imag / (x * T - 0.01 - Delta)) ** 2
    true = np.trapezoid(passing / (4 * np.cosh(x / 2) ** 2), x)
    for keep in (500, 1000):
        options = {"z": [0.5, 1], "omega": [], "self_energy": False, "keep": keep}
        run = xnrg.green(model, T=T, T_min=T / 10, **options)
        assert abs(run.conductance - true) < 2 * run.conductance_error
    close(run.conductance / true, 1.0, 0.02)


@pytest.mark.parametrize("name", GAPPED)
def test_a_chain_goes_on_below_a_gap(name):
    bath, eps, T = GAPPED[name], 0.03, 1e-3

    def G(nu):
        return 1 / (1j * nu - eps - bath.fixed_V**2 * bath.green(1j * nu))

    near, far = (2 * np.arange(300) + 1) * np.pi * T, np.geomspace(600 * np.pi * T, 1e6, 900)
    n = 1 + 4 * T * G(near).real.sum() + 2 * np.trapezoid(G(far).real * far, np.log(far)) / np.pi
    options = {"T": T, "T_min": T / 10, "z": [0.5, 1], "keep": 300, "observe": "n"}
    run = xnrg.green(xnrg.anderson(eps, 0.0, bath=bath), omega=[], matsubara=1, **options)
    assert abs(run.expectation - n) < 2 * run.expectation_error < 0.1
    off, error = abs(run.G_matsubara[0] - G(near[0])), abs(run.G_matsubara_error[0])
    assert off < 2 * error < 0.3 * abs(G(near[0]))


@pytest.mark.parametrize("name", ["gap", "above"])
def test_such_a_result_runs_again_and_has_derivatives_in_its_table(name, tmp_path):
    bath, options = GAPPED[name], {"T": 0.05, "N": 8, "keep": 10**4, "observe": "n", "Lambda": 6}
    run = xnrg.thermal(
        xnrg.anderson(-0.02, 0.1, bath=bath), wrt="table_0", method="forward_ad", **options
    )
    xnrg.save(run, tmp_path / "run.nc")
    same(xnrg.rerun(xnrg.load(tmp_path / "run.nc"))[["expectation"]], run[["expectation"]])
    step = 1e-6 * np.eye(len(bath.omega))[0]
    tables = (xnrg.Hybridization(bath.omega, bath.Gamma + x, mirror=False) for x in (step, -step))
    above, below = (xnrg.thermal(xnrg.anderson(-0.02, 0.1, bath=x), **options) for x in tables)
    close(run.d_expectation.item(), (above - below).expectation.item() / 2e-6, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("centre", "more"), [(12.5, {"filling": 0.9}), (0.25, {"neel": True})])
@pytest.mark.slow
def test_dmft_does_not_depend_on_the_origin_of_energy(centre, more):
    x = np.linspace(-1, 1, 101)
    options = {"U": 2.0, "T": 0.05, "Lambda": 3, "z": 1, "keep": 60, "max_iterations": 2, **more}
    shifted = xnrg.Hybridization(x + centre, np.sqrt(1 - x * x))
    with pytest.warns(xnrg.NumericalWarning, match="not converged"):
        want = xnrg.dmft.solve(dos=xnrg.Hybridization(x, np.sqrt(1 - x * x)), **options)
        got = xnrg.dmft.solve(dos=shifted, **options)
        again = xnrg.dmft.solve(dos=shifted, start=got, **options)
    close(got.mu - centre, want.mu, 1e-6)
    close(got.A, want.A, 1e-5)
    assert again.residual[0] < got.residual[0]
