"""Chunks of work on this process's threads, or through an executor."""

import math
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, Executor, Future, as_completed
from dataclasses import replace
from functools import partial

from .._arrays.threads import ThreadMap
from .._deadline import current_deadline
from .._options.parsed import Options
from .._progress import watching_tables
from .._types import DaskClient, ProgressBar
from .chunk import Chunk, Outcome
from .ranks import Ranks

Finish = Callable[[list[Outcome]], None]


class _Stopped(BaseException):
    """Another thread was interrupted."""


def here(
    chunks: list[Callable[[], Chunk]],
    threads: int,
    check_time: Callable[[], None],
    finish: Finish,
    bar: ProgressBar,
) -> None:
    stop, lock = threading.Event(), threading.Lock()

    def check() -> None:
        if stop.is_set():
            raise _Stopped
        check_time()

    def task(make: Callable[[], Chunk]) -> None:
        chunk = make()
        left = len(chunk.rows) * chunk.batch.scale.shape[1]

        def tick() -> None:
            nonlocal left
            check()
            with lock:
                bar.update(done := min(left, len(chunk.rows)))
            left -= done

        backend = replace(chunk.batch.backend, workers=1) if threads > 1 else chunk.batch.backend
        try:
            with watching_tables(lambda _: check()):
                batch = replace(chunk.batch, tick=tick, backend=backend)
                outcomes = replace(chunk, batch=batch).run()
            with lock:
                finish(outcomes)
        except _Stopped:
            return
        except BaseException:
            stop.set()
            raise

    ThreadMap(task, chunks, threads).finish()


def _interface(
    executor: Executor | DaskClient,
) -> tuple[Callable[..., Future], Callable[..., Iterable[Future]]]:
    """How to submit work, and to wait for it.

    A Dask client's own futures are used: those of its `get_executor` can be left pending for ever
    by a restart.
    """
    if isinstance(executor, Ranks):
        return executor.submit, executor.as_completed
    if isinstance(executor, Executor):
        return executor.submit, as_completed
    import distributed

    waiting = partial(distributed.as_completed, loop=executor.loop)
    return partial(executor.submit, pure=False), waiting


def elsewhere(
    chunks: list[Callable[[], Chunk]],
    executor: Executor | DaskClient,
    options: Options,
    check_time: Callable[[], None],
    finish: Finish,
    bar: ProgressBar,
) -> None:
    submit, completed = _interface(executor)
    futures: dict[Future, int] = {}
    first_error: Exception | None = None
    deadline = current_deadline()
    patience = None if deadline.salvage or math.isinf(deadline.at) else max(deadline.left, 1e-3)
    try:
        for make in chunks:
            chunk = make()
            futures[submit(chunk.run)] = len(chunk.rows) * chunk.batch.scale.shape[1]
        # One lost chunk must not cost those that other workers are about to finish.
        for future in completed(list(futures), timeout=patience):
            count = futures.pop(future)
            try:
                outcomes = future.result()
            except Exception as error:
                lost = CancelledError("the executor cancelled a chunk, as it does on a restart")
                first_error = first_error or (lost if future.cancelled() else error)
            else:
                finish(outcomes)
                bar.update(count)
            if futures:
                check_time()
        if first_error is not None:
            raise first_error
    except BaseException as error:
        if isinstance(error, TimeoutError):
            check_time()
        if options.store is not None:
            error.add_note(f"Finished chunks are in {options.store}: the same call resumes.")
        raise
    finally:
        for future in futures:
            future.cancel()
