"""Work is never lost, nothing is left behind, and memory grows no faster than the job."""

import errno
import json
import subprocess
import sys
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from helpers import same

import xnrg
from xnrg import _deadline as deadline
from xnrg._sweep import settings
from xnrg._sweep.chunk import Chunk
from xnrg.dmft._loop import Loop

MODEL = xnrg.anderson(-0.1, 0.3, Gamma=0.08)
COARSE = {"U": 1.5, "T": 0.1, "Lambda": 4, "z": 1}


@pytest.fixture
def clock(monkeypatch):
    """The deadline's time, which stands still but for what a test adds."""
    now = [0.0]
    monkeypatch.setattr(deadline, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    return now


def count(monkeypatch, owner, name, then=lambda: None):
    calls, original = [], getattr(owner, name)

    def counted(self):
        result = original(self)
        calls.append(self)
        then()
        return result

    monkeypatch.setattr(owner, name, counted)
    return calls


@pytest.mark.parametrize("more", [{"accuracy": 1e-4}, {"errors": True}])
def test_a_full_disk_in_a_later_run_keeps_the_result(tmp_path, monkeypatch, more):
    original, made = settings.Store, []

    def store(*arguments):
        if len(made) == (3 if "accuracy" in more else 1):
            raise OSError(errno.ENOSPC, "No space left on device")
        made.append(arguments)
        return original(*arguments)

    monkeypatch.setattr(settings, "Store", store)
    with pytest.warns(xnrg.NumericalWarning, match="No space left"):
        run = xnrg.thermal(MODEL, T=0.3, N=4, Lambda=4, z=[0.5, 1], store=tmp_path, **more)
    assert np.isfinite(run.entropy_imp).all() and (run.entropy_imp_error > 0).all()


def test_a_search_takes_the_length_that_a_plain_call_takes():
    options = {"T": 0.1, "N": 4, "keep": 300, "accuracy": 0.5}
    assert json.loads(xnrg.thermal(MODEL, **options).options)["N"] == 4
    assert json.loads(xnrg.thermal(MODEL, Lambda=3, **options).options)["z"] == [1.0]


@pytest.mark.parametrize("threads", [0, 1])
def test_time_limit_bounds_the_first_stage(clock, monkeypatch, threads):
    """Each chunk takes 10 s of the 15, so the rough run ends after two of the grid's points."""
    chunks = count(monkeypatch, Chunk, "_measure", lambda: clock.append(clock.pop() + 10))
    model, options = MODEL.replace(U=np.linspace(0.2, 0.4, 40)), {"chunk": 4, "workers": 1}
    with ThreadPoolExecutor(1) as pool, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        options |= {"executor": pool} if threads else {}
        run = xnrg.thermal(model, T=0.3, accuracy=0.01, time_limit=15, **options)
    said = " ".join(str(x.message) for x in caught)
    assert "first stage did not finish" in said and "points failed" in said
    assert len(chunks) < 8 and run.entropy_imp[0] > 0 and run.failed[-1] and not run.failed[0]


@pytest.mark.slow
def test_time_limit_bounds_a_dmft_loop_and_its_resumption(clock, monkeypatch, tmp_path):
    steps = count(monkeypatch, Loop, "iterate", lambda: clock.append(clock.pop() + 10))
    for done in (2, 4):
        with pytest.warns(xnrg.NumericalWarning) as caught:
            run = xnrg.dmft.solve(
                **COARSE, keep=60, tolerance=1e-9, accuracy=0.01, time_limit=15, store=tmp_path
            )
        assert any("time_limit ran out" in str(x.message) for x in caught)
        assert len(steps) == run.iteration.size == done and run.Z_error > 0


@pytest.mark.parametrize(
    "damage", [lambda x: x[:2000], lambda x: x.replace(b"Semicircle", b"Semicirclf")]
)
def test_a_damaged_dmft_store_is_redone(tmp_path, damage):
    options = COARSE | {"keep": 40, "tolerance": 0.2, "store": tmp_path}
    want, path = xnrg.dmft.solve(**options), tmp_path / "dmft.nc"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.warns(xnrg.NumericalWarning, match="damaged, and will be computed again"):
        same(xnrg.dmft.solve(**options), want)


@pytest.mark.parametrize(
    "bad", [{"progress": "x"}, {"max_iterations": 0.5}, {"keep": 0}, {"workers": 0}]
)
def test_dmft_checks_its_options_before_it_makes_a_store(tmp_path, bad):
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        xnrg.dmft.solve(**COARSE, store=tmp_path / "store", **bad)
    assert not (tmp_path / "store").exists()


@pytest.mark.slow
def test_workers_end_with_a_parent_that_is_killed():
    code = (
        "import time; from xnrg._sweep.processes import pool\n"
        "executor = pool.get(2); list(executor.map(abs, range(9)))\n"
        "executor.submit(time.sleep, 600); print(flush=True); time.sleep(600)"
    )
    with psutil.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as parent:
        parent.stdout.readline()
        children = parent.children(recursive=True)
        parent.kill()

    def alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    for _ in range(600):
        if not (left := list(filter(alive, children))):
            break
        time.sleep(0.1)
    for process in left:
        process.kill()
    assert len(children) >= 2 and not left


def peak(work):
    tracemalloc.start()
    work()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


@pytest.mark.slow
@pytest.mark.slow
def test_a_table_takes_memory_in_proportion_to_its_rows():
    def gradient(rows):
        omega = np.linspace(-1, 1, rows)
        model = xnrg.anderson(-0.1, 0.3, bath=xnrg.Hybridization(omega, 0.05 + 0.01 * omega))
        _, back = xnrg.pullback(xnrg.thermal, model, wrt="table", T=0.5, N=2, observe="n")
        back({"expectation": 1})

    assert peak(lambda: gradient(1000)) < 1000 * 20e3


@pytest.mark.slow
@pytest.mark.slow
def test_a_superconductor_takes_little_for_each_frequency():
    model = xnrg.anderson(-0.1, 0.3, Gamma=0.04, bath=xnrg.Superconductor(0.2))
    omega = np.linspace(-1, 1, 10_000)
    assert peak(lambda: xnrg.green(model, T=0.1, N=6, keep=100, omega=omega)) < len(omega) * 4e3


def test_too_many_directions_are_refused():
    omega = np.linspace(-1, 1, 10**6)
    with pytest.raises(ValueError, match="mesh has 1000000 points, and the limit"):
        xnrg.self_energy_kernel(MODEL, omega, T=1.0, N=2, matsubara=1)
    model = xnrg.anderson(0, 0, bath=xnrg.Hybridization(omega[::40], 0.05 + 0 * omega[::40]))
    with pytest.raises(ValueError, match="table in wrt has 25000 points"):
        xnrg.thermal(model, T=1.0, N=2, wrt="table")
