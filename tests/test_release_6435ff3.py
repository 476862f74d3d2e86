"""A user's program for release 6435ff3, and the files and stores that it left.

`tests/data/release-6435ff3` holds what that release gave for `CALLS`. Never edit this file or
write those anew: a later release may add variables, and must keep these.
"""

import shutil
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xnrg
from xnrg._cli import main

DATA = Path(__file__).with_name("data") / "release-6435ff3"

d, f, S = xnrg.Orbital("d"), xnrg.Channel("f", xnrg.Semicircle()), xnrg.Spin("S", 1)
OWN = xnrg.Model(
    eps=(-0.1, d.n),
    U=(0.3, d.n_up * d.n_down),
    J=(0.02, xnrg.exchange(d, S)),
    Delta=(0.01, xnrg.pairing(d)),
    **xnrg.hybridize(d, f, Gamma=0.04),
    observables={"spins": xnrg.exchange(d, S)},
)
U = xr.DataArray([0.2, 0.4], {"sample": ["a", "b"]})
TABLE = xnrg.Hybridization([-1, 0, 0.8], [0.02, 0.04, 0.01])
CHAIN = xnrg.wilson_chain(xnrg.FlatBand(), N=6, discretization="wilson")
SPECTRUM = {"omega": [-0.2, 0.0, 0.05], "matsubara": 2}

CALLS = {
    "defaults": partial(xnrg.solve, xnrg.anderson(-0.15, 0.3, 0.1), levels=3),
    "solve": partial(
        xnrg.solve,
        xnrg.anderson(-U / 3, U, Gamma=0.03),
        N=6,
        keep=60,
        z=[0.5, 1.0],
        wrt=["U", "B"],
        order=2,
        observe=["n", "double_occupancy"],
        levels=3,
    ),
    "chain": partial(xnrg.solve, xnrg.kondo(0.3, bath=CHAIN), keep=60, keep_energy=5, levels=3),
    "channels": partial(
        xnrg.solve, xnrg.kondo(0.5, channels=2), N=3, keep=100, interleave=True, levels=3
    ),
    "thermal": partial(
        xnrg.thermal,
        OWN,
        T=[0.1, 0.5],
        N=6,
        keep=100,
        wrt="J",
        method="forward_ad",
        observe="spins",
    ),
    "green": partial(
        xnrg.green,
        xnrg.anderson(-0.1, 0.3, bath=TABLE),
        T=0.1,
        N=6,
        keep=400,
        wrt="U",
        along=([-1, 0.8], [0.01, 0.02]),
        correlators=["chi_spin", "t_matrix"],
        **SPECTRUM,
    ),
}
DMFT = partial(xnrg.dmft.solve, 1.0, 0.05, Lambda=3.0, z=1.0, keep=60)

# Z had an error linear in T, which is corrected.
CORRECTED = ("Z", "d_Z")


def holds(run, stored):
    for name, want in stored.data_vars.items():
        assert run[name].dims == want.dims
        if name not in CORRECTED:
            size = max(1.0, float(abs(want).max()))
            np.testing.assert_allclose(run[name], want, rtol=0, atol=1e-8 * size, err_msg=name)
    for name, want in stored.coords.items():
        assert run[name].equals(want)
    for name in ("call", "symmetry", "method", "Lambda", "discretization"):
        assert run.attrs[name] == stored.attrs[name]


@pytest.mark.parametrize("name", CALLS)
def test_the_program_keeps_its_numbers(name):
    holds(CALLS[name](), xnrg.load(DATA / f"{name}.nc"))


@pytest.mark.parametrize("name", ["solve", "chain", "thermal", "green"])
def test_its_files_run_again(name):
    stored = xnrg.load(DATA / f"{name}.nc")
    holds(xnrg.rerun(stored), stored)


@pytest.mark.parametrize("name", ["solve", "chain", "thermal", "green"])
def test_its_stores_resume(name, tmp_path):
    """The store of "solve" lacks its last chunk. No chunk that is there is written again."""
    store = shutil.copytree(DATA / f"store-{name}", tmp_path / "store")
    before = {path: path.read_bytes() for path in store.glob("chunk-*")}
    holds(CALLS[name](store=store), xnrg.load(DATA / f"{name}.nc"))
    assert before and all(path.read_bytes() == content for path, content in before.items())


def test_its_dmft_store_resumes(tmp_path):
    """That loop was stopped after two iterations."""
    store = shutil.copytree(DATA / "store-dmft", tmp_path / "store")
    stopped = xnrg.load(store / "dmft.nc")
    run = DMFT(store=store)
    assert run.converged and (run.residual[:2] == stopped.residual).all()
    stored = xnrg.load(DATA / "dmft.nc")
    assert set(stored.data_vars) <= set(run.data_vars)
    assert abs(run.double_occupancy / stored.double_occupancy - 1) < 0.01
    assert DMFT(start=stored).converged


def test_its_other_names(tmp_path):
    run = xnrg.load(DATA / "defaults.nc")
    assert float(xnrg.kondo_temperature(run, 0.5)) == pytest.approx(
        2.6429372651350103e-05, rel=1e-6
    )
    assert "entropy_imp" in xnrg.z_average(xnrg.load(DATA / "solve.nc"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        shell = list(xnrg.shells(xnrg.kondo(0.2), N=1, wrt="J"))[-1]
    assert shell.N == 1 and shell.d_hamiltonian("J").keys() == shell.energies.keys()
    job = 'run = "thermal"\n[model]\nname = "kondo"\nJ = 0.2\n[options]\nT = 1.0\nN = 2\n'
    (tmp_path / "job.toml").write_text(job)
    assert main(["run", str(tmp_path / "job.toml"), "-o", str(tmp_path / "out.nc"), "-f"]) == 0
