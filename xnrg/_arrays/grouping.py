"""Which blocks share a call of the eigensolver."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

from .. import _checks
from .._types import Unchecked

BlockKey: TypeAlias = Any  # what the caller names a block by, such as its sector
SolverTable = tuple[tuple[float, str], ...]  # the largest block size of each range, and its solver

MAX_CALLS = 10
# Padding may add these shares to the work of each group, and once more to that of the whole step.
_PADDING, _SPARE = 0.6, 0.4
# Batched solvers are reported to fail above about 32,000 matrices, and count in 32 bits.
_MAX_MATRICES, _MAX_ELEMENTS = 2**14, 2**28


class BlockGroup(NamedTuple):
    """Blocks, largest first, that are padded to one size; or with `alone` one call a matrix."""

    keys: list[BlockKey]
    alone: bool = False


def eigensolver_table(table: Unchecked) -> SolverTable:
    """Check a user's mapping from the largest block size of a range to its solver."""
    if not isinstance(table, Mapping):
        raise TypeError('eigensolver must map block sizes to "stacked" or "single"')
    return tuple(
        sorted(
            (
                size
                if size == math.inf
                else _checks.number("a size in eigensolver", size, least=1),
                _checks.choice("eigensolver", solver, ("stacked", "single")),
            )
            for size, solver in table.items()
        )
    )


def by_table(table: SolverTable, sizes: Mapping[BlockKey, int]) -> list[BlockGroup]:
    """Sizes beyond the table get one call for each block."""
    groups: dict[BlockKey, BlockGroup] = {}
    for key in sorted(sizes, key=sizes.__getitem__, reverse=True):
        row = next((row for row in table if sizes[key] <= row[0]), (0, ""))
        name = row if row[1] == "stacked" else (None, key)
        groups.setdefault(name, BlockGroup([], row[1] == "single")).keys.append(key)
    return list(groups.values())


def by_work(sizes: Mapping[BlockKey, int]) -> list[BlockGroup]:
    """Few groups, whose padding at most doubles the sum of the cubed sizes."""
    keys = sorted(sizes, key=sizes.__getitem__, reverse=True)
    work = [sizes[key] ** 3 for key in keys]
    groups: list[BlockGroup] = []
    spare, first = _SPARE * sum(work), 0
    while first < len(keys):
        padding = work[first] * (len(keys) - first) - sum(work[first:])
        last = len(keys) if padding <= spare or len(groups) == MAX_CALLS - 1 else first + 1
        total = work[first]
        while last < len(keys):
            total += work[last]
            if work[first] * (last + 1 - first) > (1 + _PADDING) * total:
                break
            last += 1
        groups.append(BlockGroup(keys[first:last]))
        first = last
    return groups


def most_in_one_call(size: int) -> int:
    return max(1, min(_MAX_MATRICES, _MAX_ELEMENTS // size**2))
