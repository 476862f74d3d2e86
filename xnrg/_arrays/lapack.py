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


def _tridiagonal_vectors(diagonal: np.ndarray, below: np.ndarray, count: int) -> np.ndarray:
    """The lowest, as rows. A few come from MRRR, and many from divide and conquer."""
    n = len(diagonal)
    if count < n / 7:
        vectors, unused = np.empty((count, n)), np.zeros(1)
        problem = n, diagonal.copy(), below.copy(), unused, unused, 1, count
        results = 0, np.empty(n), vectors, n, count, np.empty(2 * count, np.intc), 0
        work = np.empty(18 * n), 18 * n, np.empty(10 * n, np.intc), 10 * n
        with suppress(np.linalg.LinAlgError):
            _call("dstemr", b"V", b"I", *problem, *results, *work)
            if np.abs(vectors @ vectors.T - np.eye(count)).max() < 1e-13:
                return vectors
    vectors, size = np.empty((n, n)), n * n + 4 * n + 1
    work = np.empty(size), size, np.empty(5 * n + 3, np.intc), 5 * n + 3
    _call("dstedc", b"I", n, diagonal, below, vectors, n, *work)
    return vectors[:count]


def can_stop_early(stack: np.ndarray) -> bool:
    fits = stack.dtype == np.float64 and len(stack) == 1 and stack.flags.c_contiguous
    return fits and stack.shape[1] <= _LARGEST and all(map(_routine, _SIGNATURES))


def eigh_lowest(
    stack: np.ndarray, wanted: Callable[[np.ndarray], int]
) -> tuple[np.ndarray, np.ndarray]:
    """All eigenvalues of one real matrix, which it overwrites, and `wanted(values)` vectors."""
    n = stack.shape[1]
    diagonal, below, reflectors, work = (
        np.empty(n),
        np.zeros(n),
        np.empty(n),
        np.empty(64 * n + 5000),
    )
    _call("dsytrd", b"U", n, stack, n, diagonal, below, reflectors, work, len(work))
    values = diagonal.copy()[None]
    _call("dsterf", n, values, below.copy())
    if not (count := wanted(values)):
        return values, np.empty((1, n, 0))
    vectors = _tridiagonal_vectors(diagonal, below, count)
    _call("dormtr", b"L", b"U", b"N", n, count, stack, n, reflectors, vectors, n, work, len(work))
    return values, np.ascontiguousarray(vectors.T)[None]
