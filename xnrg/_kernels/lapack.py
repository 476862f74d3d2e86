"""SciPy's BLAS and LAPACK, called in place and without the GIL, which SciPy's own wrappers hold.

NumPy's `eigh` works in double precision whatever it is given.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np

_ROUTINES = {"f": "ssyevd", "F": "cheevd"}
# How many arguments each routine has, and how many of them are integers.
_SIGNATURES = {"ssyevd": (11, 6), "cheevd": (13, 7), "ssytrd": (10, 4), "dsytrd": (10, 4)}
_SIGNATURES |= {f"{prefix}gemm": (13, 6) for prefix in "sdcz"}
_LARGEST = 30_000  # the workspace of 2n² must fit a 32-bit integer

_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def address(name: str) -> int | None:
    """None if SciPy's build has another signature, such as one with 64-bit integers."""
    from scipy.linalg import cython_blas, cython_lapack

    capsule = (cython_blas if name.endswith("gemm") else cython_lapack).__pyx_capi__[name]
    signature = _name_of(capsule)
    arguments = signature.decode().partition("(")[2].rstrip(")").split(", ")
    fits = (len(arguments), arguments.count("int *")) == _SIGNATURES[name]
    return _address_of(capsule, signature) if fits else None


@cache
def _routine(name: str) -> Callable[..., None] | None:
    found = address(name)
    return (
        ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * _SIGNATURES[name][0])(found) if found else None
    )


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
