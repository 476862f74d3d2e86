"""An array namespace with its device, and the few things that the array API leaves out."""

import copy
import importlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, get_args

import numpy as np

from .._types import Device, Namespace, Precision
from .grouping import SolverTable
from .threads import ThreadMap, hold_blas
from .trees import map_arrays

Array: TypeAlias = Any
T = TypeVar("T")
R = TypeVar("R")


PRECISIONS = get_args(Precision)


@dataclass
class Routes:
    """The ways to diagonalize a stack, fastest first, and whether the first is known to work.

    `stumbled` says that it has failed a step since, which the next one then solved.
    """

    names: list[str] = field(default_factory=lambda: ["stacked", "single"])
    proven: bool = False
    stumbled: bool = False


@dataclass
class Backend:
    """Where matrices live and how work on them is spread.

    Without a `table` of eigensolvers, blocks of like size are padded and solved together. An
    `optional` GPU was xnrg's own choice, and gives way to NumPy where the work does not fit it.
    """

    name: str
    xp: Namespace
    device: Device = None
    workers: int = 1
    complex: bool = False
    table: SolverTable | None = None
    precision: str = "double"
    routes: Routes = field(default_factory=Routes)
    optional: bool = False
    ahead: list[ThreadMap[Any]] = field(default_factory=list, init=False)

    def __getstate__(self) -> dict[str, Any]:
        """A module goes to another process by its name."""
        xp = self.xp.__name__ if isinstance(self.xp, ModuleType) else self.xp
        return {**self.__dict__, "xp": xp, "_counted": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if isinstance(self.xp, str):
            self.xp = importlib.import_module(self.xp)

    def __post_init__(self) -> None:
        single = self.precision == "single"
        self._counted: Array = None
        self._real = "float32" if single else "float64"
        self._type = ("complex64" if single else "complex128") if self.complex else self._real

    def in_double(self) -> "Backend":
        """The same backend, threads and all, in double precision."""
        double = copy.copy(self)
        double.precision = "double"
        double.__post_init__()
        return double

    def in_complex(self) -> "Backend":
        """The same backend with complex numbers."""
        other = copy.copy(self)
        other.complex = True
        other.__post_init__()
        return other

    def on_host(self, workers: int) -> "Backend":
        """NumPy, with the same type of numbers."""
        return Backend("numpy", np, None, workers, self.complex, (), self.precision)

    @property
    def dtype(self) -> Any:
        return getattr(self.xp, self._type)

    @property
    def on_gpu(self) -> bool:
        return self.name == "cupy" or (self.name == "torch" and self.device.type != "cpu")

    @contextmanager
    def active(self, blas_threads: int = 1) -> Iterator[None]:
        """The context for all array work: selects the GPU, or holds the BLAS threads."""
        if self.name == "cupy":
            with importlib.import_module("cupy").cuda.Device(self.device):
                yield
        elif self.name == "numpy":
            with hold_blas(blas_threads):
                try:
                    yield
                finally:
                    while self.ahead:  # left behind by an error
                        self.ahead.pop().stop()
        else:
            yield

    def map(self, function: Callable[[T], R], items: Sequence[T], heavy: bool) -> list[R]:
        """Threads pay only for `heavy` items, which spend their time outside the GIL."""
        if heavy and self.workers > 1 and len(items) > 1:
            return ThreadMap(function, items, self.workers).finish()
        return [function(item) for item in items]

    def begin(
        self, function: Callable[[T], R], items: Sequence[T], heavy: bool
    ) -> Callable[[], list[R]]:
        """Start a map on the other threads. The function returned takes part in it and ends it."""
        mapping = ThreadMap(function, items, self.workers if heavy else 1)
        self.ahead.append(mapping)

        def finish() -> list[R]:
            self.ahead.remove(mapping)
            return mapping.finish()

        return finish

    def upload(self, values: np.ndarray) -> Array:
        """A host array as a device array of the working type."""
        return self.place(np.asarray(values, self._type, order="C"))

    def upload_real(self, values: np.ndarray) -> Array:
        return self.place(np.asarray(values, self._real, order="C"))

    def place(self, host: np.ndarray) -> Array:
        """A host array on the device, in its own type."""
        if self.name == "numpy":
            return host
        return self.xp.asarray(host, device=self.device, copy=True)

    def cast(self, array: Array) -> Array:
        """In the working type."""
        return array if array.dtype == self.dtype else self.xp.astype(array, self.dtype)

    def widened(self, array: Array) -> Array:
        """In double precision."""
        xp = self.xp
        if array.dtype == xp.float32:
            return xp.astype(array, xp.float64)
        return xp.astype(array, xp.complex128) if array.dtype == xp.complex64 else array

    def zeros(self, *shape: int) -> Array:
        return self.xp.zeros(shape, dtype=self.dtype, device=self.device)

    def count_to(self, size: int) -> Array:
        """0, 1, ..., as a view of the longest such array so far."""
        if (counted := self._counted) is None or counted.shape[0] < size:
            counted = self._counted = self.xp.arange(size, dtype=self.xp.int64, device=self.device)
        return counted[:size]

    def reshape(self, array: Array, *shape: int) -> Array:
        return array.reshape(shape) if self.name == "numpy" else self.xp.reshape(array, shape)

    def join(self, pieces: list[Array], axis: int) -> Array:
        return pieces[0] if len(pieces) == 1 else self.xp.concat(pieces, axis=axis)

    def dagger(self, matrix: Array) -> Array:
        return self.xp.conj(matrix).mT if self.complex else matrix.mT

    def conj(self, array: Array) -> Array:
        return self.xp.conj(array) if self.complex else array

    def real(self, array: Array) -> Array:
        return self.xp.real(array) if self.complex else array

    def to_host(self, array: Array) -> np.ndarray:
        """One device-to-host transfer."""
        if self.name == "numpy":
            return array
        if self.name == "cupy":
            return array.get()
        if self.name == "torch":
            return array.resolve_conj().cpu().numpy()
        home = self.xp.__array_namespace_info__().default_device()
        return np.from_dlpack(self.xp.asarray(array, device=home)).copy()

    def fetch(self, tree: T) -> T:
        """All arrays of a `tree`, brought to the host in one transfer, and to double precision."""
        if self.name == "numpy":
            return tree if self.precision == "double" else map_arrays(self.widened, tree)
        xp, arrays = self.xp, list[Array]()
        map_arrays(arrays.append, tree)
        if not arrays:
            return tree
        flat = self.to_host(self.join([xp.reshape(x, (-1,)) for x in arrays], 0))
        flat, start = flat.astype(np.result_type(flat, float), copy=False), 0

        def next_piece(array: Array) -> np.ndarray:
            nonlocal start
            piece = flat[start : start + math.prod(array.shape)].reshape(array.shape)
            start += piece.size
            return piece.real if array.dtype in (xp.float32, xp.float64) else piece

        return map_arrays(next_piece, tree)

    def histogram(self, index: Array, weights: Array, size: int) -> Array:
        """Sum each row of double `weights` into `size` bins. The array API has no scatter-add."""
        xp = self.xp
        if weights.dtype == xp.complex128:
            real, imag = (self.histogram(index, f(weights), size) for f in (xp.real, xp.imag))
            return xp.astype(real, xp.complex128) + 1j * xp.astype(imag, xp.complex128)
        if self.name in ("cupy", "torch"):
            # Their `bincount` waits for the device.
            total = xp.zeros((size, weights.shape[0]), dtype=xp.float64, device=self.device)
            if self.name == "torch":
                return total.index_add_(0, index, weights.mT).mT
            xp.add.at(total, index, weights.mT)
            return total.mT
        index = self.to_host(index)
        return self.place(
            np.array([np.bincount(index, row, size) for row in self.to_host(weights)])
        )
