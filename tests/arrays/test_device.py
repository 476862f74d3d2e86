"""What can be shown of the device path without a GPU."""

import ast
import inspect
import runpy
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import array_api_strict
import numpy as np
import pytest
from conftest import has_gpu
from helpers import ROOT, same
from threadpoolctl import threadpool_info, threadpool_limits

import xnrg
from xnrg import selftest
from xnrg._arrays import Backend, choose, choose_backend, cusolver, grouping, usable_cores
from xnrg._arrays.backend import Routes
from xnrg._arrays.threads import hold_blas
from xnrg._engine import step
from xnrg._observables.tape import Tape
from xnrg._options.parsed import parse
from xnrg._setup.builder import SetupBuilder
from xnrg._sweep import connect, sizing, sweep
from xnrg._sweep.chunk import Chunk


class Watched:
    """A real namespace whose calls are counted, and may be tampered with."""

    __name__ = "watched"

    def __init__(self, target=array_api_strict, calls=None, **changes):
        self.target, self.changes = target, changes
        self.calls = Counter() if calls is None else calls

    def __getattr__(self, name):
        value = getattr(self.target, name)
        if name == "linalg":
            return Watched(value, self.calls, **self.changes)
        if not inspect.isfunction(value):
            return value

        def counted(*args, **kwargs):
            self.calls[name] += 1
            if name == "asarray" and getattr(args[0], "device", None) == DEVICE != kwargs.get(
                "device"
            ):
                self.calls["to host"] += 1
            return self.changes.get(name, value)(*args, **kwargs)

        return counted


# Arrays on this device refuse to become NumPy arrays, so no transfer can go uncounted.
DEVICE = array_api_strict.Device("device1")
OPTIONS = {"N": 8, "keep": 64, "wrt": ["eps", "B"], "order": 2, "observe": "n", "device": DEVICE}


def count(points, monkeypatch=None, **options):
    xp = Watched()
    for name in ("__matmul__", "__mul__", "__getitem__", "__setitem__") if monkeypatch else ():
        kind = type(array_api_strict.zeros(1))
        original = getattr(kind, name)

        def counted(*args, name=name, original=original):
            xp.calls[name] += 1
            return original(*args)

        monkeypatch.setattr(kind, name, counted)
    xnrg.solve(
        xnrg.anderson(np.resize([-0.1, 0.3], points), 0.3, 0.1), backend=xp, **OPTIONS | options
    )
    if monkeypatch:
        monkeypatch.undo()
    return xp.calls


@pytest.mark.parametrize("method", ["dnrg", "forward_ad"])
@pytest.mark.slow
def test_two_transfers_a_step(method):
    assert count(4, method=method)["to host"] == 2 * 9
    assert count(4, wrt=(), observe=())["to host"] == 9


@pytest.mark.slow
def test_array_calls_do_not_grow_with_the_batch(monkeypatch):
    """But for the further stacks into which a large product is split, to spare padding."""
    few, many = count(2, monkeypatch), count(40, monkeypatch)
    assert many.total() < 1.05 * few.total() and few["__matmul__"] > 100
    monkeypatch.setattr("xnrg._kernels.arrays._SPLITS", 0)
    with pytest.MonkeyPatch.context() as patch:
        assert count(2, patch) == count(40, patch)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dnrg", "forward_ad"])
def test_products_do_not_grow_with_the_derivatives(monkeypatch, method):
    one, three = (
        count(2, monkeypatch, wrt=wrt, method=method) for wrt in ("eps", ["eps", "U", "V"])
    )
    assert three["__matmul__"] == one["__matmul__"] and three.total() < 1.1 * one.total()


@pytest.mark.slow
def test_like_sizes_share_an_eigensolve():
    assert count(4, eigensolver={})["eigh"] > 9 * 8
    assert count(4)["eigh"] <= 9 * 3
    assert count(4, eigensolver={8: "stacked", 64: "stacked"})["eigh"] <= 9 * 2


