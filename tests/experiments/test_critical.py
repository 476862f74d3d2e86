"""`critical_point` against exact exponents, and against plain flows."""

import numpy as np
import pytest
from helpers import close

import xnrg

pytestmark = pytest.mark.filterwarnings("ignore::xnrg.TruncationWarning")
ROUGH = {"z": 1.0, "keep": 150, "T_min": 1e-8}


@pytest.mark.slow
def test_a_free_level_on_a_grid():
    """It is critical where ε + Re Δ(0) = 0, which is linear in Γ, and it has ν = 1/r."""
    bath, Gamma = xnrg.Band(lambda x: np.abs(x) ** 0.5 * (1 + 0.5 * x)), np.array([0.05, 0.1])
    model = xnrg.anderson(0, 0, Gamma=Gamma, bath=bath)
    run = xnrg.critical_point(model, "eps", (-0.05, 0.1), wrt="Gamma", **ROUGH)
    assert (abs(run.critical - Gamma / (1.5 * np.pi)) < run.critical_error).all()
    close(run.d_critical[:, 0] * Gamma / run.critical, 1.0, 0.01)
    close(run.nu, 2.0, 0.01)
    close(run.fixed_point_entropy, [[0, np.log(2), 0]] * 2, 0.04)  # 2r ln 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_any_interval_leads_to_the_critical_level(seed):
    """Far flows brush the free orbital's fixed point, which must not hold the search."""
    r, low, high = np.random.default_rng(seed).uniform([0.2, -0.3, 0.01], [0.8, -0.01, 0.3])
    model = xnrg.anderson(0, 0, Gamma=0.1, bath=xnrg.Pseudogap(r))
    run = xnrg.critical_point(model, "eps", (low, high), **ROUGH | {"T_min": 1e-11})
    close(run.critical, 0.0, 1e-6)
    assert abs(run.nu - 1 / r) < min(0.01 / r, 2 * run.nu_error) and run.runs < 16


@pytest.mark.slow
def test_the_pseudogap_kondo_model():
    """Its exponent against plain flows, which know of no derivative."""
    model = xnrg.kondo(0.5, bath=xnrg.Pseudogap(0.2))
    run = xnrg.critical_point(model, "J", (0.1, 1.5), **ROUGH | {"keep": 300})
    assert run.runs <= 8 and run.fixed_point[0].item().startswith("free spin 1/2")
    # Just beside it, the flows leave in opposite directions. With T* higher by Λ⁵, they do so ten
    # iterations sooner.
    apart = 1e-3 * np.array([-1, 1, run.Lambda ** (5 / run.nu.item())])
    near = model.replace(J=run.critical.item() * (1 + apart))
    flows = xnrg.solve(near, Lambda=run.Lambda, keep=300, N=110)
    last = flows.entropy_imp.isel(N=[-2, -1]).mean("N")
    close(last, np.log(2) * np.array([1, 0.4, 0.4]), 0.04)
    levels = flows.levels.values[..., :8]
    assert np.abs(levels[1, 60:100] - levels[1, 62:102]).max() > 0.02
    close(levels[2, 50:90], levels[1, 60:100], 0.003)


@pytest.mark.slow
def test_the_crossing_of_subgap_levels():
    model = xnrg.anderson(eps=-0.1, U=0.2, Gamma=0.02, bath=xnrg.Superconductor(gap=0.05))
    options = {"Lambda": 4.0, "z": 1.0, "keep": 200}
    run = xnrg.critical_point(model, "Gamma", (0.02, 0.1), **options)
    close(run.critical, xnrg.level_crossing(model, "Gamma", (0.02, 0.1), **options).crossing, 1e-4)
    close(run.nu, 1.0, 1e-6)


def test_every_backend(backend):
    model = xnrg.anderson(0, 0, Gamma=0.3, bath=xnrg.Pseudogap(0.5))
    options = {"Lambda": 9.0, "z": 1.0, "keep": 30, "N": 13}
    run = xnrg.critical_point(model, "eps", (-0.3, 0.3), **options, **backend)
    close(run.critical, 0.0, 6e-7)  # the default tolerance, times the interval
    close(run.nu, 2.0, 0.03)


