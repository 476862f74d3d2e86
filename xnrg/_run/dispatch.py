"""Chunks of work on this process's threads, or through an executor."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, as_completed
from dataclasses import replace
from typing import Any

from .._arrays.threads import Job
from .options import Options
from .work import Work


class OutOfTime(Exception):
    """The `time_limit` has passed."""


def _check_time(options: Options) -> None:
    if options.deadline is not None and time.monotonic() > options.deadline:
        raise OutOfTime


class _Stopped(BaseException):
    """Another thread was interrupted."""


def here(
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


def elsewhere(
    works: list[Callable[[], Work]], executor: Any, options: Options, finish: Any, bar: Any
) -> None:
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