@pytest.mark.parametrize("fault", ["values", "vectors", "nan"])
def test_a_failed_eigensolve_is_an_error(fault):
    def eigh(matrix):
        values, vectors = array_api_strict.linalg.eigh(matrix)
        factor = {"values": (1 + 1e-6, 1.0), "vectors": (1.0, 1 + 1e-6), "nan": (1.0, np.nan)}[
            fault
        ]
        return values * factor[0], vectors * factor[1]

    with pytest.raises(np.linalg.LinAlgError, match="eigensolver"), pytest.warns(match="slower"):
        xnrg.solve(xnrg.kondo(0.2), N=2, backend=Watched(eigh=eigh))


@pytest.mark.parametrize("fault", ["wrong", "missing"])
def test_a_route_that_fails_at_first_gives_way_to_a_plainer_one(fault):
    def eigh(matrix):
        if matrix.ndim == 3 and fault == "missing":
            raise ImportError("undefined symbol")
        values, vectors = array_api_strict.linalg.eigh(matrix)
        return values * (1.001 if matrix.ndim == 3 else 1.0), vectors

    model, options = xnrg.kondo([0.2, 0.3]), {"N": 3, "keep": 20}
    with pytest.warns(xnrg.NumericalWarning, match='"stacked".*slower "single"') as caught:
        run = xnrg.solve(model, backend=Watched(eigh=eigh), **options)
    assert sum(w.category is xnrg.NumericalWarning for w in caught) == 1
    same(run, xnrg.solve(model, **options))


def test_a_later_bad_residual_is_solved_by_the_next_route():
    large = []

    def eigh(matrix):
        values, vectors = array_api_strict.linalg.eigh(matrix)
        large.append(matrix.ndim == 3 and matrix.shape[-1] > 32)
        return values * (1.001 if large[-1] and sum(large) == 3 else 1.0), vectors

    model, options = xnrg.kondo([0.2, 0.3]), {"N": 8, "keep": 300}
    with pytest.warns(xnrg.NumericalWarning, match='this step takes the slower "single"'):
        run = xnrg.solve(model, backend=Watched(eigh=eigh), **options)
    assert sum(large) > 3  # the first route went on
    same(run, xnrg.solve(model, **options))


@pytest.mark.parametrize("when", ["predicted", "found"])
def test_auto_gives_way_where_the_card_is_too_small(monkeypatch, when):
    def eigh(_):
        raise MemoryError

    card = replace(choose_backend(Watched(eigh=eigh), DEVICE, 1), optional=True)
    monkeypatch.setattr(connect, "choose_backend", lambda *_: card)
    monkeypatch.setattr(sweep, "free_memory", lambda _: 1e3 if when == "predicted" else 1e12)
    assert xnrg.solve(xnrg.kondo([0.2, 0.3]), N=2, backend="auto").backend == "numpy"


def test_auto_weighs_a_gpu_against_all_workers_of_an_executor(monkeypatch):
    cores = []
    monkeypatch.setattr(connect, "gpu_pays", lambda _, workers: cores.append(workers))
    with ThreadPoolExecutor(3) as executor:
        xnrg.solve(xnrg.kondo(0.2), N=1, backend="auto", executor=executor)
    assert cores == [3]


def test_threads_get_the_device_of_the_caller(monkeypatch):
    asked, caller = [], threading.get_ident()
    monkeypatch.setattr(connect, "current_gpu", lambda: int(threading.get_ident() == caller))
    monkeypatch.setattr(
        connect, "choose_backend", lambda *x: asked.append(x[3]) or choose_backend("numpy", None, 1)
    )
    with ThreadPoolExecutor(1) as executor:
        xnrg.solve(xnrg.kondo(0.2), N=1, backend="cupy", executor=executor)
    assert asked == [1]


def test_the_tape_fills_the_host_before_the_disk(monkeypatch):
    backend = choose_backend(array_api_strict, DEVICE, 1)
    monkeypatch.setattr(Backend, "on_gpu", True)
    arrays = [backend.upload(np.full(100, float(i))) for i in range(3)]
    with Tape(backend, 1000) as tape:
        stored = tape.put(arrays)
        assert [type(x).__name__ for x in stored] == ["Array", "_OnHost", "_Spilled"]
        assert [backend.to_host(x)[0] for x in tape.get(stored)] == [0, 1, 2]


