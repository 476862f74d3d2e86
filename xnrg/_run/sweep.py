"""Run every point of a grid, in chunks: here on threads, or through an executor."""

import hashlib
import json
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Executor, as_completed
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Backend, choose_backend, free_memory
from .._arrays.threads import Job
from .._checks import NumericalWarning, warn
from .._derivatives.finite import SCAN, Stencil
from .._engine.step import Batch
from .._models.model import Model
from .._models.storage import model_data
from .executors import worker_memory
from .options import Options
from .prepare import Setup
from .sizing import chunk_size, concurrent_chunks, refuse_oversize, size_of
from .store import Store, mark_of
from .work import Arrays, Outcome, Work


def connect(backend: Any, device: Any, workers: int, table: Any, is_complex: bool) -> Backend:
    chosen = choose_backend(backend, device, workers)
    return replace(chosen, complex=is_complex, table=chosen.table if table is None else table)


def connector(setup: Setup) -> Callable[[], Backend]:
    options = setup.options
    return partial(
        connect,
        options.backend,
        options.device,
        options.workers,
        options.eigensolver,
        setup.complex,
    )


def progress_bar(options: Any, leave: bool = True, **settings: Any) -> Any:
    """By default it shows in a terminal or a notebook, once the work has taken two seconds."""
    from tqdm.auto import tqdm

    if options in (True, False):
        return tqdm(disable=not options, leave=leave, **settings)
    seen = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(disable=not seen, delay=2, leave=False, **settings)


def _stencil(setup: Setup) -> Stencil | None:
    options, sources, values = setup.options, setup.request.sources, setup.couplings.local
    if options.method != "finite_difference" or not sources.active:
        return None
    if options.step is not None:
        steps = np.broadcast_to(
            options.step[:, None], (len(values), len(options.step), sources.active)
        )
        return Stencil(steps, options.stencil == "central", options.order)
    sizes = []
    for a in range(sources.active):
        direction = sources.directions[(a,)]
        if direction.local.any():
            column = np.argmax(direction.local.any(axis=0))
            size = np.abs(values[:, column] / direction.local[:, column])
            floor = 1e-2 * np.abs(values).max(axis=1) * ((a, a) not in sources.directions)
            sizes.append(np.where((size := np.maximum(size, floor)) > 0, size, setup.chains.D))
        else:
            site = np.argmax(
                (direction.hopping if direction.hopping.any() else direction.onsite).any(
                    axis=(0, 2)
                )
            )
            sizes.append(np.full(len(values), setup.chains.scale[:, site].min()))
    return Stencil(
        SCAN[:, None] * np.stack(sizes, axis=1)[:, None, :],
        options.stencil == "central",
        options.order,
    )


def describe(
    setup: Setup, entry: str, own: dict[str, Any], derived: Sequence[str] = ()
) -> dict[str, Any]:
    """All that fixes a result, as plain data. `derived` names defaults that follow from it."""
    return {
        "call": entry,
        "model": model_data(setup.model),
        "options": setup.options.data(entry) | own,
        "derived": [*setup.options.derived(), *derived],
    }


class Results:
    """Arrays [row, ...] over the grid and z, filled as chunks finish. Failed rows are NaN."""

    def __init__(self, size: int) -> None:
        self.arrays: Arrays = {}
        self.done = np.zeros(size, bool)
        self.failures: dict[int, str] = {}
        self.backends: set[str] = set()

    def add(self, outcome: Outcome) -> None:
        for name, values in outcome.arrays.items():
            if name not in self.arrays:
                blank = np.nan if values.dtype.kind in "fc" else 0
                self.arrays[name] = np.full(
                    (len(self.done), *values.shape[1:]), blank, values.dtype
                )
            self.arrays[name][outcome.rows] = values
        self.done[outcome.rows] = True
        self.failures |= outcome.failures
        self.backends.add(outcome.backend)

    def report(self) -> None:
        if not self.failures:
            return
        row, reason = min(self.failures.items())
        if not self.done.any():
            raise (MemoryError if "MemoryError" in reason else np.linalg.LinAlgError)(
                f"the run failed: {reason}"
            )
        warn(
            f"{len(self.failures)} of {len(self.done)} points failed; they are NaN, and marked in "
            f"`failed`. The first, number {row}: {reason}",
            NumericalWarning,
        )


class OutOfTime(Exception):
    """The `time_limit` has passed."""


def _check_time(options: Options) -> None:
    if options.deadline is not None and time.monotonic() > options.deadline:
        raise OutOfTime


class _Stopped(BaseException):
    """Another thread was interrupted."""


def _here(
    works: list[Callable[[], Work]], threads: int, options: Options, finish: Any, bar: Any
) -> None:
    stop, lock = threading.Event(), threading.Lock()

    def task(make: Callable[[], Work]) -> None:
        work = make()
        left = len(work.rows) * work.batch.scale.shape[1]

        def tick() -> None:
            nonlocal left
            if stop.is_set():
                raise _Stopped
            _check_time(options)
            with lock:
                bar.update(done := min(left, len(work.rows)))
            left -= done

        backend = replace(work.batch.backend, workers=1) if threads > 1 else work.batch.backend
        try:
            outcomes = replace(work, batch=replace(work.batch, tick=tick, backend=backend)).run()
            with lock:
                finish(outcomes)
        except _Stopped:
            return
        except BaseException:
            stop.set()
            raise

    Job(task, works, threads).finish()


