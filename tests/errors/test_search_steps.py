"""The steps of a search for an accuracy: how large they are, and what their errors cover."""

import json

import numpy as np
import pytest
from helpers import close

import xnrg
from xnrg._calls.search_cuts import with_floor_in_energy
from xnrg._convergence.search import Search, Verdict, shifts
from xnrg._deadline import Deadline, until

pytestmark = pytest.mark.filterwarnings(
    "error::xnrg.TruncationWarning", "error::xnrg.NumericalWarning"
)

NODES = np.linspace(-1, 1, 21)
LEVEL = xnrg.anderson(0.3, 0.0, bath=xnrg.Hybridization(NODES, 0.11 + 0.02 * NODES))
AT_EDGE = {"T": 0.17, "wrt": "table_1", "observe": "n", "Lambda": 3, "N": 7}
AT_EDGE |= {"omega": [], "matsubara": 1, "self_energy": False}


class Planner(Search):
    """It only chooses steps."""

    estimate = governed = yardstick = needs_states = None


@pytest.mark.parametrize(
    ("cause", "error", "hours", "setting", "expected"),
    [
        ("discretization", 0.03, 2.5, "z", 16),  # three times as many do not fit
        ("discretization", 0.03, 3.5, "z", 24),
        ("discretization", 0.03, 4.5, "z", 16),  # a second step fits
        ("discretization", 0.012, 3.5, "z", 16),  # twice as many will do
        ("truncation", 0.03, 5, "keep", 2000),
        ("truncation", 0.03, 7, "keep", 2500),
        ("truncation", 0.03, 17, "keep", 2000),
    ],
)
def test_a_last_step_is_as_long_as_the_time_allows(cause, error, hours, setting, expected):
    search = Planner("", {"keep": 1000, "z": shifts(8)}, {"keep", "z"}, 256, False)
    search.seconds = 3600
    with until(Deadline.after(3600 * hours)):
        step = search.next_step(Verdict("x", error + 0.002, 0.01, {cause: error, "chain": 0.002}))
    found = step.changes[setting]
    assert (found if setting == "keep" else len(found)) == expected
    assert setting == "keep" or set(shifts(8)) < set(found)  # so that their runs serve again


