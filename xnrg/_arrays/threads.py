"""CPU threads: a pool over blocks, and a hold on the threads of BLAS."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, Generic, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Helper threads, per process because a fork does not inherit them."""
    return ThreadPoolExecutor(max(32, usable_cores()), thread_name_prefix="xnrg")


class Job(Generic[R]):
    """A map over `items`, taken in order. Helpers start at once; the caller joins in `finish`."""

    def __init__(self, function: Callable[[T], R], items: Sequence[T], workers: int) -> None:
        results: list[Any] = [None] * len(items)
        todo = list(range(len(items)))[::-1]

        def drain() -> None:
            try:
                while True:
                    try:
                        index = todo.pop()
                    except IndexError:
                        return
                    results[index] = function(items[index])
            finally:
                todo.clear()

        self._results, self._todo, self._drain = results, todo, drain
        self._helpers = [
            _pool(os.getpid()).submit(drain) for _ in range(min(workers - 1, len(items)))
        ]

    def stop(self) -> None:
        """Drop the items not yet begun, and wait for the others."""
        self._todo.clear()
        self._helpers = [helper for helper in self._helpers if not helper.cancel()]
        wait(self._helpers)

    def finish(self) -> list[R]:
        try:
            self._drain()
        finally:
            self.stop()
        for helper in self._helpers:
            helper.result()
        return self._results


class _BlasHold:
    """The BLAS thread count is global, so the first run in sets it and the last out restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._controller: Any = None
        self._limiter: Any = None

    @contextmanager
    def __call__(self, threads: int) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._controller = self._controller or ThreadpoolController()
                self._limiter = self._controller.limit(limits=threads, user_api="blas")
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limiter.restore_original_limits()


hold_blas = _BlasHold()
