"""cuSOLVER's `XsyevBatched` for CuPy arrays, through nvmath-python. CuPy itself does not bind it.

It solves a whole stack in one call at any size. It needs CUDA 12.6.2 or later.
"""

import importlib
import threading
from collections.abc import Callable

import numpy as np

from .._types import Namespace
from .backend import Array

_TYPES = {"f": "CUDA_R_32F", "d": "CUDA_R_64F", "F": "CUDA_C_32F", "D": "CUDA_C_64F"}
WORKSPACE = 2**19  # about so many bytes for each matrix of a call, however small it is
_of_this_thread = threading.local()  # a handle must not be shared between threads or devices


def bindings() -> Namespace:
    """The module with `xsyev_batched`, or None if it cannot be reached."""
    try:
        module = importlib.import_module("nvmath.bindings.cusolverDn")
    except ImportError:
        return None
    return module if hasattr(module, "xsyev_batched") else None


def problem(matrices: Array, values: Array, address: Callable[[Array], int]) -> dict[str, int]:
    """The arguments that the solver shares with its query for workspace, by their names."""
    types = importlib.import_module("nvmath").CudaDataType
    return {
        "jobz": importlib.import_module("nvmath.bindings.cusolver").EigMode.VECTOR,
        "uplo": importlib.import_module("nvmath.bindings.cublas").FillMode.LOWER,
        "n": matrices.shape[1],
        "data_type_a": types[_TYPES[matrices.dtype.char]],
        "a": address(matrices),
        "lda": matrices.shape[1],
        "data_type_w": types[_TYPES[values.dtype.char]],
        "w": address(values),
        "compute_type": types[_TYPES[matrices.dtype.char]],
        "batch_size": matrices.shape[0],
    }


def eigh(stack: Array) -> tuple[Array, Array]:
    """Like CuPy's, for a stack of whole Hermitian matrices. It does not wait for the device."""
    cupy, library = importlib.import_module("cupy"), bindings()
    device, handles = cupy.cuda.runtime.getDevice(), vars(_of_this_thread)
    if device not in handles:
        handles[device] = {"handle": library.create(), "params": library.create_params()}
    library.set_stream(handles[device]["handle"], cupy.cuda.get_current_stream().ptr)
    # The solver reads by columns, and puts the vectors in place of the matrices.
    matrices = stack.mT.copy(order="C")
    values = cupy.empty(matrices.shape[:2], matrices.dtype.char.lower())
    arguments = handles[device] | problem(matrices, values, lambda array: array.data.ptr)
    device_bytes, host_bytes = library.xsyev_batched_buffer_size(**arguments)
    # What an earlier array left in the workspace can spoil the result: PyTorch issue 192483.
    on_device, info = cupy.zeros(device_bytes, np.int8), cupy.zeros(len(matrices), np.int32)
    on_host = np.zeros(host_bytes, np.int8)
    library.xsyev_batched(
        **arguments,
        buffer_on_device=on_device.data.ptr,
        workspace_in_bytes_on_device=device_bytes,
        buffer_on_host=on_host.ctypes.data,
        workspace_in_bytes_on_host=host_bytes,
        info=info.data.ptr,
    )
    if host_bytes:  # the host's workspace must outlive the work
        cupy.cuda.get_current_stream().synchronize()
    return values, matrices.mT
