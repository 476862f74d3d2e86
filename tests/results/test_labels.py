"""Whatever a user calls things, numbers keep their labels: in results, files, reruns and plots."""

import itertools
import json

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import DATA, close, same

import xnrg

matplotlib.use("Agg")
from matplotlib import pyplot

d, f = xnrg.Orbital("d"), xnrg.Channel("f")
HOP = (0.1, xnrg.hopping(d, f))


def axis(labels=None, dim="x", **attrs):
    values = xr.DataArray([0.1, 0.2], dims=dim)
    return values if labels is None else values.assign_coords({dim: (dim, labels, attrs)})


AXES = {
    "a slash": axis([1.0, 2.0], "U/D"),
    "a slash and no labels": axis(dim="U/D"),
    "the name of the complex axis": axis(dim="real_imag"),
    "a space in a second coordinate": axis().assign_coords({"gate voltage": ("x", [1, 2])}),
    "pandas strings": xr.DataArray(pd.Series([0.1, 0.2], pd.Index(["a", "b"], name="x"))),
    "durations": axis(pd.to_timedelta([1, 90], "s")),
    "dates": axis(pd.to_datetime(["2020-01-01", "2021-03-04"])),
    "a scale factor": axis([1.0, 2.0], scale_factor=10.0, add_offset=1.0, missing_value=2.0),
    "a unit of time": axis([1.5, 2.0], units="seconds"),
    "a unit like a date": axis([1.5, 2.0], units="days since 2000-01-01", calendar="standard"),
    "odd attributes": axis([1, 2], flag=True, nothing=None, nested={"a": [1]}, _FillValue=1),
    "a stacked index": xr.DataArray([[0.1, 0.2]], {"a": ["p"], "b": [3, 4]}).stack(x=["a", "b"]),
}


@pytest.mark.parametrize("name", AXES)
@pytest.mark.slow
def test_an_axis_survives_a_file_and_a_rerun(tmp_path, name):
    run = xnrg.green(xnrg.anderson(-0.1, AXES[name], 0.1), T=1.0, N=1, omega=0.1)
    xnrg.save(run, tmp_path / "run.nc")
    loaded = xnrg.load(tmp_path / "run.nc")
    xr.testing.assert_identical(loaded, run)
    again = xnrg.rerun(loaded)
    same(again, run)
    for key, labels in AXES[name].coords.items():
        if key != "x" or name != "a stacked index":
            assert (again[key].values == labels.values).all()


def test_format_2_opens_whole():
    run = xnrg.load(DATA / "format-2.nc")
    assert run["U/D"].attrs["scale_factor"] == 10 and run.wait.dtype.kind == "m"
    same(xnrg.rerun(run), run)


def test_files_of_the_first_release_that_it_could_not_load():
    run = xnrg.load(DATA / "format-1-times.nc")
    assert run.x.values.tolist() == [1.0, 2.0] and run.x.attrs["scale_factor"] == 10
    assert (run.wait.values == pd.to_timedelta([1, 90], "s")).all()


@pytest.mark.parametrize("name", ["A", "G", "Z", "kept", "failed", "conductance", "mine"])
def test_a_coupling_gives_way_to_a_result(name):
    options = {"T": 1.0, "N": 1, "omega": 0.1, "correlators": {"mine": (d.n, d.n)}}
    run, plain = (
        xnrg.green(xnrg.Model({key: ([0.1, 0.2], d.n)}, V=HOP), **options) for key in (name, "e")
    )
    assert set(run.data_vars) == set(plain.data_vars)
    same(run.sel({f"{name}_value": 0.2}), plain.sel(e=0.2))


@pytest.mark.parametrize("name", ["_x", "_left", "_hartree"])
def test_a_correlator_with_an_underscore(name):
    model, options = xnrg.anderson(-0.1, 0.3, 0.1), {"T": 1.0, "N": 1, "omega": 0.1}
    run = xnrg.green(model, correlators={name: (d.Sz, d.Sz), "chi_spin": None}, **options)
    close(run[name], run.chi_spin)
    same(run, xnrg.green(model, **options))


def test_rerun_derives_its_defaults_anew():
    model, options = xnrg.anderson(-0.1, 0.3, 0.1), {"T": 1.0, "N": 1, "omega": 0.1}
    run = xnrg.green(model, **options)
    released = run.copy()
    del released.attrs["derived"]
    for changes in ({"z": [0.5, 1]}, {"Lambda": 2.0}):
        for first in (run, released):
            same(xnrg.rerun(first, **changes), xnrg.green(model, **options, **changes))
    fixed = options | {"broadening": json.loads(run.options)["broadening"]}
    same(xnrg.rerun(xnrg.green(model, **fixed), Lambda=2), xnrg.green(model, Lambda=2, **fixed))
    kondo = xnrg.kondo(0.2)
    same(xnrg.rerun(run, model=kondo), xnrg.green(kondo, **options))


def test_plots_take_any_text():
    U = xr.DataArray(pd.Series([0.1, 0.2], pd.Index(["$a_$", "$\\alpha$"], name="_x$^$")))
    options = {"T": [1, 2], "N": 1, "observe": {"$x_$": "n", "y": "Sz"}}
    run = xnrg.thermal(xnrg.anderson(-0.1, U, 0.1), **options)
    curves = xnrg.plot.thermodynamics(run, "expectation")
    for ax in (curves, xnrg.plot.grid_map(run, "expectation", T=1)):
        ax.figure.canvas.draw()
    assert len(curves.get_legend().texts) == 4
    pyplot.close("all")


@pytest.mark.parametrize("inches", [2, 3, 5, 12])
@pytest.mark.parametrize("T", [1e-12, 1e-6, 1e-3, 0.05])
def test_the_ticks_of_a_spectrum_do_not_overlap(inches, T):
    omega = np.linspace(-3, 3, 7)
    run = xr.Dataset({"A": ("omega", omega**2)}, {"omega": omega, "T": T})
    figure, ax = pyplot.subplots(figsize=(inches, 2), layout="constrained")
    xnrg.plot.spectrum(run, ax=ax)
    figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    pyplot.close(figure)
    assert len(boxes) >= 3 and 0 in ax.get_xticks()
    assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))
