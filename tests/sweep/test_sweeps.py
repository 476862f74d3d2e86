"""Executors and stores: whatever stops a sweep, the final result equals an unbroken run."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from functools import partial

import numpy as np
import pytest
from helpers import DATA, numbers, same

import xnrg
from xnrg._arrays import choose_backend, memory, tape_memory
from xnrg._sweep.chunk import Chunk

MODEL = xnrg.anderson(np.linspace(-0.29, 0.0, 40), 0.3, 0.1)
OPTIONS = {"N": 12, "keep": 64, "wrt": "U", "chunk": 1}
SCRIPT = "from sweep.test_sweeps import *; xnrg.solve(MODEL, store=sys.argv[1], **OPTIONS)"
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


@pytest.fixture(scope="module")
def unbroken():
    return xnrg.solve(MODEL, **OPTIONS)


@pytest.fixture
def computed(monkeypatch):
    """The points that were run in this process."""
    rows, original = [], Chunk.run
    monkeypatch.setattr(Chunk, "run", lambda self: rows.extend(self.rows) or original(self))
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


def cluster(**more):
    distributed = pytest.importorskip("distributed", reason="Dask is not installed")
    return distributed.Client(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        **more,
    )


@pytest.mark.parametrize(
    "make",
    [ThreadPoolExecutor, *(pytest.param(x, marks=pytest.mark.slow) for x in (processes, cluster))],
)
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
@pytest.mark.slow
def test_resume_after_a_signal(tmp_path, unbroken, computed, stop):
    # A shell starts background jobs with SIGINT ignored, and children inherit that.
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); " + SCRIPT
    with subprocess.Popen(
        [sys.executable, "-c", script, tmp_path], cwd=DATA.parent, stderr=subprocess.PIPE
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
@pytest.mark.slow
def test_resume_after_a_killed_worker(tmp_path, unbroken):
    with processes() as pool, ThreadPoolExecutor() as side:
        side.submit(kill_one, tmp_path, lambda: list(pool._processes))
        with pytest.raises(BrokenExecutor):
            xnrg.solve(MODEL, store=tmp_path, executor=pool, **OPTIONS)
    assert 2 <= len(chunks(tmp_path)) < 40
    assert xnrg.solve(MODEL, store=tmp_path, **OPTIONS).identical(unbroken)


@posix
@pytest.mark.slow
def test_dask_outlives_a_killed_worker(tmp_path, unbroken):
    with cluster() as client, ThreadPoolExecutor() as side:
        pids = list(client.run(os.getpid).values())
        killer = side.submit(kill_one, tmp_path, lambda: pids)
        assert xnrg.solve(MODEL, store=tmp_path, executor=client, **OPTIONS).identical(unbroken)
        killer.result()


@pytest.mark.slow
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
@pytest.mark.slow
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
        patch.setattr("xnrg._kernels.eigh_host._Task._twin", lambda *_: False)
        patch.setattr(np.linalg, "eigh", fragile)
        run = entry(model, store=tmp_path, **options)
    assert run.failed.values.tolist() == [False, False, True, False, False]
    assert run["A" if "A" in run else "free_energy"].sel(U=1e4).isnull().all()
    resumed = entry(model, store=tmp_path, **options)
    for got, whole in ((run.drop_sel(U=1e4), want.drop_sel(U=1e4)), (resumed, want)):
        same(got, numbers(whole))
        # The broadening's error holds an eighth power, and so eight times the rounding.
        same(got, whole, 8e-9)


def test_progress(capsys):
    xnrg.solve(xnrg.kondo([0.1, 0.2]), N=3)
    assert not capsys.readouterr().err
    xnrg.solve(xnrg.kondo([0.1, 0.2]), N=3, progress=True)
    assert "8/8" in capsys.readouterr().err


def test_a_store_refuses_another_order_of_its_labels(tmp_path):
    d, f = MODEL.sites.values()
    terms = {
        "eps": ([-0.3, 0], d.n),
        "U": ([0, 0.6], d.n_up * d.n_down),
        "V": (0.1, xnrg.hopping(d, f)),
    }
    first = {
        "terms": terms,
        "observe": {"n": d.n, "Sz": d.Sz},
        "correlators": {"chi_spin": None, "chi_charge": None},
        "along": {"flat": ([-1, 1], [1, 1]), "tilt": ([-1, 1], [0, 1])},
    }

    def run(terms, **options):
        return xnrg.green(xnrg.Model(terms), T=1.0, N=1, omega=0.1, store=tmp_path, **options)

    want = run(**first)
    for name, entries in first.items():
        with pytest.raises(ValueError, match=f"order of {name.replace('terms', 'the grid')}"):
            run(**first | {name: dict(reversed(entries.items()))})
    same(run(**first | {"terms": {"V": terms["V"], **terms}}), want)


def test_only_one_of_two_jobs_gets_a_new_store(tmp_path, monkeypatch):
    """The second job claims the folder while the first is writing its settings."""
    models, original = [xnrg.kondo([J, 0.3]) for J in (0.1, 0.2)], os.link

    def link(*paths):
        monkeypatch.undo()
        xnrg.solve(models[1], N=1, store=tmp_path)
        original(*paths)

    monkeypatch.setattr(os, "link", link)
    with pytest.raises(ValueError, match="other settings"):
        xnrg.solve(models[0], N=1, store=tmp_path)
    same(xnrg.solve(models[1], N=1, store=tmp_path), xnrg.solve(models[1], N=1))


def test_a_chunk_of_another_store_is_not_taken(tmp_path):
    for J in (0.1, 0.2):
        xnrg.solve(xnrg.kondo(J), N=1, store=tmp_path / str(J))
    shutil.copy(chunks(tmp_path / "0.1")[0], tmp_path / "0.2")
    with pytest.warns(xnrg.NumericalWarning, match="another call"):
        run = xnrg.solve(xnrg.kondo(0.2), N=1, store=tmp_path / "0.2")
    same(run, xnrg.solve(xnrg.kondo(0.2), N=1))


def calls_that_were_wrong():
    d, f, S = xnrg.Orbital("d"), xnrg.Channel("f"), xnrg.Spin("S")
    potential = xnrg.Model(U=(0.2, d.n_up * d.n_down), V=(0.2, xnrg.hopping(d, f)), K=(0.0, f.n))
    chain = xnrg.wilson_chain(xnrg.FlatBand(), Lambda=2, z=0.5, N=3)
    return {
        "potential": partial(xnrg.green, potential, T=1.0, N=1, omega=0.1),
        "field": partial(
            xnrg.solve,
            xnrg.Model(J=(0.1, xnrg.exchange(S, f)), B=(0.5, S.Sx)),
            N=4,
            keep=20,
            levels=1,
        ),
        "mesh": partial(xnrg.solve, xnrg.kondo(0.2, bath=chain), levels=1),
    }


@pytest.mark.parametrize("name", calls_that_were_wrong())
def test_wrong_numbers_in_a_released_store_are_replaced(tmp_path, name):
    call = calls_that_were_wrong()[name]
    store = shutil.copytree(DATA / "store-1-wrong" / name, tmp_path / name)
    with pytest.warns(xnrg.NumericalWarning, match="corrected"):
        same(call(store=store), call())
    with warnings.catch_warnings():
        warnings.simplefilter("error", xnrg.NumericalWarning)
        same(call(store=store), call())


def test_chunks_are_enough_for_the_workers(monkeypatch):
    sizes, original = [], Chunk.run
    monkeypatch.setattr(Chunk, "run", lambda self: sizes.append(len(self.rows)) or original(self))
    with ThreadPoolExecutor(40) as executor:
        xnrg.solve(xnrg.kondo(np.linspace(0.1, 0.5, 160)), N=0, executor=executor)
    assert len(sizes) >= 40


def tape_room():
    return tape_memory(choose_backend("numpy", None, 1))


@pytest.mark.slow
def test_a_dask_workers_memory_limit_holds():
    with cluster(memory_limit="600MB") as client:
        assert 0 < client.submit(tape_room).result() < 150e6
        with pytest.raises(ValueError, match=r"keep = 20000 .* there are 0.559 GiB"):
            xnrg.solve(MODEL, keep=20000, executor=client)


@pytest.mark.slow
def test_a_dask_restart_says_how_to_resume(tmp_path, unbroken):
    with cluster() as client, ThreadPoolExecutor() as side:
        restart = side.submit(lambda: wait_for_chunks(tmp_path, 2) or client.restart())
        with pytest.raises(CancelledError, match="the same call resumes"):
            xnrg.solve(MODEL, store=tmp_path, executor=client, **OPTIONS)
        restart.result()
        assert xnrg.solve(MODEL, store=tmp_path, executor=client, **OPTIONS).identical(unbroken)


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [
        ("0::/a/b/c", "", "memory.max"),
        ("4:cpu,memory:/a/b/c", "cpu,memory", "memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_an_enclosing_control_group(tmp_path, line, folder, name):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"1:pids:/x\n{line}\n")
    (group := tmp_path / "sys/fs/cgroup" / folder / "a/b/c").mkdir(parents=True)
    for place, limit in ((group, "max"), (group.parent, "5000"), (group.parents[1], "9000")):
        (place / name).write_text(limit + "\n")
    assert min(memory._cgroup_limits(tmp_path)) == 5000
