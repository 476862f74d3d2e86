"""The only package that names an array library."""

from .backend import PRECISIONS, Array, Backend
from .choose import choose_backend, current_gpu, device_name
from .grouping import eigensolver_table
from .memory import (
    free_memory,
    host_memory,
    in_dask_worker,
    may_pass_in_halves,
    out_of_memory,
    release_memory,
    reuse_freed_arrays,
    solver_workspace,
    tape_memory,
)
from .threads import usable_cores
from .trees import map_arrays

reuse_freed_arrays()

__all__ = [
    "PRECISIONS",
    "Array",
    "Backend",
    "choose_backend",
    "current_gpu",
    "device_name",
    "eigensolver_table",
    "free_memory",
    "host_memory",
    "in_dask_worker",
    "map_arrays",
    "may_pass_in_halves",
    "out_of_memory",
    "release_memory",
    "solver_workspace",
    "tape_memory",
    "usable_cores",
]
