"""How much memory there is, on the host or the device."""

import importlib
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from . import cusolver
from .backend import Backend
from .threads import usable_cores

# Failures of a GPU library's own routines, which a smaller batch may get past.
_DEVICE_FAILURES = ("CUSOLVER_STATUS", "CUBLAS_STATUS")
_NO_MEMORY = ("cudaErrorMemoryAllocation", "OUT_OF_MEMORY", "ALLOC_FAILED")


def _cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """The limits of this process's control group and of all above it, in versions 1 and 2."""
    groups = [("", "/"), ("memory", "/")]
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups.append((controllers, group))
    for controllers, group in groups:
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for folder in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
            with suppress(OSError, ValueError):
                yield int((root / "sys/fs/cgroup" / controllers / folder / name).read_text())


def _dask_worker() -> Any:
    """The Dask worker that this code runs in, if any."""
    with suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_worker()


def in_dask_worker() -> bool:
    return _dask_worker() is not None


@cache
def _limit_of_job() -> int | None:
    """Every run asks for it, and it lies in a dozen files."""
    return min(_cgroup_limits(), default=None)


def host_memory() -> int:
    """Physical memory in bytes, or the limit of the container, job or Dask worker if lower."""
    worker = _dask_worker()
    limits = [psutil.virtual_memory().total, worker and worker.memory_manager.memory_limit]
    return min(filter(None, [*limits, _limit_of_job()]))


def tape_memory(backend: Backend) -> float:
    """A quarter of what is free, shared among the chunks that may be under way at once."""
    if backend.on_gpu:
        return free_memory(backend) / 4
    unused = min(
        host_memory() - psutil.Process().memory_info().rss, psutil.virtual_memory().available
    )
    worker = _dask_worker()
    return (
        unused
        / 4
        / (worker.state.nthreads if worker else max(1, usable_cores() // backend.workers))
    )


def free_memory(backend: Backend) -> int:
    """Bytes that a run can use for matrices, counting what the library's pool holds idle."""
    if not backend.on_gpu:
        return host_memory()
    library = importlib.import_module(backend.name)
    if backend.name == "cupy":
        with backend.active():
            return (
                library.cuda.runtime.memGetInfo()[0]
                + library.get_default_memory_pool().free_bytes()
            )
    cuda, device = library.cuda, backend.device
    return (
        cuda.mem_get_info(device)[0] + cuda.memory_reserved(device) - cuda.memory_allocated(device)
    )


def solver_workspace(backend: Backend) -> int:
    """The bytes that the eigensolver takes for each block, beside those that grow with its size."""
    return cusolver.WORKSPACE if backend.routes.names[0] == "XsyevBatched" else 0


def out_of_memory(error: BaseException) -> bool:
    return (
        isinstance(error, MemoryError)
        or type(error).__name__ == "OutOfMemoryError"
        or any(x in str(error) for x in _NO_MEMORY)
    )


def may_pass_in_halves(error: BaseException) -> bool:
    """Whether memory ran out or a solver failed. The libraries share no class for that."""
    return (
        out_of_memory(error)
        or type(error).__name__ in ("_LinAlgError", "CUSOLVERError", "cuSOLVERError", "CUBLASError")
        or (isinstance(error, RuntimeError) and any(x in str(error) for x in _DEVICE_FAILURES))
    )


def release_memory(backend: Backend) -> None:
    if backend.name == "cupy":
        with backend.active():
            importlib.import_module("cupy").get_default_memory_pool().free_all_blocks()
    elif backend.on_gpu:
        importlib.import_module("torch").cuda.empty_cache()


def reuse_freed_arrays() -> None:
    """glibc gives large arrays back to the system, and the next step faults their pages in again.

    That takes up to a tenth of a run. Once it has seen an array freed, it keeps those up to that
    size. This one is never touched, so it costs no memory, and other allocators ignore it.
    """
    np.empty(30 * 2**20, np.uint8)
