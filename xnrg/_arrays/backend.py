"""An array namespace with its device, and the few things that the array API leaves out."""

import importlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import numpy as np

from .threads import Job, hold_blas

Array: TypeAlias = Any
T = TypeVar("T")
R = TypeVar("R")


@dataclass
class Backend:
    """Where matrices live and how work on them is spread."""

    name: str
    xp: Any
    device: Any = None
    workers: int = 1
    complex: bool = False
    table: tuple[tuple[float, str], ...] = ()
    ahead: list[Job[Any]] = field(default_factory=list, init=False)

    def __getstate__(self) -> dict[str, Any]:
        """A module goes to another process by its name."""
        xp = self.xp.__name__ if isinstance(self.xp, ModuleType) else self.xp
        return {**self.__dict__, "xp": xp}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if isinstance(self.xp, str):
            self.xp = importlib.import_module(self.xp)

    @property
    def dtype(self) -> Any:
        return self.xp.complex128 if self.complex else self.xp.float64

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
            return Job(function, items, self.workers).finish()
        return [function(item) for item in items]

    def begin(
        self, function: Callable[[T], R], items: Sequence[T], heavy: bool
    ) -> Callable[[], list[R]]:
        """Start a map on the other threads. The function returned takes part in it and ends it."""
        job = Job(function, items, self.workers if heavy else 1)
        self.ahead.append(job)

        def finish() -> list[R]:
            self.ahead.remove(job)
            return job.finish()

        return finish

    def upload(self, values: np.ndarray) -> Array:
        """A host array as a device array of the working type."""
        host = np.array(values, dtype=complex if self.complex else float, order="C", copy=None)
        return self._place(host)

    def upload_real(self, values: np.ndarray) -> Array:
        return self._place(np.array(values, dtype=float, order="C", copy=None))

    def _place(self, host: np.ndarray) -> Array:
        if self.name == "numpy":
            return host
        return self.xp.asarray(host, device=self.device, copy=True)

    def zeros(self, *shape: int) -> Array:
        return self.xp.zeros(shape, dtype=self.dtype, device=self.device)

    def eye(self, size: int) -> Array:
        return self.xp.eye(size, dtype=self.xp.float64, device=self.device)

    def dagger(self, matrix: Array) -> Array:
        return self.xp.conj(matrix).mT if self.complex else matrix.mT

    def conj(self, array: Array) -> Array:
        return self.xp.conj(array) if self.complex else array

    def real(self, array: Array) -> Array:
        return self.xp.real(array) if self.complex else array

    def column_dots(self, a: Array, b: Array) -> Array:
        """Σ_i conj(a[:, i, j]) b[:, i, j]. NumPy's `vecdot` is slow across rows."""
        if self.name == "numpy":
            return np.einsum("bij,bij->bj", self.conj(a), b)
        return self.xp.sum(self.conj(a) * b, axis=1)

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

    def fetch(self, arrays: dict[T, Array]) -> dict[T, np.ndarray]:
        """Many arrays, brought to the host in one transfer."""
        if self.name == "numpy" or not arrays:
            return arrays
        xp = self.xp
        flat = self.to_host(xp.concat([xp.reshape(array, (-1,)) for array in arrays.values()]))
        fetched, start = {}, 0
        for key, array in arrays.items():
            piece = flat[start : start + math.prod(array.shape)].reshape(array.shape)
            fetched[key] = piece.real if array.dtype == xp.float64 else piece
            start += piece.size
        return fetched

    def histogram(self, index: Array, weights: Array, size: int) -> Array:
        """Sum flat `weights` into `size` bins. The array API has no scatter-add."""
        xp = self.xp
        if weights.dtype == xp.complex128:
            real, imag = (self.histogram(index, f(weights), size) for f in (xp.real, xp.imag))
            return xp.astype(real, xp.complex128) + 1j * xp.astype(imag, xp.complex128)
        if self.name in ("cupy", "torch"):
            # Their `bincount` waits for the device.
            total = xp.zeros(size, dtype=xp.float64, device=self.device)
            if self.name == "torch":
                return total.index_add_(0, index, weights)
            xp.add.at(total, index, weights)
            return total
        return self._place(np.bincount(self.to_host(index), self.to_host(weights), size))
