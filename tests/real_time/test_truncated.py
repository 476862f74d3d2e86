"""`evolve` and `absorption` on truncated chains: what stays exact, and what the errors cover."""

import numpy as np
import pytest
from driven import on_free_chain
from helpers import close, numbers, same

import xnrg
from xnrg._observables.bins import Bins
from xnrg._observables.broadening import Kernel
from xnrg._quantities.readouts.absorbed import Absorbed

pytestmark = pytest.mark.filterwarnings("ignore::xnrg.TruncationWarning")
ROUGH = {"keep": 80, "Lambda": 4.0, "z": 1.0}
MODEL = xnrg.anderson(-0.1, 0.3, 0.15)
PULSE = [(0.0, {"eps": -0.25}), (4.0, {"eps": 0.05, "V": 0.1}), (9.0, {"U": 0.2})]
WRT = ["U", "eps@0", "V@1", "start@1"]
TIMES = [-1.0, 2.0, 6.0, 30.0]


def moved(name, step):
    protocol = [
        (
            start + step * (name == f"start@{k}"),
            {x: value + step * (name == f"{x}@{k}") for x, value in change.items()},
        )
        for k, (start, change) in enumerate(PULSE)
    ]
    return MODEL.replace(U=0.3 + step * (name == "U")), protocol


def test_a_protocol_that_changes_nothing_leaves_equilibrium():
    nothing, T = [(0.0, {"eps": -0.1}), (3.0, {"V": 0.15}), (50.0, {})], [0.003, 0.05]
    run = xnrg.evolve(MODEL, nothing, T, t=[-1, 1, 10, 1e4], observe=["n", "V"], N=10, **ROUGH)
    close(run.expectation - run.expectation.isel(t=0), 0.0, 1e-12)
    close(run.long_time_average, run.expectation.isel(t=0), 1e-12)
    close(run.current, 0.0, 1e-12)
    close(run.work, 0.0, 1e-12)
    still = xnrg.green(MODEL, T=T, omega=[], observe=["n", "V"], N=10, **ROUGH)
    close(run.long_time_average, still.expectation, 1e-10)


def test_a_quench_keeps_the_trace_and_starts_where_it_was():
    d = MODEL.sites["d"]
    observe = {"n": d.n, "one": d.n + (1 - d.n) + 0 * d.Sz}
    run = xnrg.evolve(MODEL, {"eps": 0.2}, 0.003, t=[-1, 0, 5, 1e3], observe=observe, **ROUGH)
    close(run.expectation.sel(observable="one"), 1.0, 1e-12)
    close(run.expectation[0, 1], run.expectation[0, 0], 1e-12)
    close(run.work, 0.3 * run.expectation[0, 0], 1e-12)


@pytest.mark.slow
def test_derivatives_are_those_of_the_truncated_numbers():
    options = {"T": 0.02, "t": TIMES, "observe": ["n", "U"], **ROUGH}
    run = xnrg.evolve(MODEL, PULSE, wrt=WRT, **options)
    for name in WRT:
        above, below = (xnrg.evolve(*moved(name, step), **options) for step in (1e-6, -1e-6))
        for x in ("expectation", "current", "work"):
            close(run[f"d_{x}"].sel(wrt=name), (above[x] - below[x]) / 2e-6, 1e-6)


def test_reverse_mode_from_disk_meets_forward_mode():
    options = {"T": [0.03, 0.1], "t": TIMES, "observe": "n", "wrt": [*WRT, "t_1"], **ROUGH}
    forward = xnrg.evolve(MODEL, PULSE, **options)
    run, back = xnrg.pullback(xnrg.evolve, MODEL, PULSE, memory=1, **options)
    random, weights, want = np.random.default_rng(0), {}, 0.0
    for name in ("expectation", "current", "work", "long_time_average"):
        weights[name] = run[name].copy(data=random.normal(size=run[name].shape))
        want += (weights[name] * forward[f"d_{name}"]).sum(run[name].dims)
    close(back(weights), want, 1e-10)


@pytest.mark.slow
def test_a_grid_over_couplings_steps_and_starts_equals_its_points():
    options = {"T": 0.05, "t": TIMES, "observe": "n", "wrt": ["start@1", "eps@0"], **ROUGH}

    def run(U, eps, start):
        protocol = [(0.0, {"eps": eps}), (start, {"V": 0.1})]
        return numbers(xnrg.evolve(MODEL.replace(U=U), protocol, **options))

    grid = run([0.2, 0.3], [-0.2, 0.1], [1.0, 8.0])
    for U, eps, start in [(0.2, 0.1, 1.0), (0.3, -0.2, 8.0)]:
        same(grid.sel({"U": U, "eps@0": eps, "start@1": start}, drop=True), run(U, eps, start))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "tolerance"),
    [({"memory": 1}, 1e-10), ({"symmetry": "charge+sz"}, 1e-9), ({"precision": "single"}, 1e-3)],
)
def test_options_that_change_no_result(options, tolerance):
    given = {"T": 0.02, "t": TIMES[:3], "observe": "n", "wrt": "eps@1", **ROUGH}
    got, want = (xnrg.evolve(MODEL, PULSE, **given, **x) for x in (options, {}))
    for name in ("expectation", "d_expectation", "work"):
        close(got[name], want[name], tolerance)


