"""Executors and stores: whatever stops a sweep, the final result equals an unbroken run."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import same

import xnrg
from xnrg._run import work

MODEL = xnrg.anderson(np.linspace(-0.29, 0.0, 40), 0.3, 0.1)
OPTIONS = {"N": 12, "keep": 64, "wrt": "U", "chunk": 1}
SCRIPT = "from test_sweeps import *; xnrg.solve(MODEL, store=sys.argv[1], **OPTIONS)"
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


@pytest.fixture(scope="module")
def unbroken():
    return xnrg.solve(MODEL, **OPTIONS)


@pytest.fixture
def computed(monkeypatch):
    """The points that were run in this process."""
    rows, original = [], work.Work.run
    monkeypatch.setattr(work.Work, "run", lambda self: rows.extend(self.rows) or original(self))
    return rows


def chunks(store):
    return sorted(store.glob("chunk-*.npz"))


def wait_for_chunks(store, count):
    deadline = time.monotonic() + 120
    while len(chunks(store)) < count:
        assert time.monotonic() < deadline
        time.sleep(0.005)


def processes():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


def cluster():
    distributed = pytest.importorskip("distributed", reason="Dask is not installed")
    return distributed.Client(
        n_workers=2, threads_per_worker=1, processes=True, host="127.0.0.1", dashboard_address=None
    )


@pytest.mark.parametrize("make", [ThreadPoolExecutor, processes, cluster])
def test_executors(make):
    model = xnrg.anderson([-0.2, -0.1, 0.0], 0.3, 0.1, bath=xnrg.Band(lambda w: 1 + w / 2))
    with make() as executor:
        for entry, own in (
            (xnrg.solve, {}),
            (xnrg.thermal, {"T": 0.1}),
            (xnrg.green, {"T": 0.1, "omega": 0.1}),
        ):
            options = {"N": 5, "keep": 30, "z": [0.5, 1], "wrt": "U", **own}
            same(entry(model, executor=executor, **options), entry(model, **options))
        run = xnrg.solve(model, N=1, executor=executor, backend="auto")
        assert run.backend == xnrg.solve(model, N=1, backend="auto").backend


@posix
@pytest.mark.parametrize("stop", ["SIGKILL", "SIGINT"])
def test_resume_after_a_signal(tmp_path, unbroken, computed, stop):
    # A shell starts background jobs with SIGINT ignored, and children inherit that.
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); " + SCRIPT
    with subprocess.Popen(
        [sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parent, stderr=subprocess.PIPE
    ) as child:
        wait_for_chunks(tmp_path, 3)
        child.send_signal(getattr(signal, stop))
        child.communicate()
    done = len(chunks(tmp_path))
    assert child.returncode and 3 <= done < 40
    assert xnrg.solve(MODEL, store=tmp_path, **OPTIONS).identical(unbroken)
    assert len(computed) == 40 - done


def kill_one(store, pids):
    wait_for_chunks(store, 2)
    os.kill(pids()[0], signal.SIGKILL)


@posix
def test_resume_after_a_killed_worker(tmp_path, unbroken):
    with processes() as pool, ThreadPoolExecutor() as side:
        side.submit(kill_one, tmp_path, lambda: list(pool._processes))
        with pytest.raises(BrokenExecutor):
            xnrg.solve(MODEL, store=tmp_path, executor=pool, **OPTIONS)
    assert 2 <= len(chunks(tmp_path)) < 40
    assert xnrg.solve(MODEL, store=tmp_path, **OPTIONS).identical(unbroken)


@posix
def test_dask_outlives_a_killed_worker(tmp_path, unbroken):
    with cluster() as client, ThreadPoolExecutor() as side:
        pids = list(client.run(os.getpid).values())
        killer = side.submit(kill_one, tmp_path, lambda: pids)
        assert xnrg.solve(MODEL, store=tmp_path, executor=client, **OPTIONS).identical(unbroken)
        killer.result()


def test_damaged_chunks_are_computed_again(tmp_path, unbroken, computed):
    xnrg.solve(MODEL, store=tmp_path, **OPTIONS)
    cut, empty, flipped = chunks(tmp_path)[5:8]
    cut.write_bytes(cut.read_bytes()[:2000])
    empty.write_bytes(b"")
    content = bytearray(flipped.read_bytes())
    content[content.index(unbroken.entropy[7].values.tobytes())] ^= 1
    flipped.write_bytes(content)
    computed.clear()
    with pytest.warns(xnrg.NumericalWarning, match="damaged"):
        assert xnrg.solve(MODEL, store=tmp_path, **OPTIONS | {"chunk": 7, "workers": 1}).identical(
            unbroken
        )
    assert computed == [5, 6, 7]


@posix
def test_a_full_disk(tmp_path, unbroken):
    """A limit on the size of files makes real writes fail half-way."""
    import resource

    limits, kept = resource.getrlimit(resource.RLIMIT_FSIZE), tmp_path / "kept.nc"
    xnrg.save(unbroken, kept)
    try:
        resource.setrlimit(resource.RLIMIT_FSIZE, (8000, limits[1]))
        with pytest.warns(xnrg.NumericalWarning, match="cannot be written"):
            run = xnrg.solve(MODEL, store=tmp_path / "store", **OPTIONS)
        with pytest.raises(OSError, match="too large"):
            xnrg.save(run, kept)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert run.identical(unbroken) and xnrg.load(kept).identical(unbroken)
    assert sorted(path.name for path in tmp_path.rglob("*")) == [
        "kept.nc",
        "settings.json",
        "store",
    ]
    assert xnrg.solve(MODEL, store=tmp_path / "store", **OPTIONS).identical(unbroken)


def test_a_store_with_other_settings_is_refused(tmp_path, computed):
    def model(slope=0.1, U=0.3):
        return xnrg.anderson([-0.1, 0.0], U, 0.1, bath=xnrg.Band(lambda w: 1 + slope * w))

    first = xnrg.green(model(), T=0.5, N=2, store=tmp_path)
    computed.clear()
    assert xnrg.green(model(), T=0.5, N=2, store=tmp_path).identical(first)
    for other, options, message in (
        (model(), {"keep": 90}, "keep was 500 and is now 90"),
        (model(), {"T": 0.6}, "T was 0.5 and is now 0.6"),
        (model(U=0.4), {}, "U value was 0.3 and is now 0.4"),
        (model(slope=0.2), {}, "bath's chain"),
    ):
        with pytest.raises(ValueError, match=message):
            xnrg.green(other, **{"T": 0.5, "N": 2, "store": tmp_path} | options)
    assert not computed
    (tmp_path / "settings.json").unlink()
    with pytest.raises(ValueError, match="other files"):
        xnrg.solve(model(), N=2, store=tmp_path)


@pytest.mark.parametrize("entry", ["solve", "thermal", "green"])
def test_a_failed_point_does_not_cost_the_others(tmp_path, monkeypatch, entry):
    entry, options = (
        getattr(xnrg, entry),
        {"N": 3, "wrt": "U"} | ({} if entry == "solve" else {"T": 0.5}),
    )
    model, eigh = xnrg.anderson(-0.1, [0.2, 0.3, 1e4, 0.4, 0.5], 0.1), np.linalg.eigh
    want = entry(model, **options)

    def fragile(matrix):
        if np.abs(matrix).max() > 1e3:
            raise np.linalg.LinAlgError("Eigenvalues did not converge")
        return eigh(matrix)

    with (
        monkeypatch.context() as patch,
        pytest.warns(xnrg.NumericalWarning, match="1 of 5 points.*converge"),
    ):
        patch.setattr(sys.modules["array_api_compat.numpy"].linalg, "eigh", fragile)
        run = entry(model, store=tmp_path, **options)
    assert run.failed.values.tolist() == [False, False, True, False, False]
    assert run["A" if "A" in run else "free_energy"].sel(U=1e4).isnull().all()
    same(run.drop_sel(U=1e4), want.drop_sel(U=1e4))
    same(entry(model, store=tmp_path, **options), want)


def test_progress(capsys):
    xnrg.solve(xnrg.kondo([0.1, 0.2]), N=3)
    assert not capsys.readouterr().err
    xnrg.solve(xnrg.kondo([0.1, 0.2]), N=3, progress=True)
    assert "8/8" in capsys.readouterr().err
