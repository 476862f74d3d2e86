"""The only package that names an array library."""

from .backend import Array, Backend
from .choose import choose_backend
from .eigh import diagonalize, eigensolver_table
from .memory import free_memory, host_memory, may_pass_in_halves, release_memory, tape_memory
from .threads import usable_cores

__all__ = [
    "Array",
    "Backend",
    "choose_backend",
    "diagonalize",
    "eigensolver_table",
    "free_memory",
    "host_memory",
    "may_pass_in_halves",
    "release_memory",
    "tape_memory",
    "usable_cores",
]