def test_chunks_leave_room_for_the_solvers_workspace(monkeypatch):
    setup = SetupBuilder(xnrg.kondo(0.2), parse("solve", {"keep": 64})).finish()
    sectors = len(list(xnrg.shells(xnrg.kondo(0.2), N=6, keep=64))[-1].sectors)
    monkeypatch.setattr(Backend, "on_gpu", True)
    monkeypatch.setattr(sizing, "free_memory", lambda _: 8e9)
    backend = Backend("numpy", np, routes=Routes(["XsyevBatched", "single"]))
    rows = sizing.chunk_size(setup, sizing.size_of(setup, 1, False, 0), backend, 8192, None)
    assert 1e9 < rows * sectors * 2**19 < 8e9


def test_cores_are_counted_within_a_quota(monkeypatch):
    monkeypatch.setattr("loky.backend.context._cpu_count_cgroup", lambda _: 1)
    assert usable_cores() == 1


def test_blas_is_held_in_an_executors_threads(monkeypatch):
    """OpenBLAS obeys only the thread that has set it first, which is here the caller."""
    seen, original = set(), step.diagonalize

    def diagonalize(*arguments):
        if threading.current_thread() is not threading.main_thread():
            seen.update(x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas")
        return original(*arguments)

    monkeypatch.setattr(step, "diagonalize", diagonalize)
    with threadpool_limits(2), ThreadPoolExecutor(1) as executor:
        xnrg.solve(xnrg.kondo(0.2), N=0, executor=executor)
    assert seen == {1}


@pytest.mark.parametrize("seed", range(20))
def test_few_eigensolves_with_little_padding(seed):
    random = np.random.default_rng(seed)
    count, largest = random.integers(1, 400), random.uniform(0, 8)
    sizes = dict(enumerate(np.exp(random.uniform(0, largest, count)).astype(int).tolist()))
    groups = grouping.by_work(sizes)
    assert len(groups) <= 10 and sorted(k for group in groups for k in group.keys) == list(sizes)
    padded = sum(len(keys) * max(sizes[key] for key in keys) ** 3 for keys, _ in groups)
    assert padded <= 2 * sum(size**3 for size in sizes.values())


def test_no_call_passes_the_solvers_limit(monkeypatch):
    counts = []

    def eigh(matrix):
        counts.append(matrix.shape[0])
        return array_api_strict.linalg.eigh(matrix)

    monkeypatch.setattr(grouping, "_MAX_MATRICES", 7)
    model, options = xnrg.kondo(np.linspace(0.1, 0.5, 5)), {"N": 2, "keep": 20}
    same(xnrg.solve(model, backend=Watched(eigh=eigh), **options), xnrg.solve(model, **options))
    assert max(counts) == 7


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        RuntimeError("CUSOLVER_STATUS_INVALID_VALUE"),
        RuntimeError("CUBLAS_STATUS_ALLOC_FAILED"),
    ],
    ids=repr,
)
def test_a_failure_of_the_device_halves_the_chunk(error):
    sizes = set()

    def eigh(matrix):
        sizes.add(matrix.shape[0])
        if matrix.shape[0] > 3:
            raise error
        return array_api_strict.linalg.eigh(matrix)

    model, options = xnrg.kondo(np.linspace(0.1, 0.5, 12)), {"N": 3, "keep": 20, "wrt": "J"}
    run = xnrg.solve(model, backend=Watched(eigh=eigh), eigensolver={}, **options)
    same(run, xnrg.solve(model, **options))
    assert sizes == {12, 6, 3}


def test_chunks_follow_free_device_memory(monkeypatch):
    sizes, original = [], Chunk.run
    monkeypatch.setattr(Chunk, "run", lambda self: sizes.append(len(self.rows)) or original(self))
    monkeypatch.setattr(Backend, "on_gpu", True)
    largest = []
    for free in (2e6, 8e6):
        sizes.clear()
        for module in (sizing, sweep):
            monkeypatch.setattr(module, "free_memory", lambda _, free=free: free)
        xnrg.solve(xnrg.kondo(np.linspace(0.1, 0.5, 200)), N=3, keep=40, workers=1)
        largest.append(max(sizes))
    assert 3 <= largest[1] / largest[0] <= 5


