"""Many cores, without an executor from the user."""

import os
import subprocess
import sys

import numpy as np
import psutil
import pytest
from helpers import same

import xnrg
from xnrg._sweep import processes, sweep
from xnrg._sweep.chunk import Chunk

GRID, OPTIONS = xnrg.kondo(np.linspace(0.1, 0.5, 8)), {"N": 4, "keep": 30, "wrt": "J"}


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(processes, "WORTH_STARTING", 0.0)
    monkeypatch.setattr(processes, "_WORTH_SENDING", 0.0)
    yield
    if processes.pool.executor is not None:
        processes.pool.stop(processes.pool.executor)


@pytest.fixture
def rows_run_here(monkeypatch):
    rows, original = [], Chunk._measure
    monkeypatch.setattr(Chunk, "_measure", lambda x: rows.extend(x.rows) or original(x))
    return rows


def test_few_cores_or_short_runs_stay_on_threads(monkeypatch, rows_run_here):
    monkeypatch.setattr(processes, "WORTH_STARTING", 5.0)
    xnrg.solve(GRID, workers=16, **OPTIONS)
    monkeypatch.setattr(processes, "WORTH_STARTING", 0.0)
    monkeypatch.setattr(processes, "_WORTH_SENDING", 0.0)
    xnrg.solve(GRID, workers=2, **OPTIONS)
    assert len(rows_run_here) == 16 and processes.pool.executor is None


@pytest.mark.slow
def test_a_grid_goes_to_processes_and_outlives_their_loss(eager, rows_run_here, monkeypatch):
    run = xnrg.solve(GRID, workers=4, **OPTIONS)
    assert not rows_run_here
    want = xnrg.solve(GRID, workers=1, **OPTIONS)
    same(run, want)
    elsewhere, workers = sweep.elsewhere, list(processes.pool.executor._processes)

    def after_a_kill(*arguments):
        for pid in workers:
            psutil.Process(pid).kill()
        elsewhere(*arguments)

    monkeypatch.setattr(sweep, "elsewhere", after_a_kill)
    with pytest.warns(UserWarning, match="goes on with threads"):
        same(xnrg.solve(GRID, workers=4, **OPTIONS), want)


@pytest.mark.slow
def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import numpy as np, xnrg\n"
        "from xnrg._sweep import processes\n"
        "processes.WORTH_STARTING = processes._WORTH_SENDING = 0\n"
        "print('began')\n"
        "run = xnrg.solve(xnrg.kondo(np.linspace(0.1, 0.5, 8)), N=3, workers=4)\n"
        "print(processes.pool.executor is not None, run.failed.any().item())\n"
    )
    done = subprocess.run(
        [sys.executable, script], capture_output=True, text=True, timeout=300, env=os.environ
    )
    assert done.stdout.split() == ["began", "True", "False"] and not done.returncode