def _elsewhere(works: list[Callable[[], Work]], options: Options, finish: Any, bar: Any) -> None:
    executor = options.executor
    if not isinstance(executor, Executor):
        executor = executor.get_executor(pure=False)
    futures, first_error = {}, None
    try:
        for make in works:
            work = make()
            futures[executor.submit(work.run)] = len(work.rows) * work.batch.scale.shape[1]
        # One lost chunk must not cost those that other workers are about to finish.
        for future in as_completed(list(futures)):
            count = futures.pop(future)
            lost = CancelledError("the executor cancelled a chunk, as it does on a restart")
            if (failure := lost if future.cancelled() else future.exception()) is None:
                finish(future.result())
                bar.update(count)
            first_error = first_error or failure
            if futures:
                _check_time(options)
        if first_error is not None:
            raise first_error
    except BaseException as error:
        if options.store is not None:
            error.add_note(f"Finished chunks are in {options.store}: the same call resumes.")
        raise
    finally:
        for future in futures:
            future.cancel()


def _key(setup: Setup, z: float) -> str:
    """What tells one run of a search from another."""
    options = setup.options
    return repr((z, options.Lambda, setup.cut, options.interleave, setup.problem.fock.size))


def claim_for_search(model: Model, options: Options, entry: str) -> None:
    """The store of a search holds one of its own for each run."""
    settings = {"call": f"{entry} with accuracy", "model": model_data(model), "derived": []}
    Store(options.store, settings | {"options": options.data(entry)}, 1, False)


def _store(setup: Setup, settings: dict[str, Any], chunk: int, corrected: bool) -> Store:
    chains, folder, chain = setup.chains, setup.options.store, None
    if '"kind": "Band"' in json.dumps(settings["model"]["sites"]):
        # A bath that is a function is known by its chain alone.
        numbers = np.concatenate([chains.hopping, chains.onsite], axis=1)
        digits = np.array([f"{x:.10e}" for x in numbers.flat])
        chain = hashlib.sha256(digits.astype("S").tobytes()).hexdigest()[:16]
    if setup.options.further:
        folder = folder / f"run-{mark_of(settings)}"
    corrected |= chains.folded or not chains.present.all()
    return Store(folder, settings | {"the bath's chain": chain}, chunk, corrected)


def sweep(
    setup: Setup,
    measure: Callable[..., Arrays],
    settings: dict[str, Any],
    *,
    numbers: float,
    complete: bool = False,
    matrices: float = 0.0,
    corrected: bool = False,
) -> Results:
    """Apply `measure` to every point, for every z. Each gives about so many `numbers`.

    `corrected` says that the first release had other numbers for this call.
    """
    options, chains = setup.options, setup.chains
    meshes = len(chains.scale)
    results, stencil = Results(setup.grid.size * meshes), _stencil(setup)
    # A login node need not have the GPU that its workers have.
    deferred = options.executor is not None and options.backend in ("cupy", "auto")
    backend = choose_backend("numpy", None, 1) if deferred else connector(setup)()
    size = size_of(setup, stencil.size if stencil else 1, complete, matrices)
    remote = hasattr(options.executor, "get_executor")
    room = worker_memory(options.executor) if remote else free_memory(backend)
    refuse_oversize(setup, size, room, 8.0 * numbers * len(results.done))
    chunk, store = chunk_size(setup, size, backend, len(results.done)), None
    keys = [_key(setup, z) for z in np.atleast_1d(options.z).tolist()]
    for mesh, key in enumerate(keys):
        if options.known is not None and key in options.known:
            known = options.known[key]
            results.add(replace(known, rows=known.rows * meshes + mesh))
    if options.store is not None:
        store = _store(setup, settings, chunk, corrected)
        chunk = store.chunk
        for outcome in store.finished():
            results.add(outcome)

    def finish(outcomes: list[Outcome]) -> None:
        for outcome in outcomes:
            results.add(outcome)
            if store is not None and len(outcome.rows):
                store.add(outcome)

    batch = Batch(setup.problem, backend, setup.couplings, chains.scale, setup.cut)
    whole = Work(
        measure,
        batch,
        setup.problems,
        setup.request,
        np.empty(0),
        stencil,
        connector(setup) if deferred else None,
    )
    todo = np.flatnonzero(~results.done)
    pieces = [
        rows for rows in np.split(todo, np.flatnonzero(np.diff(todo // chunk)) + 1) if len(rows)
    ]
    works: list[Any] = [partial(whole.pick, rows // meshes, rows % meshes, rows) for rows in pieces]
    steps = chains.N + 1
    total, start = len(results.done) * steps, int(results.done.sum()) * steps
    with progress_bar(
        options.progress,
        leave=not options.further,
        total=total,
        initial=start,
        unit="step",
        desc=settings["call"],
    ) as bar:
        if options.executor is not None:
            _elsewhere(works, options, finish, bar)
        elif works:
            threads = concurrent_chunks(size, chunk, len(works), backend)
            # Only this thread may be allowed to set BLAS, so it holds it for the others.
            with backend.active(1) if threads > 1 else nullcontext():
                _here(works, threads, options, finish, bar)
    results.report()
    for mesh, key in enumerate(keys if options.known is not None else ()):
        points = np.flatnonzero(results.done[mesh::meshes])
        arrays = {name: x[mesh::meshes][points] for name, x in results.arrays.items()}
        options.known[key] = Outcome(points, arrays, min(results.backends))  # type: ignore[index]
    return results
