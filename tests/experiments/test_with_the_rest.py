"""The calls for experiments with stores, files, `rerun`, errors, jobs, plots and the bridges."""

from functools import partial

import matplotlib
import numpy as np
import pytest
from devices import dot
from helpers import close

import xnrg
from xnrg._cli import main
from xnrg._sweep.chunk import Chunk

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("ignore::xnrg.TruncationWarning")
ROUGH = {"keep": 60, "Lambda": 6.0, "z": [0.5, 1.0]}
LR, d = {"between": ("L", "R")}, xnrg.Orbital("d")
FIELD = xnrg.Zeeman([0.0, 0.1], xnrg.FlatBand())
CALLS = {
    "meir_wingreen": partial(xnrg.transport, dot([-0.1, 0.0], 0.2, 0.2, 0.1), [0.05, 0.1], **LR),
    "kubo": partial(xnrg.transport, xnrg.double_dot(-0.1, 0.2, 0.2, t=[0.1, 0.2]), 0.1, Omega=0.2),
    "tunneling": partial(
        xnrg.tunneling,
        xnrg.anderson(-0.1, 0.2, 0.2, bath=FIELD),
        0.05,
        bias=[0.0, 0.1],
        tip=[2 * d.up, "f:down"],
    ),
    "critical_point": partial(
        xnrg.critical_point,
        xnrg.anderson(0, 0, Gamma=[0.1, 0.2], bath=xnrg.Pseudogap(0.5)),
        "eps",
        (-0.1, 0.1),
        T_min=1e-7,
    ),
    "evolve": partial(
        xnrg.evolve,
        xnrg.anderson(-0.1, 0.2, 0.2, bath=FIELD),
        [(0, {"eps": [0.0, 0.1]}), (2, {"Gamma": 0.1})],
        0.1,
        t=[1, 3],
        observe="n",
        wrt="eps@0",
    ),
    "evolve_hopping": partial(
        xnrg.evolve, xnrg.double_dot(-0.1, 0.2, 0.2, t=[0.1, 0.2]), {"t": 0.3}, 0.3, t=[1, 3]
    ),
    "absorption": partial(
        xnrg.absorption,
        xnrg.anderson(0.1, 0.2, 0.2, bath=FIELD),
        {"eps": [-0.1, -0.2]},
        [0.05, 0.1],
        operator=d.up.dag,
    ),
}


def alike(got, want):
    for name, values in want.data_vars.items():
        if values.dtype.kind == "f":
            close(got[name], values, 1e-7)
        else:
            assert (got[name].values == values.values).all()


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_a_store_a_file_a_picture_and_a_rerun(name, tmp_path, monkeypatch):
    run = CALLS[name](store=tmp_path / "store", **ROUGH)
    xnrg.save(run, tmp_path / "run.nc")
    alike(xnrg.rerun(xnrg.load(tmp_path / "run.nc")), run)
    assert not main(["plot", str(tmp_path / "run.nc"), "-o", str(tmp_path / "run.png")])
    monkeypatch.delattr(Chunk, "run")
    alike(CALLS[name](store=tmp_path / "store", **ROUGH), run)


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_measured_errors(name):
    plain, run = (CALLS[name](errors=x, **ROUGH | {"keep": 150}) for x in (False, True))
    variable = next(
        x for x in ("conductance", "dI_dV", "critical", "work", "absorption") if x in run
    )
    close(run[variable], plain[variable], 1e-9)
    close(run[f"{variable}_error_by_cause"].sum("cause"), run[f"{variable}_error"])
    assert (run[f"{variable}_error"] > 0).all()


@pytest.mark.parametrize(
    ("call", "model", "options", "variable"),
    [
        (
            "transport",
            'name = "double_dot"\nt = 0.1',
            'T = 0.1\nbetween = ["f1", "f2"]',
            "conductance",
        ),
        (
            "tunneling",
            'name = "anderson"',
            'T = 0.1\ntip = "d:up"\nbias = {start = 0, stop = 1, count = 3}',
            "dI_dV",
        ),
        ("critical_point", 'name = "anderson"', 'coupling = "eps"\nbetween = [-0.1, 0.1]', "nu"),
        (
            "evolve",
            'name = "anderson"',
            "T = 0.1\nt = {start = 1, stop = 3, count = 3}\n"
            "protocol = [[0, {eps = 0.1}], [2, {eps = 0.2}]]",
            "current",
        ),
        (
            "absorption",
            'name = "anderson"',
            'T = 0.1\nchange = {eps = -0.1}\noperator = "d:up.dag"\nomega = [0.1]',
            "absorption",
        ),
    ],
)
def test_a_job(call, model, options, variable, tmp_path):
    bath = '[bath]\nname = "pseudogap"\nr = 0.5'
    text = (
        f'run = "{call}"\n[model]\n{model}\neps = 0\nU = 0\nV = 0.2\n{bath}\n[options]\n{options}'
    )
    (tmp_path / "job.toml").write_text(f"{text}\nkeep = 60\nz = 1\n")
    assert not main(["run", str(tmp_path / "job.toml"), "-o", str(tmp_path / "out.nc")])
    assert (xnrg.load(tmp_path / "out.nc")[variable] > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("library", ["jax", "torch"])
def test_the_bridges(library):
    module, model = pytest.importorskip(library), dot(-0.05, 0.2, 0.2, 0.1)
    steps = [(0, {"eps": 0.1}), (2, {"VR": 0.1})]
    cases = [
        ("transport", (), LR, "conductance", "VR"),
        ("tunneling", (), {"bias": [0.0, 0.1], "tip": ["d:up", "d:down"]}, "dI_dV", "VR"),
        ("evolve", (steps,), {"t": [1, 3], "observe": "eps", "z": 1}, "expectation", "VR@1"),
        (
            "absorption",
            ({"VR": 0.1},),
            {"operator": None, "omega": [0.1], "z": 1},
            "absorption",
            "VR@0",
        ),
    ]
    for call, protocol, given, variable, hopping in cases:
        options = {"wrt": ["eps", hopping], "T": 0.05, "keep": 60, **given}
        function = getattr(getattr(xnrg, library), call)(model, *protocol, **options)
        if library == "jax":
            module.config.update("jax_enable_x64", True)
            found = module.jacrev(function)(np.array([-0.05, 0.1]))
        else:
            found = module.func.jacrev(function)(module.tensor([-0.05, 0.1], dtype=module.float64))
        close(found, getattr(xnrg, call)(model, *protocol, **options)[f"d_{variable}"], 1e-8)
