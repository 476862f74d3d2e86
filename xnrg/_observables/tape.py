"""Shells stored for a backward sweep: where they are, then in the host's memory, then on disk."""

import math
import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO, Generic, NamedTuple, Self, TypeVar

import numpy as np

from .._arrays import Array, Backend, map_arrays, tape_memory, usable_cores
from .._engine.shell import RawShell
from .._symmetry.matrix import BlockMatrix, DeviceTensor

Extras = TypeVar("Extras")
Tree = TypeVar("Tree")


class _Spilled(NamedTuple):
    position: int


class _OnHost(NamedTuple):
    values: np.ndarray


@dataclass
class _Matrices(Generic[Extras]):
    vectors: BlockMatrix
    ends: dict[int, DeviceTensor]
    extras: Extras


class Tape(Generic[Extras]):
    """The file has no name, so the system removes it however the process ends."""

    def __init__(self, backend: Backend, budget: float | None) -> None:
        self.backend = backend
        self.room = tape_memory(backend) if budget is None else budget
        self.host_room = 0.0
        if backend.on_gpu:
            self.host_room = (
                tape_memory(backend.on_host(usable_cores())) if budget is None else budget
            )
        self._records: list[tuple[RawShell, _Matrices[Extras]]] = []
        self._file: IO[bytes] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._file is not None:
            self._file.close()

    def _store(self, array: Array) -> Array | _OnHost | _Spilled:
        xp = self.backend.xp
        parts = 2 if xp.isdtype(array.dtype, "complex floating") else 1
        self.room -= math.prod(array.shape) * parts * (xp.finfo(array.dtype).bits // 8)
        if self.room >= 0:
            return array
        if self.room + self.host_room >= 0:
            return _OnHost(self.backend.to_host(array))
        self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
        spilled = _Spilled(self._file.seek(0, os.SEEK_END))
        try:
            np.save(self._file, self.backend.to_host(array), allow_pickle=False)
        except OSError as error:
            raise OSError(
                f"the stored shells outgrew memory, and {tempfile.gettempdir()} cannot hold them "
                f"({error}): point TMPDIR at a larger disk, or lower keep"
            ) from error
        return spilled

    def _load(self, item: Array | _OnHost | _Spilled) -> Array:
        if isinstance(item, _OnHost):
            return self.backend.place(item.values)
        if not isinstance(item, _Spilled):
            return item
        assert self._file is not None
        self._file.seek(item.position)
        return self.backend.place(np.load(self._file, allow_pickle=False))

    def put(self, tree: Tree) -> Tree:
        """Store a tree of device arrays. `get` takes what this returns."""
        return map_arrays(self._store, tree)

    def get(self, stored: Tree) -> Tree:
        return map_arrays(self._load, stored)

    def append(self, shell: RawShell, extras: Extras) -> None:
        """Store a shell, and a tree of device arrays that go with it."""
        arrays = self.put(_Matrices(shell.vectors, shell.ends, extras))
        self._records.append((shell.without_matrices(), arrays))

    @property
    def shells(self) -> list[RawShell]:
        """Without their matrices."""
        return [shell for shell, _ in self._records]

    def read(self, index: int) -> tuple[RawShell, Extras]:
        shell, stored = self._records[index]
        arrays = self.get(stored)
        return replace(shell, eigenvectors=arrays.vectors, ends=arrays.ends), arrays.extras

    def rewind(self) -> Iterator[tuple[int, RawShell, Extras]]:
        """The records from last to first, each dropped as it is read."""
        while self._records:
            shell, extras = self.read(-1)
            self._records.pop()
            yield len(self._records), shell, extras
