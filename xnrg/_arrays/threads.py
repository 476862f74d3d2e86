"""CPU threads: a pool over blocks, and a hold on the threads of BLAS."""

import ctypes
import importlib
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, Generic, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
_SINGLE_THREADED = 1  # of its enum BLAS_THREADING


def usable_cores() -> int:
    """Within this process's affinity, and the quota of its container or batch job."""
    return importlib.import_module("loky").cpu_count()


@cache
def _accelerate() -> Any:
    """Apple's BLAS, which threadpoolctl does not know. Since macOS 15 each thread has a switch."""
    with suppress(OSError):
        if sys.platform == "darwin" and hasattr(
            library := ctypes.CDLL(_ACCELERATE), "BLASSetThreading"
        ):
            return library
    return None


@contextmanager
def _accelerate_held(threads: int) -> Iterator[None]:
    if (library := _accelerate()) is None:
        yield
        return
    before = library.BLASGetThreading()
    library.BLASSetThreading(_SINGLE_THREADED if threads == 1 else before)
    try:
        yield
    finally:
        library.BLASSetThreading(before)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Helper threads, per process because a fork does not inherit them."""

    def start() -> None:
        _libraries()[1].limit(limits=1)  # these threads are ours, so the limit may stay
        if _accelerate() is not None:
            _accelerate().BLASSetThreading(_SINGLE_THREADED)

    return ThreadPoolExecutor(max(32, usable_cores()), "xnrg", start)


class ThreadMap(Generic[R]):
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


@cache
def _libraries() -> tuple[Any, Any]:
    """The BLAS libraries that have one limit for the process, and those with one per thread."""
    importlib.import_module("scipy.linalg")  # which may bring a BLAS of its own
    blas = ThreadpoolController().select(user_api="blas")
    shared: list[str] = []
    local: list[str] = []
    for info in blas.info():
        per_thread = info["internal_api"] == "mkl" or (
            info["internal_api"] == "openblas" and info["threading_layer"] == "openmp"
        )
        (local if per_thread else shared).append(info["filepath"])
    return blas.select(filepath=shared), blas.select(filepath=local)


class _BlasHold:
    """A limit for the process is set by the first run in, and restored by the last one out.

    Those may be two threads, but threadpoolctl gives OpenBLAS to the thread that sets it, until
    that thread leaves a `with`. So each change is followed by a `with` that changes nothing.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limiter: Any = None

    @contextmanager
    def __call__(self, threads: int) -> Iterator[None]:
        with self._lock:
            shared, local = _libraries()
            if not self._holders:
                self._limiter = shared.limit(limits=threads)
                with shared.limit():
                    pass
            self._holders += 1
        try:
            with local.limit(limits=threads), _accelerate_held(threads):
                yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limiter.restore_original_limits()
                    with shared.limit():
                        pass


hold_blas = _BlasHold()
