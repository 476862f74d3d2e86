"""`accuracy` as a dict holds the named variables alone. All runs are truncated."""

import json

import pytest
from helpers import close

import xnrg
from xnrg._sweep.chunk import Chunk

pytestmark = pytest.mark.filterwarnings("error::xnrg.NumericalWarning")

DOT = xnrg.anderson(-0.1, 0.3, Gamma=0.08)


@pytest.mark.slow
def test_a_conductance_needs_no_fine_spectrum(tmp_path):
    run = xnrg.green(DOT, T=0.02, accuracy={"conductance": 0.01})
    assert run.conductance_error < 0.01 * run.conductance
    assert abs(run.Sigma_error).max() > 0.01 * abs(run.Sigma).max()
    assert len(json.loads(run.options)["z"]) == 4
    xnrg.save(run, tmp_path / "run.nc")
    assert xnrg.rerun(xnrg.load(tmp_path / "run.nc")).conductance == run.conductance


@pytest.mark.slow
def test_each_variable_has_its_own_accuracy():
    """A plain accuracy does not govern this derivative, and a dict may."""
    wanted, options = {"d_heat_capacity_imp": 0.06, "entropy_imp": 0.4}, {"Lambda": 8, "keep": 400}
    run, rough = (xnrg.thermal(DOT, T=0.05, wrt="U", accuracy=x, **options) for x in (wanted, 0.4))
    size = abs(run.d_heat_capacity_imp)
    assert run.d_heat_capacity_imp_error < 0.06 * size < rough.d_heat_capacity_imp_error


def test_a_miss_names_the_variable_and_its_accuracy():
    wanted, fixed = {"entropy_imp": 0.5, "chi_imp": 1e-5}, {"z": 1, "Lambda": 4, "keep": 200}
    with pytest.warns(xnrg.NumericalWarning, match="accuracy=1e-05 was not reached: chi_imp"):
        xnrg.thermal(DOT, T=0.1, accuracy=wanted, **fixed)


@pytest.mark.parametrize(
    ("accuracy", "message"),
    [
        ({"conductence": 0.01}, "did you mean 'conductance'"),
        ({"conductance": 2}, "accuracy of conductance"),
        ({}, "name variables"),
    ],
)
def test_bad_input_is_refused_before_any_work(accuracy, message, monkeypatch):
    monkeypatch.setattr(Chunk, "run", lambda _: pytest.fail("work was done"))
    with pytest.raises(ValueError, match=message):
        xnrg.green(DOT, T=0.1, accuracy=accuracy)
    with pytest.raises(ValueError, match="accuracy"):
        xnrg.dmft.solve(1.0, 0.1, accuracy=accuracy)


def test_a_variable_that_this_call_lacks_is_refused_with_the_reason():
    model = DOT.replace(Gamma=0.05)
    with pytest.raises(ValueError, match="has no d_chi_imp: a name in wrt changes the bare chain"):
        xnrg.thermal(model, T=0.3, wrt="t_0", accuracy={"d_chi_imp": 0.1})


@pytest.mark.slow
def test_dmft_does_not_warn_of_what_was_not_named():
    run = xnrg.dmft.solve(1.0, 0.1, keep=200, accuracy={"double_occupancy": 0.05})
    assert run.double_occupancy_error < 0.05 * run.double_occupancy
    assert run.resistivity_error > 0.05 * run.resistivity


@pytest.mark.filterwarnings("ignore::xnrg.TruncationWarning")
def test_the_name_of_a_correlator_does_not_change_its_error():
    names, n = ["mine", "runs", "scale", "level_n", "phase_shift"], 30 * DOT.sites["d"].n
    options = {"T": 0.1, "N": 6, "keep": 90, "omega": [0.1], "matsubara": 2, "errors": True}
    run = xnrg.green(DOT, correlators=dict.fromkeys(names, (n, n)), **options)
    for name in [f"{name}{axis}" for name in names for axis in ("", "_matsubara")]:
        mine = "mine" + "_matsubara" * name.endswith("_matsubara")
        close(run[f"{name}_error"], run[f"{mine}_error"])


@pytest.mark.slow
def test_a_part_that_the_gauge_makes_zero_does_not_hold_the_search():
    model = xnrg.anderson(0.01, 0.0, Gamma=0.03, bath=xnrg.Superconductor(0.02))
    options = {"T": 0.004, "omega": [], "matsubara": 2, "keep": 300, "Lambda": 4}
    run = xnrg.green(model, accuracy={"anomalous_matsubara": 0.03}, **options)
    assert abs(run.anomalous_matsubara.imag).max() < 1e-3 * abs(run.anomalous_matsubara).max()