def test_one_fixed_point_at_both_ends():
    with pytest.raises(ValueError, match=r"flow to the same fixed point \(no entropy"):
        xnrg.critical_point(xnrg.kondo(0.5), "J", (0.5, 1.0), **ROUGH)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "coupling", "between"),
    [(xnrg.anderson(0, 0.1, Gamma=0.05), "eps", (-0.3, 0.2)), (xnrg.kondo(0.5), "J", (-0.3, 0.5))],
    ids=["crossover", "marginal"],
)
def test_no_unstable_fixed_point(model, coupling, between):
    with pytest.warns(xnrg.NumericalWarning, match="no unstable fixed point"):
        run = xnrg.critical_point(model, coupling, between, **ROUGH)
    assert run.critical.isnull() and run.nu.isnull()


@pytest.mark.parametrize(
    ("coupling", "between", "options", "message"),
    [
        ("K", (0, 1), {}, "unknown coupling 'K'"),
        ("J", (1, 1), {}, "two different values"),
        ("J", (0, 1), {"wrt": "J"}, "the coupling that is varied"),
        ("J", (0, 1), {"precision": "single"}, "double"),
    ],
)
def test_bad_input(coupling, between, options, message, monkeypatch):
    monkeypatch.delattr("xnrg._calls.critical.solve_run")
    with pytest.raises(ValueError, match=message):
        xnrg.critical_point(xnrg.kondo(0.5), coupling, between, **options)


@pytest.mark.parametrize(
    "bath", [xnrg.FlatBand(), xnrg.Band(lambda x: 1 + 0.5 * x)], ids=["flat", "tilted"]
)
def test_the_phase_shifts_of_a_free_level(bath):
    eps, options = np.array([-0.1, 0.0, 0.01, 0.3]), {"N": 22, "keep": 300, "z": [0.5, 1]}
    run = xnrg.solve(xnrg.anderson(eps, 0, 0.1, B=0.02, bath=bath), phase_shifts=True, **options)
    true = np.angle(eps[:, None, None] + [0.01, -0.01] + 0.01 * bath.green(0.0).conj())
    missed = abs(run.phase_shift[..., 0] - true)
    assert (missed < 0.05).all() and (missed < 2 * run.phase_shift_error[..., 0] + 1e-3).all()


@pytest.mark.slow
def test_the_phase_shifts_of_two_channels():
    """The stronger one screens the spin. Where they are equal there is no Fermi liquid."""
    model = xnrg.kondo(1.0, channels=2, asymmetry=[0.0, 0.6])
    run = xnrg.solve(model, Lambda=8, N=12, keep=600, phase_shifts=True, symmetry="charge+spin")
    assert run.phase_shift[0].isnull().all() and "not those of a Fermi liquid" in run.omitted
    close(np.sort(np.sin(run.phase_shift[1]) ** 2), [[0, 1], [0, 1]], 1e-3)
    gapped = xnrg.solve(xnrg.kondo(1.0, bath=xnrg.Pseudogap(0.3)), N=4, phase_shifts=True)
    assert "phase_shift" not in gapped and "Fermi level" in gapped.omitted


@pytest.mark.slow
def test_an_exponent_that_passes_a_maximum_on_its_way():
    """At z = 0.75 it is 0.853 and 0.852 in the first steps, and its limit is r = 0.698."""
    r, tilt, Gamma = np.random.default_rng([2043, 4]).uniform([0.3, 0.3, 0.05], [0.7, 0.8, 0.2])
    model = xnrg.anderson(0, 0, Gamma=Gamma, bath=xnrg.Band(lambda x: abs(x) ** r * (1 + tilt * x)))
    run = xnrg.critical_point(model, "eps", (-0.05, 0.12), z=[0.5, 0.75], keep=200)
    assert abs(run.nu - 1 / r) < min(0.01 / r, 2 * run.nu_error)
