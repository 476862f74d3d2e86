"""How much memory there is, on the host or the device."""

import importlib
import os
from contextlib import suppress
from pathlib import Path

from .backend import Backend

_ASSUMED_BYTES = 16 * 2**30  # where the system does not tell


def host_memory() -> int:
    """Physical memory in bytes, or the container's limit if that is lower."""
    total = _ASSUMED_BYTES
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            total = min(total, int(Path("/sys/fs/cgroup", limit).read_text()))
    return total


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


def is_out_of_memory(error: BaseException) -> bool:
    """CuPy's error is a MemoryError; PyTorch's is not."""
    return isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError"


def release_memory(backend: Backend) -> None:
    if backend.name == "cupy":
        with backend.active():
            importlib.import_module("cupy").get_default_memory_pool().free_all_blocks()
    elif backend.on_gpu:
        importlib.import_module("torch").cuda.empty_cache()
