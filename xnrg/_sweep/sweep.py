"""Run every point of a grid, in chunks: here on threads, on processes, or through an executor."""

from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._arrays import Backend, choose_backend, free_memory, host_memory
from .._arrays.threads import hold_blas
from .._checks import warn
from .._deadline import OutOfTime, current_deadline
from .._derivatives.dnrg import Sources
from .._engine.step import Batch
from .._observables.readings import Differentiation
from .._options.parsed import Options
from .._progress import progress_bar
from .._setup.setup import Setup
from .._setup.steps import stencil_of
from .._types import Arrays, ProgressBar, Record
from .chunk import Chunk, Outcome
from .connect import check_rounding, connector
from .cost import Cost, cost_of
from .dispatch import Finish, elsewhere, here
from .executors import worker_memory
from .migrations import Release, with_cuts
from .processes import pool, processes_for
from .rows import Rows, recall, remember
from .settings import open_store
from .sizing import Size, chunk_size, concurrent_chunks, refuse_oversize, size_of


@dataclass
class _Placement:
    """Where the chunks run. `connect`, if given, finds the backend on each worker instead."""

    backend: Backend
    connect: Callable[[], Backend] | None
    processes: Executor | None
    size: Size
    rows_each: int


def _place(setup: Setup, cost: Cost, size: Size, numbers: float) -> _Placement:
    """It refuses what would not fit."""
    options, rows = setup.options, setup.grid.size * setup.options.z.size
    # A login node need not have the GPU that its workers have.
    deferred = options.executor is not None and options.backend in ("cupy", "auto")
    connect = connector(setup, cost)
    backend = choose_backend("numpy", None, 1) if deferred else connect()
    remote = hasattr(options.executor, "get_executor")
    room = worker_memory(options.executor) if remote else free_memory(backend)
    if backend.optional and size.working > room:  # "auto" chose a card that is too small
        backend, room = backend.on_host(options.workers), host_memory()
    refuse_oversize(setup, size, room, 8.0 * numbers * rows)
    processes = None
    if options.executor is None and backend.name == "numpy":
        processes = processes_for(options.workers, rows, cost.on_one_core(), size.working)
    rows_each = chunk_size(setup, size, backend, rows, processes)
    return _Placement(backend, connect if deferred else None, processes, size, rows_each)


def _chunks(whole: Chunk, rows: Rows, rows_each: int) -> list[Callable[[], Chunk]]:
    """The rows that have no outcome yet. A row is a point times a value of z."""
    meshes, left = len(whole.compiled_by_z), rows.left()
    pieces = np.split(left, np.flatnonzero(np.diff(left // rows_each)) + 1)
    return [partial(whole.pick, x // meshes, x % meshes, x) for x in pieces if len(x)]


def _run(
    whole: Chunk, rows: Rows, place: _Placement, options: Options, finish: Finish, bar: ProgressBar
) -> None:
    deadline = current_deadline()

    def check_time() -> None:
        deadline.check()
        if deadline.left < 0 and rows.done.reshape(-1, options.z.size).all(axis=1).any():
            raise OutOfTime("the time_limit ran out")

    def send(chunk: Chunk, executor: Executor) -> None:
        elsewhere(_chunks(chunk, rows, place.rows_each), executor, options, check_time, finish, bar)

    if options.executor is not None:
        # Its threads may live in this process, where only this one may be allowed to set BLAS.
        with hold_blas(1):
            send(whole, options.executor)
        return
    if place.processes is not None:
        alone = replace(
            whole, batch=replace(whole.batch, backend=replace(place.backend, workers=1))
        )
        try:
            send(alone, place.processes)
        except BaseException as error:
            pool.stop(place.processes)
            if not isinstance(error, BrokenExecutor):
                raise
            warn(
                "a worker process was lost, perhaps for lack of memory, so the run goes on with "
                "threads"
            )
    if chunks := _chunks(whole, rows, place.rows_each):
        threads = concurrent_chunks(place.size, place.rows_each, len(chunks), place.backend)
        # Only this thread may be allowed to set BLAS, so it holds it for the others.
        with place.backend.active(1) if threads > 1 else nullcontext():
            here(chunks, threads, check_time, finish, bar)


def sweep(
    setup: Setup,
    measure: Callable[..., Arrays],
    settings: Record,
    *,
    numbers: float,
    complete: bool = False,
    probes: int = 0,
    valid_since: Release = Release.FIRST,
    backward: bool = False,
    hamiltonians: int = 1,
) -> Rows:
    """Apply `measure` to every point, for every z. Each gives about so many `numbers`.

    A `complete` run keeps every step, and carries so many `probes` for correlators.
    A store's chunks are taken if they are not older than `valid_since`. A `backward` run costs
    about what one source does going forward, however many it has. Each point has so many
    `hamiltonians`.
    """
    options, stencil = setup.options, stencil_of(setup)
    copies = stencil.size if stencil else 1
    alike = setup
    if backward:
        one = Sources({(0,): setup.differentiation.sources.directions[(0,)]}, 1)
        alike = replace(
            setup, wrt=setup.wrt[:1], differentiation=Differentiation(one, forward=True)
        )
    matrices = (1 + len(alike.wrt)) * (4 + 3 * probes) if probes or backward else 0
    size, cost = size_of(alike, copies, complete, matrices), cost_of(alike, probes, copies)
    size = Size(hamiltonians * size.working, hamiltonians * size.elements)
    place = _place(setup, replace(cost, rows=hamiltonians * cost.rows), size, numbers)

    rows, store = Rows(setup.grid.size * options.z.size), None
    recall(setup, rows)
    if options.store is not None:
        store = open_store(setup, settings, place.rows_each, valid_since)
        place.rows_each = store.chunk
        for outcome in store.finished():
            rows.add(with_cuts(setup, outcome))

    def finish(outcomes: list[Outcome]) -> None:
        for outcome in outcomes:
            rows.add(outcome)
            if store is not None and len(outcome.rows):
                store.add(outcome)

    batch = Batch(setup.compiled, place.backend, setup.couplings, setup.chains.scale, setup.cut)
    whole = Chunk(
        measure,
        batch,
        setup.compiled_by_z,
        setup.differentiation,
        np.empty(0),
        stencil,
        place.connect,
        options.progress,
    )
    steps = setup.chains.N + 1
    with progress_bar(
        options.progress,
        leave=not options.further,
        total=len(rows.done) * steps,
        initial=int(rows.done.sum()) * steps,
        unit="step",
        desc=settings["call"],
    ) as bar:
        try:
            _run(whole, rows, place, options, finish, bar)
        except OutOfTime as error:
            if not current_deadline().salvage:
                raise
            rows.failures |= dict.fromkeys(rows.left().tolist(), str(error))
    rows.report()
    check_rounding(setup, rows.arrays.pop("drift", np.zeros(1)))
    remember(setup, rows)
    return rows
