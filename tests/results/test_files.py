"""Saved results, reruns, the command, and pictures."""

import subprocess
import sys

import h5py
import matplotlib
import numpy as np
import pytest
import xarray as xr
from helpers import DATA, close, same

import xnrg
from xnrg._cli import main

matplotlib.use("Agg")
from matplotlib import pyplot

MODEL = xnrg.anderson([-0.2, -0.1], 0.3, Gamma=0.03)
d, f = MODEL.sites.values()
TABLE = xnrg.Hybridization([-1, 0, 0.8], [0.02, 0.04, 0.01])
U = xr.DataArray([0.2, 0.4], {"sample": ["a", "b"]})
RUNS = {
    "solve": lambda: xnrg.solve(
        MODEL, N=3, z=[0.5, 1], wrt=["U", "Gamma"], order=2, observe=["n", d.Sy * f.Sy]
    ),
    "path": lambda: xnrg.solve(
        xnrg.anderson(-U / 2, U, bath=xnrg.SpinDependent(TABLE, TABLE)), T_min=0.5
    ),
    "noise": lambda: xnrg.solve(
        xnrg.kondo(0.2, spin=1), N=2, wrt="J", regularize=xnrg.Noise(1e-6, seed=3)
    ),
    "thermal": lambda: xnrg.thermal(
        MODEL, T=[0.5, 1], N=2, wrt="U", method="finite_difference", step=1e-4
    ),
    "green": lambda: xnrg.green(
        xnrg.anderson(-0.1, 0.3, bath=TABLE),
        T=0.5,
        N=2,
        matsubara=2,
        along=([-1, 0.8], [1, 2]),
        correlators={"x": (d.n, "Sz"), "chi_spin": None},
    ),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("name", RUNS)
def test_round_trip_and_rerun(tmp_path, name):
    run = RUNS[name]()
    xnrg.save(run, tmp_path / "run.nc")
    loaded = xnrg.load(tmp_path / "run.nc")
    assert loaded.identical(run)
    assert all(loaded[key].dtype == run[key].dtype for key in run.data_vars)
    assert xnrg.rerun(loaded).identical(run)
    assert set(xr.load_dataset(tmp_path / "run.nc").data_vars) == set(run.data_vars)


def test_rerun_with_changes():
    same(xnrg.rerun(xnrg.solve(MODEL, T_min=0.5), N=4), xnrg.solve(MODEL, N=4))
    model = xnrg.kondo(0.2, bath=xnrg.Band(np.cos))
    run = xnrg.solve(model, N=1)
    with pytest.raises(ValueError, match="model="):
        xnrg.rerun(run)
    assert xnrg.rerun(run, model=model).identical(run)


def test_format_1_opens_whole():
    run = xnrg.load(DATA / "format-1.nc")
    assert run.G.dtype == complex and run.d_G.dims == ("eps", "spin", "omega", "wrt")
    same(xnrg.rerun(run), run)


def test_store_format_1_resumes(tmp_path):
    for path in (DATA / "store-1").iterdir():
        (tmp_path / path.name).write_bytes(path.read_bytes())
    model, options = xnrg.kondo([0.2, 0.3]), {"N": 2, "wrt": "J", "levels": 4}
    run, want = xnrg.solve(model, store=tmp_path, **options), xnrg.solve(model, **options)
    later = [name for name in want if name.startswith(("d_heat_capacity_imp", "d_chi_imp"))]
    same(run, want.drop_vars(later))
    assert "d_chi_imp: the store has chunks of an earlier release" in run.omitted
    assert len(list(tmp_path.iterdir())) == 3


def test_bad_files(tmp_path):
    path, good = tmp_path / "run.nc", (DATA / "format-1.nc").read_bytes()
    value = xnrg.load(DATA / "format-1.nc").A.values.ravel()[0].tobytes()
    for content in (
        b"",
        b"omega Gamma",
        good[: len(good) // 2],
        good.replace(value, bytes(8)),
        good.replace(b"zitko", b"campo"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            xnrg.load(path)
    path.write_bytes(good)
    with h5py.File(path, "r+") as file:
        file.attrs["xnrg_format"] = 3
    with pytest.raises(ValueError, match=r"format 3.*upgrade"):
        xnrg.load(path)
    xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not written by xnrg"):
        xnrg.load(path)


def test_import_is_light():
    code = (
        "import sys, xnrg; print({'matplotlib', 'dask', 'jax', 'torch', 'cupy'} & set(sys.modules))"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip()
        == "set()"
    )


def test_plots():
    run = xnrg.solve(
        xnrg.anderson([-0.2, -0.1], [0.2, 0.3, 0.4], 0.1), N=6, keep=40, wrt="U", levels=5
    )
    point, given = {"eps": -0.1, "U": 0.3}, pyplot.subplots()[1]
    assert xnrg.plot.flow(run, ax=given, **point) is given
    close(given.lines[3].get_ydata(), run.levels.sel(point)[::2, 3])
    axes = [
        given,
        xnrg.plot.flow_derivative(run, "U", **point),
        xnrg.plot.thermodynamics(run, "chi_imp", U=0.3),
        xnrg.plot.grid_map(run, "entropy_imp", N=6),
        xnrg.plot.spectrum(RUNS["green"](), "G"),
    ]
    close(axes[2].lines[1].get_ydata(), (run.chi_imp * run.temperature).sel(point))
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in axes)
    with pytest.raises(ValueError, match="select one value of U, eps"):
        xnrg.plot.flow(run)


JOB = """# Kondo effect, für Anfänger
store = "chunks"
[model]
name = "anderson"
U = 0.3
[grid]
eps = { start = -0.2, stop = -0.1, count = 2 }
[bath]
name = "table"
path = "Delta.dat"
[options]
N = 3
wrt = ["U"]
"""


@pytest.fixture
def job(tmp_path):
    (tmp_path / "Delta.dat").write_text("-1 0.02\n0 0.04\n0.8 0.01\n")
    (tmp_path / "job.toml").write_text(JOB, "utf-8")
    return tmp_path / "job.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_run_a_job(job, encoding):
    job.write_bytes(JOB.replace("\n", "\r\n").encode(encoding))
    assert main(["run", str(job), "-o", str(job.with_name("out.nc"))]) == 0
    same(
        xnrg.load(job.with_name("out.nc")),
        xnrg.solve(xnrg.anderson([-0.2, -0.1], 0.3, bath=TABLE), N=3, wrt="U"),
    )
    assert job.with_name("chunks").is_dir()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("wrt", "wtr", "did you mean 'wrt'"),
        ("[options]", "[option]", "did you mean 'options'"),
        ("eps =", "epss =", "did you mean 'eps'"),
        ("anderson", "andersen", "did you mean 'anderson'"),
        ("count", "cuont", "did you mean 'count'"),
        ("U = 0.3", "", "lacks U"),
        ("U = 0.3", "U = 0,3", "line 5"),
        ("U = 0.3", 'U = "0.3"', "U must be"),
        ("Delta.dat", "absent.dat", "absent.dat"),
        ("Delta.dat", "C:\\Users\\Delta.dat", "single quotes"),
        ("store", 'run = "green"\nstore', "lacks T"),
    ],
)
def test_errors_are_one_line(job, capsys, old, new, message):
    job.write_text(JOB.replace(old, new), "utf-8")
    assert main(["run", str(job)]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not job.with_suffix(".nc").exists()


def test_outputs_are_not_overwritten_unasked(job, capsys):
    for command, source, output in (("run", job, ".nc"), ("plot", job.with_suffix(".nc"), ".png")):
        job.with_suffix(output).write_text("precious")
        assert main([command, str(source)]) == 1
        assert (
            job.with_suffix(output).read_text() == "precious"
            and "--force" in capsys.readouterr().err
        )
        assert main([command, str(source), "--force"]) == 0
    assert job.with_suffix(".png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("name", "variable"),
    [
        ("solve", None),
        ("solve", "levels"),
        ("thermal", "d_free_energy"),
        ("green", None),
        ("green", "G_matsubara"),
        ("path", None),
    ],
)
def test_plot_command(tmp_path, name, variable):
    xnrg.save(RUNS[name](), tmp_path / "run.nc")
    assert (
        main(["plot", str(tmp_path / "run.nc"), *(["--variable", variable] if variable else [])])
        == 0
    )
    assert pyplot.gca().lines and (tmp_path / "run.png").stat().st_size > 5000