@pytest.mark.slow
def test_a_mesh_that_is_nearly_fine_enough_gets_a_little_finer():
    """Λ = 2.8 would take 6400 states."""
    model, T = xnrg.anderson(-0.4, 1.2, Gamma=0.16), [0.04, 0.001]
    run = xnrg.thermal(model, T=T, accuracy=0.01)
    assert 3 < run.Lambda < 4 and json.loads(run.options)["keep"] <= 1600
    fine = xnrg.thermal(model, T=T, T_min=5e-5, Lambda=3, z=shifts(4), keep=2500).mean("z")
    for name in ("entropy_imp", "heat_capacity_imp", "chi_imp"):
        np.testing.assert_allclose(run[name], fine[name], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("Lambda", [9, 12])
def test_the_error_covers_what_a_coarse_mesh_does_to_the_kondo_scale(Lambda):
    """By the Bethe ansatz at U = 2πΓ, in a band so wide that its edge does nothing."""
    Gamma, spin = 1e-5, 8.2034054723
    model = xnrg.anderson(-np.pi * Gamma, 2 * np.pi * Gamma, Gamma=Gamma)
    settings = {"Lambda": Lambda, "z": shifts(8), "keep": 400, "discretization": "zitko"}
    run = xnrg.thermal(model, T=0.007 * Gamma / spin, accuracy={"chi_imp": 0.5}, **settings)
    off = abs(run.chi_imp - spin / (2 * np.pi * Gamma))
    assert 0.01 * run.chi_imp < off < 1.5 * run.chi_imp_error < 4 * off


@pytest.mark.slow
def test_a_floor_in_energy_mends_the_first_cuts_of_a_small_z():
    model = LEVEL.replace(eps=0.05)
    asked = AT_EDGE | {"T": 0.01, "N": 12, "wrt": "table_20", "z": 1 / 48, "cut_gap": 0.03}
    with pytest.warns(xnrg.TruncationWarning, match="beyond their errors"):
        plain, floored, fine = (
            xnrg.green(model, **asked, **states).d_thermopower.item()
            for states in ({"keep": 400}, with_floor_in_energy(400), {"keep": 2000})
        )
    assert abs(floored - fine) < abs(plain - fine) / 3


@pytest.mark.slow
def test_a_search_on_a_table_has_that_floor_and_repeats():
    run = xnrg.green(LEVEL, **AT_EDGE, z=[0.5, 1], accuracy={"expectation": 0.01})
    assert with_floor_in_energy(800).items() <= json.loads(run.options).items()
    close(xnrg.rerun(run).d_expectation_error, run.d_expectation_error, 1e-6)


@pytest.mark.slow
def test_an_average_of_green_converges_as_slowly_as_that_of_thermal():
    asked = AT_EDGE | {"z": 0.5, "accuracy": {"expectation": 0.01}}
    run, fine = xnrg.green(LEVEL, **asked), xnrg.green(LEVEL, **AT_EDGE, z=0.5, keep=5000)
    error = run.d_expectation_error_by_cause.sel(cause="truncation")
    assert error / 4 < abs(run.d_expectation - fine.d_expectation) < error


@pytest.mark.slow
def test_many_z_leave_a_small_error_of_the_mesh_along_a_table():
    """At U = 0 the derivative is that of the exact n, by Matsubara sums."""
    nodes, eps, T = np.linspace(-1, 1, 9), 0.29, 0.034

    def occupation(step):
        bath = xnrg.Hybridization(nodes, 0.1 + step * (nodes == 0.75))
        nu = 1j * np.pi * T * (2 * np.arange(4000) + 1)
        return 4 * T * (1 / (nu - eps - bath.fixed_V**2 * bath.green(nu))).real.sum()

    model = xnrg.anderson(eps, 0.0, bath=xnrg.Hybridization(nodes, 0.1 + 0 * nodes))
    asked = {"T": T, "wrt": "table_7", "observe": "n", "Lambda": 4, "z": shifts(8), "keep": 1600}
    run = xnrg.thermal(model, **asked, accuracy={"expectation": 0.01})
    true = (occupation(1e-4) - occupation(-1e-4)) / 2e-4
    mesh = run.d_expectation_error_by_cause.sel(cause="discretization").item()
    assert abs(run.d_expectation.item() - true) < mesh < 0.01 * true


TILTED = xnrg.Hybridization([-1, -0.5, 0.6, 0.8], np.array([0.0, 0.6, 1.4, 0.0]))


def level_on_tilted_band(eps, V):
    d, f = xnrg.Orbital("d"), xnrg.Channel("f", TILTED)
    return xnrg.Model(eps=(eps, d.n), V=(V, xnrg.hopping(d, f)))


@pytest.mark.slow
def test_two_runs_on_a_fine_mesh_agree_on_a_wrong_entropy_and_the_error_covers_it():
    eps, V, T = 0.0656604, 0.145908, 5e-4
    settings = {"Lambda": 2.4, "keep": 1600, "z": shifts(4)}
    run = xnrg.thermal(level_on_tilted_band(eps, V), T=T, accuracy=0.5, **settings)
    omega = np.array([-T, T])
    phase = np.angle(1 / (omega - eps - V**2 * TILTED.green(omega)))
    true = 2 * np.pi * T / 3 * abs(phase[1] - phase[0]) / (2 * T)  # Sommerfeld's, for two spins
    assert run.entropy_imp_error / 10 < abs(run.entropy_imp - true) < 2 * run.entropy_imp_error


@pytest.mark.slow
def test_a_ripple_that_more_z_do_not_remove_gets_a_finer_mesh():
    """At Λ = 3 the peak is 2.4% off, with any number of z."""
    eps, V, omega = 0.0097, 0.0546, np.array([-0.003, -0.0131, 0.0092])
    asked = {"T": 0.0015, "omega": omega, "self_energy": False, "keep": 800}
    with pytest.warns(xnrg.NumericalWarning, match="was not reached"):
        run = xnrg.green(level_on_tilted_band(eps, V), accuracy={"G": 0.01}, **asked)
    true = 1 / (omega - eps - V**2 * TILTED.green(omega))
    assert run.Lambda < 3 and abs(run.A + true.imag / np.pi).max() < 0.02 * run.A.max()


@pytest.mark.slow
def test_a_derivative_may_name_any_site_of_the_chain_that_the_search_chooses():
    """The default chain ends at N = 40."""
    model = xnrg.anderson(-0.1, 0.3, Gamma=0.08)
    run = xnrg.thermal(model, T=1e-14, wrt="t_45", z=1, accuracy={"free_energy": 0.5})
    assert run.sizes["N"] > 46 and np.isfinite(run.d_free_energy).all() and run.d_free_energy != 0
