"""SciPy's LAPACK, called in place and without the GIL, which SciPy's own wrappers hold.

NumPy's `eigh` works in double precision whatever it is given, and finds every eigenvector.
"""

import ctypes
from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np

_ROUTINES = {"f": "ssyevd", "F": "cheevd"}
# How many arguments each routine has, and how many of them are integers.
_SIGNATURES = {
    "ssyevd": (11, 6),
    "cheevd": (13, 7),
    "dsytrd": (10, 4),
    "dsterf": (4, 2),
    "dstemr": (21, 12),
    "dstedc": (11, 6),
    "dormtr": (13, 6),
}
_LARGEST = 30_000  # the workspace of 2n² must fit a 32-bit integer

_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@cache
def _routine(name: str) -> Callable[..., None] | None:
    """None if SciPy's build has another signature, such as one with 64-bit integers."""
    from scipy.linalg import cython_lapack

    capsule = cython_lapack.__pyx_capi__[name]
    signature = _name_of(capsule)
    arguments = signature.decode().partition("(")[2].rstrip(")").split(", ")
    count, integers = _SIGNATURES[name]
    if len(arguments) != count or arguments.count("int *") != integers:
        return None
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(_address_of(capsule, signature))


def eigh(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Like NumPy's, from the lower triangles of a C-ordered `stack`, which it overwrites."""
    routine, (count, n, _) = _routine(_ROUTINES[stack.dtype.char]), stack.shape
    if routine is None or n > _LARGEST or not stack.flags.c_contiguous:
        return np.linalg.eigh(stack)
    values = np.empty((count, n), stack.real.dtype)
    spaces = [np.empty(2 * n * n + 70 * n + 1, stack.dtype)]
    if stack.dtype.kind == "c":
        spaces.append(np.empty(2 * n * n + 5 * n + 1, values.dtype))
    spaces.append(np.empty(5 * n + 3, np.intc))
    work = [x for s in spaces for x in (s.ctypes.data, ctypes.byref(ctypes.c_int(s.size)))]
    size, info = ctypes.byref(ctypes.c_int(n)), ctypes.c_int(0)
    matrix, spectrum = stack.ctypes.data, values.ctypes.data
    for i in range(count):
        # Read by columns, the matrix is its own conjugate, and the lower triangle is the upper.
        one = matrix + i * stack.strides[0], size, spectrum + i * values.strides[0]
        routine(b"V", b"U", size, *one, *work, ctypes.byref(info))
        if info.value:
            raise np.linalg.LinAlgError(f"LAPACK's eigensolver failed with info = {info.value}")
    return values, np.conjugate(stack.mT, order="C")


def _call(name: str, *arguments: bytes | int | np.ndarray) -> None:
    routine, info = _routine(name), ctypes.c_int(0)
    assert routine is not None
    pointers = [
        ctypes.byref(ctypes.c_int(x))
        if isinstance(x, int)
        else x
        if isinstance(x, bytes)
        else x.ctypes.data
        for x in arguments
    ]
    routine(*pointers, ctypes.byref(info))
    if info.value:
        raise np.linalg.LinAlgError(f"LAPACK's {name} failed with info = {info.value}")


def can_stop_early(stack: np.ndarray) -> bool:
    fits = stack.dtype == np.float64 and stack.flags.c_contiguous
    return fits and stack.shape[1] <= _LARGEST and all(map(_routine, _SIGNATURES))


class Tridiagonal:
    """One real matrix, which is overwritten, with all its eigenvalues. Vectors come on demand.

    Those of the tridiagonal form come with the `values`, by divide and conquer, unless only `few`
    will be wanted. What is saved in any case is to turn the others back to the matrix's basis.
    """

    def __init__(self, matrix: np.ndarray, few: bool) -> None:
        n = self.n = len(matrix)
        self.matrix, self.work = matrix, np.empty(64 * n + 5000)
        self.diagonal, self.below, self.reflectors = np.empty(n), np.zeros(n), np.empty(n)
        results = self.diagonal, self.below, self.reflectors
        _call("dsytrd", b"U", n, matrix, n, *results, self.work, len(self.work))
        self.values, self.rows = self.diagonal.copy(), None if few else np.empty((n, n))
        if self.rows is None:
            _call("dsterf", n, self.values, self.below.copy())
        else:
            self._divide_and_conquer(self.rows)

    def _divide_and_conquer(self, rows: np.ndarray) -> np.ndarray:
        n, size = self.n, self.n**2 + 4 * self.n + 1
        work = np.empty(size), size, np.empty(5 * n + 3, np.intc), 5 * n + 3
        self.values[:] = self.diagonal
        _call("dstedc", b"I", n, self.values, self.below.copy(), rows, n, *work)
        return rows

    def _lowest(self, count: int) -> np.ndarray:
        """As rows. Their `values` gain a digit, which degenerate levels need to be merged."""
        n = self.n
        if count < n / 7:
            rows, values, unused = np.empty((count, n)), np.empty(n), np.zeros(1)
            problem = n, self.diagonal.copy(), self.below.copy(), unused, unused, 1, count
            results = 0, values, rows, n, count, np.empty(2 * count, np.intc), 0
            work = np.empty(18 * n), 18 * n, np.empty(10 * n, np.intc), 10 * n
            with suppress(np.linalg.LinAlgError):
                _call("dstemr", b"V", b"I", *problem, *results, *work)
                if np.abs(rows @ rows.T - np.eye(count)).max() < 1e-13:
                    self.values[:count] = values[:count]
                    self.values.sort()
                    return rows
        return self._divide_and_conquer(np.empty((n, n)))[:count]

    def vectors(self, count: int) -> np.ndarray:
        """The lowest, as columns. It can be asked once."""
        if not count:
            return np.empty((self.n, 0))
        n, rows = self.n, self._lowest(count) if self.rows is None else self.rows[:count]
        turns, work = (self.matrix, n, self.reflectors), (self.work, len(self.work))
        _call("dormtr", b"L", b"U", b"N", n, count, *turns, rows, n, *work)
        return rows.T
