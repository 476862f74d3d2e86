"""CPU threads: a pool over blocks, and a hold on the threads of BLAS."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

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


def thread_map(function: Callable[[T], R], items: Sequence[T], workers: int) -> list[R]:
    """Map over `items`, which `workers` threads take in order. The caller is one of them."""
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

    helpers = [_pool(os.getpid()).submit(drain) for _ in range(min(workers, len(items)) - 1)]
    try:
        drain()
    finally:
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return results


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