@pytest.mark.slow
def test_the_truncation_of_a_pulse_is_within_its_error():
    """A free level on an explicit chain has no other error."""
    chain, protocol = xnrg.wilson_chain(xnrg.FlatBand(), Lambda=3.0, N=12), PULSE[:2]
    t, model = np.linspace(0, 30, 16), xnrg.anderson(0.02, 0.0, 0.15)
    run = xnrg.evolve(model, protocol, 0.02, t=t, observe="n", Lambda=3.0, N=12, z=1, errors=True)
    off = abs(run.expectation[0] - on_free_chain(chain, 0.02, 0.15, protocol, 0.02, t))
    assert off.max() < 0.03
    assert (off < 2 * run.expectation_error_by_cause[0].sel(cause="truncation")).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "bath", [xnrg.Superconductor(0.1), xnrg.Zeeman(0.1, xnrg.FlatBand()), xnrg.Pseudogap(0.4)]
)
def test_charge_is_conserved_on_other_baths(bath):
    """What leaves the dot is the current into the lead."""
    model, t = xnrg.anderson(-0.1, 0.3, 0.2, bath=bath), 3 + np.array([-1e-3, 0, 1e-3])
    run = xnrg.evolve(model, {"eps": 0.15}, 0.05, t=t, observe="n", **ROUGH | {"keep": 400})
    rate = (run.expectation[0, 2] - run.expectation[0, 0]) / 2e-3
    assert abs(rate) > 0.02
    assert abs(rate + run.current[0, 1]) < min(run.current_error[0, 1], 0.05 * abs(rate))


def test_absorption_without_a_change_is_the_empty_part_of_the_spectrum():
    omega, T = np.array([0.05, 0.1, 0.3]), 1e-3
    options = {"omega": omega, "broadening": 0.6, "broadening_order": 1, "N": 12, **ROUGH}
    run = xnrg.absorption(MODEL, {"U": 0.3}, T, operator="d:up.dag", **options)
    close(run.threshold, 0.0)
    close(run.absorption, xnrg.green(MODEL, T=T, self_energy=False, **options).A[0], 1e-6)


@pytest.mark.slow
def test_the_derivatives_of_absorption():
    options = {"T": 0.01, "operator": "d:up.dag", "omega": [-0.01, 0.02, 0.2], **ROUGH}
    run = xnrg.absorption(MODEL, {"eps": -0.3}, wrt=["U", "eps@0"], **options)
    steps = np.array([-1e-6, 1e-6])
    by_U = xnrg.absorption(MODEL.replace(U=0.3 + steps), {"eps": -0.3}, **options)
    by_eps = xnrg.absorption(MODEL, {"eps": -0.3 + steps}, **options)
    for name, grid in (("U", by_U), ("eps@0", by_eps)):
        for x in ("absorption", "threshold"):
            close(run[f"d_{x}"].sel(wrt=name), grid[x].diff(name).squeeze() / 2e-6, 1e-4)
    back = xnrg.pullback(xnrg.absorption, MODEL, {"eps": -0.3}, wrt=["U", "eps@0"], **options)[1]
    close(back({"absorption": 1.0}), run.d_absorption.sum("omega"))


def test_the_transpose_of_absorptions_kernel():
    bins, random = Bins(0.01, 2.0, 2.0), np.random.default_rng(1)
    readout = Absorbed([0], Kernel(bins, 0.5, 1.0, 2), np.array([0.3, -0.02, 0.05]))
    weights, cotangent = random.random((1, 1, 1, len(bins.edges()))), random.normal(size=(1, 1, 3))
    forward = np.sum(readout.sums({"weights": weights}) * cotangent)
    close(np.sum(readout.transposed(cotangent) * weights), forward)


@pytest.mark.slow
def test_a_correlator_may_be_named_like_these_variables():
    names, n = ["mine", "current", "work", "absorption", "threshold"], MODEL.sites["d"].n
    own = {"correlators": dict.fromkeys(names, (n, n)), "errors": True, "wrt": "U", **ROUGH}
    run = xnrg.green(MODEL, T=0.05, omega=[0.1, 0.2], **own)
    for name in names[1:]:
        for form in ("{}", "{}_error", "d_{}_error"):
            close(run[form.format(name)], run[form.format("mine")])
        assert run[name].long_name == name


def test_an_infinite_repulsion_gives_no_finite_work():
    run = xnrg.evolve(MODEL, {"U": np.inf}, 0.1, t=1.0, **ROUGH)
    assert "work" not in run and "infinite" in run.omitted


@pytest.mark.slow
def test_the_error_of_a_warm_initial_state():
    """The cut cools it, which no later change shows."""
    model, T = xnrg.anderson(0.03, 0.0, Gamma=0.015), 0.015
    run = xnrg.evolve(model, {"eps": 0.0}, T, t=-1, observe="n")
    omega = np.linspace(-1, 1, 20_001)[1:-1]
    G = 1 / (omega - 0.03 - 0.015 / np.pi * np.log((1 + omega) / (1 - omega)) + 0.015j)
    off = abs(run.expectation + np.trapezoid(G.imag * (1 - np.tanh(omega / T / 2)), omega) / np.pi)
    assert off < 1.5 * run.expectation_error < 0.005