def test_blas_threads_are_left_as_found(monkeypatch):
    def threads():
        return [pool["num_threads"] for pool in threadpool_info()]

    with threadpool_limits(2):
        before = threads()
        xnrg.solve(xnrg.kondo([0.2, 0.3]), N=5)
        assert [threads() for _ in xnrg.shells(xnrg.kondo(0.2), N=1)] == [before] * 2
        monkeypatch.setattr("xnrg._observables.levels.Levels.values", lambda _: [][0])
        with pytest.raises(IndexError):
            xnrg.solve(xnrg.kondo(0.2), N=5)
        assert threads() == before


def test_blas_is_given_back_by_runs_on_any_thread():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    before, first_in, second_in, first_out = threads(), *(threading.Event() for _ in range(3))

    def first():
        with hold_blas(1):
            first_in.set()
            assert second_in.wait(60) and threads() == {1}
        first_out.set()

    def second():
        assert first_in.wait(60)
        with hold_blas(1):
            second_in.set()
            assert first_out.wait(60) and threads() == {1}

    with ThreadPoolExecutor(2) as pool:
        for future in [pool.submit(first), pool.submit(second)]:
            future.result()
        assert threads() == before
        with threadpool_limits(1):  # while those threads live
            assert threads() == {1}
    with threadpool_limits(2):
        xnrg.solve(xnrg.kondo(np.linspace(0.1, 0.5, 8)), N=2, chunk=1, workers=2)
        assert threads() == {2}


def test_the_probe_names_missing_libraries():
    def eigh(_):
        raise ImportError("libcusolver.so.11: cannot open shared object file")

    assert choose.probe(choose_backend(Watched(), DEVICE, 1)).device == DEVICE
    with pytest.raises(ValueError, match=r"libcusolver.*cuda12"):
        choose.probe(choose_backend(Watched(eigh=eigh), DEVICE, 1))


@pytest.mark.parametrize("device", [0, "0", "cuda:0"])
def test_a_gpu_index_never_means_the_cpu(device):
    if pytest.importorskip("torch", reason="PyTorch is not installed").cuda.is_available():
        assert choose_backend("torch", device, 1).on_gpu
    else:
        with pytest.raises(ValueError, match="device="):
            xnrg.solve(xnrg.kondo(0.2), N=1, backend="torch", device=device)


def test_without_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(ValueError, match=r"not installed.*cuda12"):
        xnrg.solve(xnrg.kondo(0.2), backend="cupy")
    assert xnrg.solve(xnrg.kondo(0.2), N=1, backend="auto").backend == "numpy"


@pytest.fixture
def cupy():
    return pytest.importorskip("cupy", reason="CuPy is not installed")


def test_without_a_gpu(cupy):
    if has_gpu():
        pytest.skip("there is a GPU")
    with pytest.raises(ValueError, match=r"no usable GPU.*driver"):
        xnrg.solve(xnrg.kondo(0.2), backend="cupy")
    assert xnrg.solve(xnrg.kondo(0.2), N=1, backend="auto").backend == "numpy"


@pytest.mark.parametrize("kind", "fdFD")
def test_the_batched_solver_is_called_as_its_binding_declares(cupy, kind):
    """Without CUDA the real binding takes the arguments, and only then misses its library."""
    if (library := cusolver.bindings()) is None or has_gpu():
        pytest.skip("it needs nvmath-python and no GPU")
    matrices, values = np.zeros((3, 5, 5), kind), np.zeros((3, 5), kind.lower())
    problem = cusolver.problem(matrices, values, lambda array: array.ctypes.data)
    assert problem["data_type_a"].name == f"CUDA_{'RC'[kind.isupper()]}_{8 * values.itemsize}F"
    assert problem["data_type_w"].name == f"CUDA_R_{8 * values.itemsize}F"
    call = next(
        node
        for node in ast.walk(ast.parse(inspect.getsource(cusolver)))
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "library.xsyev_batched"
    )
    workspace = {keyword.arg: 0 for keyword in call.keywords if keyword.arg}
    for function, more in (
        (library.xsyev_batched_buffer_size, {}),
        (library.xsyev_batched, workspace),
    ):
        with pytest.raises(Exception, match=r"(?i)cuda|cusolver") as raised:
            function(handle=0, params=0, **problem, **more)
        assert raised.type is not TypeError
    assert all(callable(getattr(library, x)) for x in ("create", "create_params", "set_stream"))
    assert callable(cupy.cuda.get_current_stream) and cupy.cuda.runtime.is_hip is False


