"""Tables of coefficients on disk, for later runs and for other processes.

Each table is one file: a checksum, and then an array in NumPy's format. It appears whole or not at
all, so processes need no lock. Two that make the same table at once only write it twice.
"""

import hashlib
import io
import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import ParamSpec

import numpy as np

from ..._kernels.compiler import cache_folder
from ..._progress import table_made

Arguments = ParamSpec("Arguments")

_CHECKSUM = hashlib.sha256().digest_size


@cache
def _version() -> str:
    """It changes with the sources, because tables of two releases may choose other bases."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:16]


def _read(path: Path, key: bytes) -> np.ndarray | None:
    """None if the file is missing or damaged."""
    with suppress(OSError, ValueError, EOFError):
        content = path.read_bytes()
        checksum, array = content[:_CHECKSUM], content[_CHECKSUM:]
        if hashlib.sha256(key + array).digest() == checksum:
            return np.load(io.BytesIO(array), allow_pickle=False)
    return None


def _write(path: Path, key: bytes, table: np.ndarray) -> None:
    """A full or read-only disk costs time alone."""
    np.save(buffer := io.BytesIO(), table, allow_pickle=False)
    array, draft = buffer.getvalue(), path.with_suffix(f".{uuid.uuid4().hex}")
    with suppress(OSError):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(key + array).digest() + array)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)


def on_disk(make: Callable[Arguments, np.ndarray]) -> Callable[Arguments, np.ndarray]:
    """For a function of an algebra and of integers."""

    @wraps(make)
    def recalled(*args: Arguments.args, **kwargs: Arguments.kwargs) -> np.ndarray:
        key = repr((make.__name__, args, kwargs)).encode()
        name = hashlib.sha256(key).hexdigest()[:32]
        path = cache_folder() / f"groups-{_version()}" / name[:2] / name[2:]
        if (table := _read(path, key)) is None:
            _write(path, key, table := make(*args, **kwargs))
            table_made(str(args[0]))
        return table

    return recalled
