"""A user's program for release a624d0e, and the files and stores that it left.

`tests/data/release-a624d0e` holds what that release gave for `CALLS`. Never edit this file or
write those anew: a later release may add variables, and must keep these.
"""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xnrg

DATA = Path(__file__).with_name("data") / "release-a624d0e"

OMEGA = np.linspace(-1, 1, 5)
TABLE = xnrg.Hybridization(OMEGA, 0.04 + 0.01 * OMEGA)
MATRIX = xnrg.MatrixHybridization(
    [-1, 1], [[[0.04, 0.01j], [-0.01j, 0.03]], [[0.04, 0.02], [0.02, 0.03]]], indices="spin"
)
SHIBA = xnrg.anderson(-0.12, [0.3, 0.4], Gamma=0.04, bath=xnrg.Superconductor(gap=0.05))
RATIO = xr.DataArray([0.2, 0.4], {"U/D": [0.2, 0.4]})  # a name that needs format 2
SPECTRUM = {"omega": [-0.2, 0.0, 0.05], "matsubara": 2}

CALLS = {
    "superconductor": partial(xnrg.solve, SHIBA, N=9, keep=60, wrt="gap", levels=4),
    "orbitals": partial(xnrg.solve, xnrg.hund(-0.4, 0.6, 0.1, Gamma=0.1), N=1, keep=200, levels=3),
    "fourth": partial(
        xnrg.thermal,
        xnrg.anderson(-RATIO / 3, RATIO, Gamma=0.03, bath=xnrg.Zeeman(0.1)),
        T=0.3,
        N=3,
        keep=60,
        wrt="eps",
        order=4,
    ),
    "errors": partial(xnrg.thermal, xnrg.kondo(0.3), T=0.1, N=6, keep=120, z=[0.5, 1], errors=True),
    "search": partial(xnrg.thermal, xnrg.kondo(0.3), T=0.2, keep=300, accuracy=0.3),
    "green": partial(
        xnrg.green,
        xnrg.anderson(-0.1, 0.3, bath=TABLE),
        T=0.1,
        N=6,
        keep=200,
        keep_energy=6.0,
        keep_min=50,
        wrt=["U", "table_2"],
        observe="n",
        self_energy="anchored",
        broadening_order=2,
        **SPECTRUM,
    ),
    "matrix": partial(
        xnrg.green, xnrg.anderson(-0.1, 0.3, bath=MATRIX), T=0.3, N=3, matrix=True, **SPECTRUM
    ),
    "gapped": partial(xnrg.green, SHIBA.replace(U=0.3), T=0.01, N=10, keep=60, **SPECTRUM),
}
STORED = ["superconductor", "errors", "search", "green", "matrix", "gapped"]
COARSE = {"Lambda": 3.0, "z": 1.0, "keep": 60}
DMFT = {
    "dmft": partial(xnrg.dmft.solve, 1.0, 0.05, filling=0.9, **COARSE),
    "dmft-neel": partial(xnrg.dmft.solve, 2.0, 0.05, neel=True, tolerance=0.01, **COARSE),
}


def holds(run, stored, tolerance=1e-8):
    """An estimate of an error may be corrected, and must still be there."""
    for name, want in stored.data_vars.items():
        assert run[name].dims == want.dims
        if "_error" not in name:
            size = max(1.0, float(abs(want.fillna(0)).max()))
            np.testing.assert_allclose(run[name], want, rtol=0, atol=tolerance * size, err_msg=name)
    for name, want in stored.coords.items():
        if name in ("omega", "Omega"):  # the last bit of sinh depends on the processor
            np.testing.assert_allclose(run[name], want, rtol=1e-12, atol=0)
        else:
            assert run[name].variable.equals(want.variable)
    for name in {"call", "symmetry", "method", "Lambda", "discretization"} & set(stored.attrs):
        assert run.attrs[name] == stored.attrs[name]


@pytest.mark.parametrize("name", CALLS)
def test_the_program_keeps_its_numbers(name):
    holds(CALLS[name](), xnrg.load(DATA / f"{name}.nc"))


@pytest.mark.parametrize("name", ["superconductor", "fourth", "search", "green", "matrix"])
def test_its_files_run_again(name):
    stored = xnrg.load(DATA / f"{name}.nc")
    holds(xnrg.rerun(stored), stored)


@pytest.mark.filterwarnings("error:.*computed again")
@pytest.mark.parametrize("name", STORED)
def test_its_stores_resume(name, tmp_path):
    """No chunk that is there is written again."""
    store = shutil.copytree(DATA / f"store-{name}", tmp_path / "store")
    before = {path: path.read_bytes() for path in store.rglob("chunk-*")}
    holds(CALLS[name](store=store), xnrg.load(DATA / f"{name}.nc"))
    assert before and all(path.read_bytes() == content for path, content in before.items())


@pytest.mark.parametrize("name", ["dmft", pytest.param("dmft-neel", marks=pytest.mark.slow)])
def test_its_dmft_stores_resume(name, tmp_path):
    """Those loops were stopped after two iterations."""
    store = shutil.copytree(DATA / f"store-{name}", tmp_path / "store")
    stopped = xnrg.load(store / "dmft.nc")
    run = DMFT[name](store=store)
    assert run.converged and (run.residual[:2] == stopped.residual).all()
    want = xnrg.load(DATA / f"{name}.nc")
    if name == "dmft-neel":
        # That release's bubble was wrong with order: test_dmft_bands.py holds the right values.
        want = want.drop_vars(["optical_conductivity", "resistivity"])
    holds(run, want, 1e-5)


def test_its_other_names():
    model, options = xnrg.anderson(-0.1, 0.3, bath=TABLE), {"T": 0.3, "N": 3, "matsubara": 1}
    _, back = xnrg.pullback(xnrg.green, model, wrt=["U", "table"], omega=[], **options)
    found = xr.Dataset(
        {
            "gradient": back({"G_matsubara": 1j}),
            "kernel": xnrg.self_energy_kernel(model, OMEGA, **options),
            "crossing": xnrg.level_crossing(SHIBA, "Gamma", (0.02, 0.2), keep=40, N=9).crossing,
        }
    )
    holds(found, xnrg.load(DATA / "others.nc"))


def test_a_result_says_that_it_is_of_a_later_release():
    def version(run):
        return [int(part) for part in run.attrs["version"].split(".")]

    assert version(xnrg.solve(xnrg.kondo(0.3), N=0)) > version(xnrg.load(DATA / "green.nc"))
