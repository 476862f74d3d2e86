"""Worker processes for a machine with many cores, where threads would wait for the GIL.

They come from loky, which does not import the user's script again, and they end when left idle
or when their parent is gone.
"""

import multiprocessing
import os
import threading
import time
from concurrent.futures import Executor
from contextlib import suppress

import psutil

from .._arrays import host_memory, in_dask_worker

LEAST_WORKERS = 4  # fewer are served nearly as well by threads, in less memory
WORTH_STARTING = 5.0  # seconds of one core: a process takes about one to start
_WORTH_SENDING = 0.5
_IDLE = 60.0
_PROCESS_BYTES = 200 * 2**20
_ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)


def _end_with(parent: int) -> None:
    """In a worker. A parent that is killed cannot stop it, so it watches for that itself."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class _Pool:
    """One for the process. Short runs add up, so that a loop over them starts it too."""

    def __init__(self) -> None:
        self.lock, self.seconds = threading.Lock(), 0.0
        self.executor: Executor | None = None
        self.shape = (0, 0)  # the process that owns it, and its number of workers

    def pays(self, seconds: float) -> bool:
        if seconds < _WORTH_SENDING:
            return False
        self.seconds += seconds
        return self.seconds >= WORTH_STARTING

    def get(self, workers: int) -> Executor | None:
        import loky

        with self.lock:
            if self.executor is None or self.shape != (os.getpid(), workers):
                self.executor, self.shape = None, (os.getpid(), workers)
                with suppress(OSError, NotImplementedError):  # no semaphores, as in some sandboxes
                    self.executor = loky.ProcessPoolExecutor(
                        workers,
                        timeout=_IDLE,
                        env=_ONE_THREAD,
                        initializer=_end_with,
                        initargs=(os.getpid(),),
                    )
            return self.executor

    def stop(self, executor: Executor) -> None:
        """After an error or an interrupt, the chunks under way are of no use."""
        with self.lock:
            if executor is self.executor:
                self.executor = None
        executor.shutdown(wait=True, kill_workers=True)  # type: ignore[call-arg]


pool = _Pool()


def processes_for(workers: int, rows: int, seconds: float, working: float) -> Executor | None:
    """The pool, if it beats threads on so many `rows`, which take `working` bytes each."""
    somebodys_worker = multiprocessing.parent_process() is not None or in_dask_worker()
    if somebodys_worker or min(workers, rows) < LEAST_WORKERS:
        return None
    fit = int(host_memory() / 2 / (_PROCESS_BYTES + working))
    if fit < LEAST_WORKERS or not pool.pays(seconds):
        return None
    return pool.get(min(workers, fit))
