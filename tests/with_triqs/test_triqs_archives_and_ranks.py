import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from h5 import HDFArchive
from helpers import DATA, close
from triqs.operators import c, c_dag, n
from triqs_cases import DOUBLE, QUICK, N, solver

import xnrg

FUNCTIONS = [f"{x}_{axis}" for x in ("Delta", "G0", "Sigma", "G") for axis in ("w", "iw")]


def stored(S, folder):
    with HDFArchive(str(folder / "run.h5"), "w") as archive:
        archive["S"] = S
    with HDFArchive(str(folder / "run.h5"), "r") as archive:
        return archive["S"]


def same_functions(a, b):
    for name in FUNCTIONS:
        for block, g in getattr(a, name):
            close(g.data, getattr(b, name)[block].data, 1e-12)


def test_a_loop_goes_on_from_an_archive_at_any_point(tmp_path):
    def guess(S):
        S.Sigma_w << 0.4

    def close_loop(S):
        S.update_Delta(xnrg.Semicircle(), 0.3, h_loc0=0.01 * n("up", 0), mixing=0.8)

    def solve(S):
        S.solve(DOUBLE, wrt="mu", **QUICK)

    straight, resumed = solver(), solver()
    for step in (guess, close_loop, solve, close_loop, solve):
        step(straight), step(resumed)
        resumed = stored(resumed, tmp_path)
        same_functions(straight, resumed)
    assert resumed.result.identical(straight.result) and resumed.labels == straight.labels
    assert resumed.gf_struct == straight.gf_struct
    for operator in (N, c_dag("up", 0) * c("dn", 0)):
        close(resumed.average(operator), straight.average(operator), 1e-12)


def test_a_damaged_or_newer_archive(tmp_path):
    S = solver()
    S.solve(DOUBLE, **QUICK)
    record = S.__reduce_to_dict__()
    with pytest.raises(ValueError, match="upgrade xnrg"):
        type(S).__factory_from_dict__("S", record | {"format": 2})
    record["solution"]["result"] = record["solution"]["result"][:5000]
    with pytest.raises(ValueError, match="result in the archive is damaged"):
        type(S).__factory_from_dict__("S", record)


def test_the_first_format_opens():
    with HDFArchive(str(DATA / "triqs-solver-1.h5"), "r") as archive:
        S = archive["S"]
    close(S.average(N), 1.0, 1e-9)
    before = S.G_iw.copy()
    assert S.update_Delta(xnrg.Semicircle(), 0.5) < 0.01
    S.solve(DOUBLE, **QUICK)
    close(S.G_iw["up"].data, before["up"].data, 0.01)


SCRIPT = """
import json, sys
from pathlib import Path
import numpy as np
from triqs.utility import mpi
from triqs_cases import *
from xnrg._sweep.chunk import Chunk

rows, measure = [], Chunk._measure
Chunk._measure = lambda self: rows.extend(self.rows.tolist()) or measure(self)
S, found = solver(), {}
if mpi.rank:
    S.Delta_w.zero()  # a script may have read it on the first rank alone
S.solve(DOUBLE, -0.3 * N, Lambda=4.0, keep=300, z=[0.2, 0.4, 0.6, 0.8, 1.0])
found["rows"], found["Sigma"] = list(rows), S.Sigma_w["up"].data.imag.ravel().tolist()
try:
    S.solve(DOUBLE, keep=-1)
except ValueError as error:
    found["error"] = str(error)
if mpi.is_master_node():
    S.average(c_dag("up", 0) * c("dn", 0))  # a further run, for which the others do not come
rows.clear()
S.solve(DOUBLE, -0.3 * N, accuracy={"Z": 0.05}, time_limit=60)
found["Z"], found["searched"] = S.result.Z.values.tolist(), len(rows)
Path(sys.argv[1], f"{mpi.rank}.json").write_text(json.dumps(found))
"""


def test_ranks_share_the_values_of_z(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    open_mpi = {
        **dict.fromkeys(("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"), "1"),
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    subprocess.run(
        [mpirun, "-n", "2", sys.executable, tmp_path / "script.py", tmp_path],
        env=os.environ | open_mpi | {"PYTHONPATH": str(Path(__file__).parent)},
        check=True,
        timeout=600,
    )
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in (0, 1))
    assert (first.pop("rows"), second.pop("rows")) == ([0, 2, 4], [1, 3])
    assert min(first.pop("searched"), second.pop("searched")) >= 4
    assert first == second and "keep" in first["error"]
    S = solver()
    S.solve(DOUBLE, -0.3 * N, **QUICK | {"z": np.arange(1, 6) / 5})
    close(first["Sigma"], S.Sigma_w["up"].data.imag.ravel(), 1e-9)
