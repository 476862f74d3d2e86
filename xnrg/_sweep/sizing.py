"""Estimates of memory, and from them the size of a chunk."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass

from .._arrays import Backend, free_memory, host_memory, solver_workspace
from .._setup.setup import Setup
from .executors import worker_count

_CPU_CHUNK_BYTES = 48 * 2**20  # larger chunks fall out of cache and gain nothing
_MAX_CHUNK = {"cpu": 128, "gpu": 8192}


class TooLarge(ValueError):
    """A run would not fit in memory."""


@dataclass
class Size:
    """Of one point: bytes in use at a time, and the elements of all blocks of the largest step."""

    working: float
    elements: float


def states_of_steps(setup: Setup) -> list[float]:
    """How many states each step diagonalizes."""
    kept, keep, found = float(setup.compiled.fock.size), setup.cut.keep, []
    for N, site in setup.compiled.steps:
        found.append(kept * site.states)
        kept = min(found[-1], keep[N])
    return found


def members_of(setup: Setup) -> float:
    """The tables of a shell have one entry for each multiplet, which has so many states."""
    return math.prod(group.shape.members for group in setup.compiled.symmetry.groups)


def sector_count(setup: Setup) -> float:
    """About how many blocks a step has."""
    return math.prod(group.shape.sectors for group in setup.compiled.symmetry.groups)


def _sparsity(setup: Setup) -> float:
    """The square of a step's states over the elements of its blocks.

    More channels spread the states over more sectors, and SO(3) over larger multiplets.
    """
    spread = max(1.0, len(setup.chains.modes) / 2) ** 0.3
    found = math.prod(spread * group.shape.sparsity for group in setup.compiled.symmetry.groups)
    triplets = any(len(x.names) == 3 for g in setup.generators if not g.large for x in g.multiplets)
    return 3 * found if triplets else found


def size_of(setup: Setup, stencil: int, complete: bool, matrices: float) -> Size:
    """`complete` runs keep every step's tables on the host; `matrices` counts extra operators."""
    sparsity = _sparsity(setup)
    states, sources = states_of_steps(setup), setup.differentiation.sources
    carried = 0 if stencil > 1 else len(sources.singles) + len(sources.pairs)
    full = 0 if stencil > 1 else len({a for pair in sources.pairs for a in pair})
    copies = (6 if sparsity < 4 else 3) + matrices + 1.5 * full
    copies += (1.0 if setup.differentiation.forward else 0.25) * carried
    copies += 3 if setup.differentiation.uniform else 0
    copies *= 2 if setup.complex else 1
    elements = max(max(states) ** 2 / sparsity, 4 * max(states) / members_of(setup))
    tables = (sum(states) if complete else max(states)) * (16 + 3 * carried) / members_of(setup)
    return Size(8 * stencil * (elements * copies + tables), elements * stencil)


def refuse_oversize(setup: Setup, size: Size, room: float, results: float) -> None:
    """`room` is the memory where the work runs."""
    if size.working > room:
        raise TooLarge(
            f"keep = {max(setup.cut.keep)} with symmetry {setup.symmetry!r} needs about "
            f"{size.working / 2**30:.3g} GiB of memory, and there are {room / 2**30:.3g} GiB: "
            "lower keep, or use more symmetry or interleave=True"
        )
    if results > host_memory() / 2:
        raise TooLarge(
            f"the results for this grid of {setup.grid.size} points need about "
            f"{results / 2**30:.3g} GiB of memory, of {host_memory() / 2**30:.3g} GiB: "
            "split the grid, or ask for less"
        )


def chunk_size(
    setup: Setup, size: Size, backend: Backend, rows: int, processes: Executor | None
) -> int:
    """`processes` is xnrg's own pool, if that runs the chunks."""
    options = setup.options
    if options.regularize is not None:
        return 1  # noise is drawn by position in a block, which padding would shift
    if options.chunk is not None:
        return options.chunk
    if backend.on_gpu:
        # A third of it, for twice the size: blocks are padded there, and products shared.
        workspace = solver_workspace(backend) * sector_count(setup)
        most = min(free_memory(backend) / 3 / (2 * size.working + workspace), _MAX_CHUNK["gpu"])
    else:
        most = min(_CPU_CHUNK_BYTES / size.working, _MAX_CHUNK["cpu"])
    chunks = math.ceil(rows / max(1, int(most)))
    if options.executor is not None:
        chunks = max(chunks, min(rows, max(16, 2 * worker_count(options.executor))))
    elif processes is not None:
        chunks = math.ceil(chunks / worker_count(processes)) * worker_count(processes)
    elif rows == options.z.size and 2 * size.working <= _CPU_CHUNK_BYTES * backend.workers:
        # A point's values of z share every call, and the threads share the blocks.
        chunks = math.ceil(chunks / backend.workers)
    elif chunks > 1 or rows * size.elements > 1e5:
        chunks = math.ceil(chunks / backend.workers) * backend.workers
    return math.ceil(rows / chunks)


def concurrent_chunks(size: Size, chunk: int, chunks: int, backend: Backend) -> int:
    """How many chunks run side by side. If it is one, the threads share its blocks instead."""
    if chunk > 1 and chunk * size.working > _CPU_CHUNK_BYTES:
        return 1
    fit = int(host_memory() / 2 / (size.working * chunk))
    threads = min(backend.workers, chunks)
    even = chunks % threads == 0 or chunks >= 4 * threads
    return threads if even and fit >= threads and 2 * threads > backend.workers else 1