def test_auto_looks_for_a_gpu_only_where_one_would_win(monkeypatch):
    class Asked(Exception):
        pass

    def choose(name, *_):
        raise Asked(name)

    monkeypatch.setattr(connect, "choose_backend", choose)
    lone, grid = xnrg.kondo(0.2), xnrg.kondo(np.linspace(0.1, 0.5, 256))
    for model, options, name in (
        (lone, {}, "numpy"),
        (lone, {"device": 0}, "auto"),
        (grid, {"keep": 1000}, "auto"),
        (lone, {"keep": 12000, "symmetry": "charge+sz"}, "auto"),
    ):
        with pytest.raises(Asked, match=name):
            xnrg.solve(model, backend="auto", workers=2, **options)


def namespace_uses():
    """Every `xp.name` in the source, with the keywords of its calls."""
    uses = {}
    for path in Path(xnrg.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            target = node.func if isinstance(node, ast.Call) else node
            parts = ast.unparse(target).split(".") if isinstance(target, ast.Attribute) else []
            if "xp" in parts[:-1] and all(map(str.isidentifier, parts)):
                keywords = uses.setdefault(tuple(parts[parts.index("xp") + 1 :]), set())
                keywords |= {keyword.arg for keyword in getattr(node, "keywords", ())}
    return uses


def test_cupy_has_every_function_and_keyword(cupy):
    import array_api_compat.cupy as xp

    uses = namespace_uses()
    assert {("linalg", "eigh"), ("concat",), ("add", "at")} <= uses.keys()
    for path, keywords in uses.items():
        found = xp
        for name in path:
            found = getattr(found, name)
        if keywords:
            assert keywords <= inspect.signature(found).parameters.keys(), path
    for name in ("mT", "get", "shape", "dtype", "__matmul__", "__iand__", "__setitem__"):
        assert hasattr(cupy.ndarray, name)
    for name in ("getDeviceCount", "getDevice", "getDeviceProperties", "memGetInfo"):
        assert hasattr(cupy.cuda.runtime, name)
    pool = cupy.get_default_memory_pool()
    assert callable(pool.free_bytes) and callable(pool.free_all_blocks)
    assert hasattr(cupy.cuda.Device, "__enter__")
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)


@pytest.mark.slow
def test_selftest(capsys, monkeypatch):
    assert selftest.main(["--quick", "--backend", "numpy"]) == 0
    report = capsys.readouterr().out
    assert "eigensolver={8:" in report and "| single |" in report and "predicted" in report
    run = xnrg.solve(xnrg.kondo(0.2), N=1)
    wrong = selftest.Case(lambda model, **o: run + 1e-6 * ("backend" in o), xnrg.kondo(0.2), {})
    monkeypatch.setattr(selftest, "_cases", lambda _: {"case": wrong})
    assert selftest.main(["--quick"]) == 1


@pytest.mark.parametrize(
    ("report", "wheel"),
    [
        ("", None),
        ("580.65.06, 8.9\n", "13x"),
        ("550.54.14, 8.9\n", "12x"),
        ("580.65.06, 8.9\n580.65.06, 7.0\n", "12x"),
    ],
)
def test_the_benchmark_suite_installs_the_cupy_that_fits(report, wheel):
    script = runpy.run_path(ROOT / "asv_suite" / "install.py")
    assert script["cupy_for"](report) == ([f"cupy-cuda{wheel}[ctk]>=14"] if wheel else [])
