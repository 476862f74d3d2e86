"""Run every point of a grid, in chunks: here on threads, or through an executor."""

import hashlib
import json
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Executor
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._arrays import choose_backend, free_memory
from .._checks import NumericalWarning, warn
from .._derivatives.finite import SCAN, Stencil
from .._engine.step import Batch
from .._models.model import Model
from .._models.storage import model_data
from .._setup.options import Options
from .._setup.setup import Setup
from .._types import Arrays, Record
from .chunk import Chunk, Outcome
from .connect import connector, warn_of_rounding
from .cost import cost_of
from .dispatch import elsewhere, here
from .executors import worker_memory
from .processes import pool, processes_for
from .sizing import chunk_size, concurrent_chunks, refuse_oversize, size_of
from .store import Store, mark_of


def progress_bar(options: Any, leave: bool = True, **settings: Any) -> Any:
    """By default it shows in a terminal or a notebook, once the work has taken two seconds."""
    from tqdm.auto import tqdm

    if options in (True, False):
        return tqdm(disable=not options, leave=leave, **settings)
    seen = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(disable=not seen, delay=2, leave=False, **settings)


def _stencil(setup: Setup) -> Stencil | None:
    options, sources, values = setup.options, setup.differentiation.sources, setup.couplings.local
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


def describe(setup: Setup, entry: str, own: Record, derived: Sequence[str] = ()) -> Record:
    """All that fixes a result, as plain data. `derived` names defaults that follow from it."""
    return {
        "call": entry,
        "model": model_data(setup.model),
        "options": setup.options.data(entry) | own,
        "derived": [*setup.options.derived(), *derived],
    }


class Rows:
    """Arrays [row, ...] over the grid and z, filled as chunks finish. Failed rows are NaN."""

    def __init__(self, size: int) -> None:
        self.arrays: Arrays = {}
        self.done = np.zeros(size, bool)
        self.tried = np.zeros(size, bool)  # in this call, and without success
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
        self.tried[list(outcome.failures)] = True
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


def _key(setup: Setup, z: float) -> str:
    """What tells one run of a search from another."""
    options = setup.options
    return repr((z, options.Lambda, setup.cut, options.interleave, setup.compiled.fock.size))


def claim_for_search(model: Model, options: Options, entry: str) -> None:
    """The store of a search holds one of its own for each run."""
    settings = {"call": f"{entry} with accuracy", "model": model_data(model), "derived": []}
    Store(options.store, settings | {"options": options.data(entry)}, 1, False)


def _store(setup: Setup, settings: Record, rows_each: int, corrected: bool) -> Store:
    chains, folder, chain = setup.chains, setup.options.store, None
    if '"kind": "Band"' in json.dumps(settings["model"]["sites"]):
        # A bath that is a function is known by its chain alone.
        numbers = np.concatenate([chains.hopping, chains.onsite], axis=1)
        digits = np.array([f"{x:.10e}" for x in numbers.flat])
        chain = hashlib.sha256(digits.astype("S").tobytes()).hexdigest()[:16]
    if setup.options.further:
        folder = folder / f"run-{mark_of(settings)}"
    corrected |= chains.folded or not chains.present.all()
    return Store(folder, settings | {"the bath's chain": chain}, rows_each, corrected)


def _chunks(whole: Chunk, results: Rows, rows_each: int) -> list[Callable[[], Chunk]]:
    """The rows that have no outcome yet. A row is a point times a value of z."""
    meshes, todo = len(whole.compiled_by_z), np.flatnonzero(~results.done & ~results.tried)
    pieces = np.split(todo, np.flatnonzero(np.diff(todo // rows_each)) + 1)
    return [
        partial(whole.pick, rows // meshes, rows % meshes, rows) for rows in pieces if len(rows)
    ]


def _on_processes(
    chunks: list[Callable[[], Chunk]], processes: Executor, options: Options, finish: Any, bar: Any
) -> None:
    try:
        elsewhere(chunks, processes, options, finish, bar)
    except BaseException as error:
        pool.stop(processes)
        if not isinstance(error, BrokenExecutor):
            raise
        warn(
            "a worker process was lost, perhaps for lack of memory, so the run goes on with threads"
        )


def sweep(
    setup: Setup,
    measure: Callable[..., Arrays],
    settings: Record,
    *,
    numbers: float,
    complete: bool = False,
    probes: int = 0,
    corrected: bool = False,
) -> Rows:
    """Apply `measure` to every point, for every z. Each gives about so many `numbers`.

    A `complete` run keeps every step, and carries so many `probes` for correlators.

    `corrected` says that the first release had other numbers for this call.
    """
    options, chains = setup.options, setup.chains
    meshes = len(chains.scale)
    results, stencil = Rows(setup.grid.size * meshes), _stencil(setup)
    cost = cost_of(setup, probes, stencil.size if stencil else 1)
    # A login node need not have the GPU that its workers have.
    deferred = options.executor is not None and options.backend in ("cupy", "auto")
    backend = choose_backend("numpy", None, 1) if deferred else connector(setup, cost)()
    matrices = (1 + len(setup.wrt)) * (4 + 3 * probes) if probes else 0
    size = size_of(setup, stencil.size if stencil else 1, complete, matrices)
    remote = hasattr(options.executor, "get_executor")
    room = worker_memory(options.executor) if remote else free_memory(backend)
    refuse_oversize(setup, size, room, 8.0 * numbers * len(results.done))
    processes = None
    if options.executor is None and backend.name == "numpy":
        processes = processes_for(
            options.workers, len(results.done), cost.on_one_core(), size.working
        )
    rows_each, store = chunk_size(setup, size, backend, len(results.done), processes), None
    keys = [_key(setup, z) for z in np.atleast_1d(options.z).tolist()]
    for mesh, key in enumerate(keys):
        if options.known is not None and key in options.known:
            known = options.known[key]
            results.add(replace(known, rows=known.rows * meshes + mesh))
    if options.store is not None:
        store = _store(setup, settings, rows_each, corrected)
        rows_each = store.chunk
        for outcome in store.finished():
            results.add(outcome)

    def finish(outcomes: list[Outcome]) -> None:
        for outcome in outcomes:
            results.add(outcome)
            if store is not None and len(outcome.rows):
                store.add(outcome)

    batch = Batch(setup.compiled, backend, setup.couplings, chains.scale, setup.cut)
    whole = Chunk(
        measure,
        batch,
        setup.compiled_by_z,
        setup.differentiation,
        np.empty(0),
        stencil,
        connector(setup, cost) if deferred else None,
    )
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
            elsewhere(_chunks(whole, results, rows_each), options.executor, options, finish, bar)
        elif processes is not None:
            alone = replace(whole, batch=replace(batch, backend=replace(backend, workers=1)))
            _on_processes(_chunks(alone, results, rows_each), processes, options, finish, bar)
        if options.executor is None and (chunks := _chunks(whole, results, rows_each)):
            threads = concurrent_chunks(size, rows_each, len(chunks), backend)
            # Only this thread may be allowed to set BLAS, so it holds it for the others.
            with backend.active(1) if threads > 1 else nullcontext():
                here(chunks, threads, options, finish, bar)
    results.report()
    warn_of_rounding(results.arrays.pop("drift", np.zeros(1)))
    for mesh, key in enumerate(keys if options.known is not None else ()):
        points = np.flatnonzero(results.done[mesh::meshes])
        arrays = {name: x[mesh::meshes][points] for name, x in results.arrays.items()}
        options.known[key] = Outcome(points, arrays, min(results.backends))  # type: ignore[index]
    return results
