"""`accuracy=` takes single precision where that pays and holds."""

import json

import numpy as np
import pytest
from helpers import close

import xnrg
from xnrg._calls import search

pytestmark = pytest.mark.filterwarnings("error::xnrg.NumericalWarning")

LEVEL = xnrg.anderson(0.01, 0.0, Gamma=0.02)
ASKED = {"T": 0.02, "keep": 300, "z": [0.5, 1], "omega": [], "matsubara": 1, "self_energy": False}
ASKED |= {"accuracy": {"G_matsubara": 0.05}}


def precision(run):
    return json.loads(run.options).get("precision", "double")


@pytest.fixture
def worthwhile(monkeypatch):
    monkeypatch.setattr(search, "_SINGLE_PAYS", 0.0)


def test_a_short_run_stays_in_double():
    assert precision(xnrg.green(LEVEL, **ASKED)) == "double"


def test_a_long_one_is_single_and_right(worthwhile):
    run, z = xnrg.green(LEVEL, **ASKED), 1j * np.pi * 0.02
    exact = 1 / (z - 0.01 - 0.04 / np.pi * xnrg.FlatBand().green(z))
    assert precision(run) == "single" and "precision" in json.loads(run.derived)
    assert abs(run.G_matsubara - exact).max() < abs(run.G_matsubara_error).max() < 0.05 * abs(exact)
    close(xnrg.rerun(run).G_matsubara, run.G_matsubara, 1e-5)


def test_not_against_the_users_word(worthwhile):
    assert precision(xnrg.green(LEVEL, **ASKED, precision="double")) == "double"


def test_not_if_the_trial_shows_its_rounding(worthwhile, monkeypatch):
    monkeypatch.setattr(search, "_OF_ROUNDING", 1e-9)
    assert precision(xnrg.green(LEVEL, **ASKED)) == "double"


@pytest.mark.slow
def test_not_where_rounding_grows_along_the_chain(worthwhile):
    """Without SU(2), rounding acts on a free moment as a field."""
    model, asked = xnrg.kondo(-0.2), {"T": 1e-8, "keep": 200, "z": 1.0, "symmetry": "charge+sz"}
    with pytest.warns(xnrg.NumericalWarning, match="rounding grows"):
        xnrg.thermal(model, **asked, precision="single")
    run = xnrg.thermal(model, **asked, accuracy={"entropy_imp": 0.1})
    assert precision(run) == "double" and abs(run.entropy_imp / np.log(2) - 1) < 0.1


@pytest.mark.slow
def test_derivatives_are_cut_at_a_wide_gap():
    run = xnrg.thermal(LEVEL, T=0.02, wrt="eps", accuracy={"d_free_energy": 0.05})
    options = json.loads(run.options)
    assert options["cut_gap"] == 12 / options["keep"] and "cut_gap" in json.loads(run.derived)


def test_the_trial_fits_a_list_of_counts(worthwhile):
    """With `T_min`, the length of the chain goes by the least z."""
    asked = {"T": 0.02, "T_min": 0.004, "Lambda": 6, "z": [0.25, 1]}
    counts = xnrg.thermal(LEVEL, **asked, keep=300).sizes["N"] * [300]
    assert len(counts) > xnrg.thermal(LEVEL, **asked | {"z": 1}, keep=300).sizes["N"]
    run = xnrg.thermal(LEVEL, **asked, keep=counts, accuracy={"free_energy": 0.5})
    assert precision(run) == "single"
