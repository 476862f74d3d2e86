"""`tunneling` and the adaptive kernel, against closed forms."""

import numpy as np
import pytest
from devices import BELL, X
from helpers import close

import xnrg
from xnrg._quantities.readouts.windows import Tip

pytestmark = pytest.mark.filterwarnings("ignore::xnrg.TruncationWarning")
d, f, S = xnrg.Orbital("d"), xnrg.Channel("f"), xnrg.Spin("S", 1)
LEVEL = xnrg.anderson(0.01, 0, 0.1)
ROUGH = {"keep": 60, "z": [0.5, 1.0], "T_min": 0.005}
ADATOM = xnrg.Model(J=(0.002, xnrg.exchange(S, f)), D=(1e-2, S.Sz * S.Sz))


def fermi(x):
    return 0.5 - 0.5 * np.tanh(x / 2)


def spectrum(omega, q=1.0, own=0.0):
    """That of q d + own f."""
    g = xnrg.FlatBand().green(omega)
    return -(own**2 * g + (q + 0.1 * own * g) ** 2 / (omega - 0.01 - 0.01 * g)).imag / np.pi


def smeared(function, bias, T):
    return np.array([np.trapezoid(BELL * function(x + T * X), X) for x in bias])


def covers(run, true, share):
    missed = np.abs(run.dI_dV.values - true)
    assert missed.max() < share * true.max()
    assert (missed < 2 * run.dI_dV_error.values + 2e-3 * true.max()).all()


def test_a_level_and_a_fano_line():
    bias, T = np.linspace(-0.05, 0.05, 11), 0.002
    run = xnrg.tunneling(
        LEVEL, T, bias=bias, tip={"d": "d:up", "both": 0.1 * d.up + f.up}, keep=400
    )
    covers(run.sel(tip="d"), smeared(spectrum, bias, T), 0.04)
    covers(run.sel(tip="both"), smeared(lambda x: spectrum(x, 0.1, 1.0), bias, T), 0.04)


def test_a_superconducting_tip_with_a_lock_in():
    """The first harmonic of the current, which is summed directly."""
    bias, T, gap, dynes, swing = np.linspace(-0.02, 0.02, 9), 0.002, 0.008, 5e-4, 0.003
    options = {"tip_gap": gap, "tip_dynes": dynes, "modulation": swing, "keep": 400}
    run = xnrg.tunneling(LEVEL, T, bias=bias, tip=d.up, **options)
    omega, phases = np.linspace(-0.1, 0.1, 4001), np.pi * (np.arange(24) + 0.5) / 24
    x = omega - (bias[:, None] + swing * np.cos(phases))[..., None]
    z = np.abs(x) + 1j * dynes
    window = (z / np.sqrt(z * z - gap**2)).real * (fermi(x / T) - fermi(omega / T))
    current = np.trapezoid(window * spectrum(omega), omega)
    covers(run, 2 * (current * np.cos(phases)).mean(axis=1) / swing, 0.03)


def test_a_modulation_far_beyond_T():
    """The lock-in then averages over a semicircle, which a sum over few phases would not."""
    T, swing, nodes = 1e-5, 5e-3, np.linspace(-6e-3, 6e-3, 4001)
    window = Tip(T, 0.0, 0.0, swing).window(nodes, np.zeros(1))[0]
    inside = np.abs(nodes) < 0.9 * swing
    close(window[inside] * np.pi * swing / 2, np.sqrt(1 - (nodes[inside] / swing) ** 2), 1e-3)
    with pytest.raises(ValueError, match="over 1000 times"):
        xnrg.tunneling(LEVEL, T, bias=[0], tip=d.up, modulation=0.02)


@pytest.mark.slow
def test_a_superconducting_sample():
    """A free level has a continuum beyond the gap, and Andreev states within it."""
    gap, T, bias = 0.02, 0.001, np.linspace(-0.04, 0.04, 33)
    model = xnrg.anderson(0.01, 0, 0.1, bath=xnrg.Superconductor(gap))
    run = xnrg.tunneling(model, T, bias=bias, tip="d:up", keep=400, wrt=["eps", "gap"])
    omega = np.linspace(-0.08, 0.08, 160001)
    z = omega + 2e-6j
    root = np.sqrt(gap**2 - z * z)
    s = 0.01 * np.arctan(1 / root) / root
    G = (z * (1 + s) + 0.01) / ((z * (1 + s)) ** 2 - 0.01**2 - (gap * s) ** 2)
    window = 1 / (4 * T * np.cosh((omega - bias[:, None]) / (2 * T)) ** 2)
    true = np.trapezoid(-window * G.imag / np.pi, omega)
    covers(run, true, 0.04)
    assert run.d_dI_dV.sel(wrt="gap").isnull().all() and run.d_dI_dV.sel(wrt="eps").notnull().all()


