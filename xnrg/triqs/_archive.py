"""A solver's state as the numbers, texts and arrays that an `HDFArchive` holds."""

import io

import numpy as np

from .._results.files import as_bytes, read
from .._types import Record
from ._layout import BlockLayout, Blocks, Index
from ._solution import ImpuritySolution

FORMAT = 1


def require_known_format(record: Record) -> None:
    if record["format"] > FORMAT:
        raise ValueError(
            f"the solver was saved in format {record['format']}, newer than this xnrg's {FORMAT}: "
            "upgrade xnrg"
        )


def listed(blocks: Blocks) -> list[np.ndarray]:
    """The name of a block need not be one that HDF5 allows."""
    return list(blocks.values())


def by_name(layout: BlockLayout, arrays: list[np.ndarray]) -> Blocks:
    return dict(zip(layout.sizes, arrays, strict=True))


def solution_record(solution: ImpuritySolution) -> Record:
    """The result goes in as the bytes of its netCDF file, checksum and all."""
    return {
        "result": np.frombuffer(as_bytes(solution.result), np.uint8),
        "indices": [list(x) for x in solution.layout.indices],
        "stand_ins": solution.stand_ins,
        "static": solution.static,
    }


def solution_from(record: Record, layout: BlockLayout) -> ImpuritySolution:
    result = read(io.BytesIO(record["result"].tobytes()), "the solver's result in the archive")
    own = BlockLayout(layout.sizes, [Index(*x) for x in record["indices"]], layout.say_spin)
    return ImpuritySolution(own, result, list(record["stand_ins"]), record["static"])