def golden_rule(bias, T):
    return smeared(lambda omega: fermi((1e-2 - omega) / T), bias, T)


@pytest.mark.slow
def test_an_adaptive_kernel_makes_a_step_sharp():
    """At 20 T from zero. Twice the values of z cost the same, and leave a larger error."""
    T, bias, tip = 5e-4, 1e-2 * np.linspace(0.5, 1.5, 21), xnrg.spin_tip(S, f)["up"]
    options, true = {"bias": bias, "tip": tip, "keep": 600}, golden_rule(bias, T)
    sharp = xnrg.tunneling(ADATOM, T, broadening="adaptive", **options)
    plain = xnrg.tunneling(ADATOM, T, z=np.arange(1, 9) / 8, **options)
    covers(sharp, true, 0.05)
    assert np.abs(plain.dI_dV - true).max() > 0.07


@pytest.mark.slow
def test_a_search_takes_the_adaptive_kernel():
    T, bias, tip = 5e-4, 1e-2 * np.linspace(0.5, 1.5, 21), xnrg.spin_tip(S, f)["up"]
    run = xnrg.tunneling(ADATOM, T, bias=bias, tip=tip, accuracy=0.1)
    assert '"broadening": "adaptive"' in run.options
    covers(run, golden_rule(bias, T), 0.04)
    close(xnrg.rerun(run).dI_dV, run.dI_dV, 1e-6)


@pytest.mark.slow
def test_green_takes_it_too():
    T, omega = 5e-4, 1e-2 * np.array([0.7, 1.3])
    options = {"T": T, "T_min": T / 10, "omega": omega, "keep": 400, "z": np.arange(1, 5) / 4}
    run = xnrg.green(ADATOM, broadening="adaptive", **options).sel(spin="up")
    close(-run.t_matrix.imag / (np.pi * 0.002**2 / 4), [0.0, 1.0], 0.07)


def test_an_adaptive_kernel_keeps_sums_and_derivatives(backend):
    model, options = LEVEL.replace(U=[0.0, 0.1]), {"T": 0.02, "matsubara": 2, "wrt": "eps", **ROUGH}
    plain = xnrg.green(model, **options)
    run = xnrg.green(model, broadening="adaptive", **options, **backend)
    close(run.d_G_matsubara, plain.d_G_matsubara, 1e-8)
    close(run.A.integrate("omega"), 1.0, 0.02)
    assert np.abs(run.d_A - plain.d_A).max() < 0.3 * np.abs(plain.d_A).max()


@pytest.mark.parametrize("more", [{}, {"tip_gap": 0.05}, {"broadening": "adaptive"}], ids=str)
def test_derivatives_forward_and_backward(more, backend):
    model, wrt = LEVEL.replace(U=0.1), ["eps", "V"]
    options = {"T": 0.02, "bias": [-0.1, 0.0, 0.05], "tip": ["d:up", 1j * d.up + f.up], **ROUGH}
    run = xnrg.tunneling(model, wrt=wrt, **options, **more, **backend)
    _, back = xnrg.pullback(xnrg.tunneling, model, wrt=wrt, **options, **more, **backend)
    weights = run.dI_dV.copy(data=np.random.default_rng(0).normal(size=(2, 3)))
    close(back({"dI_dV": weights}), (weights * run.d_dI_dV).sum(weights.dims), 1e-7)
    if "broadening" not in more:  # the derivative holds the widths fixed
        grid = xnrg.tunneling(model.replace(eps=0.01 + np.array([-1e-7, 1e-7])), **options, **more)
        close(grid.dI_dV.diff("eps")[0] / 2e-7, run.d_dI_dV.sel(wrt="eps"), 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tip": d.n}, "even in fermions"),
        ({"tip": d.up + 1}, "even in fermions"),
        ({"tip": "d:left"}, "unknown tip"),
        ({"tip": xnrg.Orbital("x").up}, "not one of model.sites"),
        ({"bias": np.zeros(10_001)}, "the limit is 10000"),
        ({"tip_dynes": 0.1}, "needs tip_gap"),
        ({"broadening": "sharp"}, "unknown broadening"),
    ],
)
def test_bad_input(options, message, monkeypatch):
    monkeypatch.delattr("xnrg._calls.readout_run.sweep")
    with pytest.raises(ValueError, match=message):
        xnrg.tunneling(LEVEL, 0.01, **{"bias": 0.0, "tip": d.up} | options)
