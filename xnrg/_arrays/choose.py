"""From the options `backend` and `device` to a `Backend`."""

import importlib
import sys
from contextlib import suppress
from dataclasses import replace
from typing import get_args

import numpy as np

from .. import _checks
from .._checks import warn
from .._types import BackendName, Device, Namespace
from . import cusolver
from .backend import Backend, Routes

_NAMES = get_args(BackendName)

# Before version 2.12, PyTorch loops over a stack of larger matrices, so padding would not pay.
_SMALL_STACKS = ((8.0, "stacked"), (16.0, "stacked"), (32.0, "stacked"))

_OLD_CARDS = 'A card before Turing (compute capability 7.5) needs "cuda12"'


class BackendError(ValueError):
    """The backend or device that was asked for is not there."""


class _Unusable(BackendError):
    """There is a GPU, but the library cannot work on it."""


def probe(backend: Backend) -> Backend:
    """Run one kernel, one product and one eigensolve, each of which loads a CUDA library."""
    xp = backend.xp
    try:
        with backend.active():
            matrix = 2.0 * backend.upload(np.array([[1.0, 0.5], [0.5, 1.0]]))
            values = backend.to_host(xp.linalg.eigh(matrix @ matrix)[0])
        if not np.allclose(values, [1.0, 9.0]):
            raise ArithmeticError(f"eigenvalues {values} in place of 1 and 9")
    except Exception as error:  # a missing library has no one class of error
        raise _Unusable(
            f'backend="{backend.name}" found a GPU but cannot compute on it ({error}): the extras '
            '"cuda12" and "cuda13" bring the CUDA libraries; take the one that matches your '
            f"driver. {_OLD_CARDS}"
        ) from error
    return backend


def current_gpu() -> int | None:
    """The one that CuPy uses on this thread, if the program has loaded CuPy and there is one."""
    with suppress(KeyError, AttributeError, RuntimeError, OSError):
        return int(sys.modules["cupy"].cuda.runtime.getDevice())
    return None


def _cupy(device: Device, current: int | None) -> Backend:
    try:
        cupy = importlib.import_module("cupy")
    except ImportError as error:
        raise BackendError(
            'backend="cupy" needs CuPy, which is not installed: install the extra "cuda12" or '
            f'"cuda13" to match your driver, as in pip install ".[cuda12]". {_OLD_CARDS}'
        ) from error
    try:
        count, reason = cupy.cuda.runtime.getDeviceCount(), "no CUDA device"
    except (RuntimeError, OSError) as error:
        count, reason = 0, str(error)
    if not count:
        raise BackendError(
            f'backend="cupy" found CuPy but no usable GPU ({reason}): install an NVIDIA driver, '
            'or use backend="numpy"'
        )
    if device in (None, "cuda"):
        device = cupy.cuda.runtime.getDevice() if current is None else current
    index = str(getattr(device, "id", device)).removeprefix("cuda:")
    if not index.isdecimal() or int(index) >= count:
        raise BackendError(f"device={device!r} is not one of the GPUs 0 to {count - 1}")
    xp = importlib.import_module("array_api_compat.cupy")
    routes = Routes()
    if cusolver.bindings() is not None and not cupy.cuda.runtime.is_hip:
        routes.names.insert(0, "XsyevBatched")
    return probe(Backend("cupy", xp, int(index), routes=routes))


def _torch(device: Device) -> Backend:
    try:
        torch = importlib.import_module("torch")
    except ImportError as error:
        raise BackendError(
            'backend="torch" needs PyTorch, which is not installed: install the extra "torch"'
        ) from error
    name = "cpu" if device is None else f"cuda:{device}" if str(device).isdecimal() else device
    try:
        place = torch.zeros(1, dtype=torch.float64, device=name).device
    except (RuntimeError, TypeError, AssertionError) as error:
        raise BackendError(f"device={device!r} cannot hold PyTorch's float64: {error}") from error
    xp = importlib.import_module("array_api_compat.torch")
    if place.type == "cpu":
        return Backend("torch", xp, place, table=())
    return Backend("torch", xp, place, table=None if torch.__version__ >= "2.12" else _SMALL_STACKS)


def _namespace(xp: Namespace, device: Device) -> Backend:
    if not all(hasattr(xp, name) for name in ("asarray", "concat", "linalg", "float64")):
        raise TypeError(f"backend must be one of {', '.join(_NAMES)}, or an array namespace")
    name = getattr(xp, "__name__", type(xp).__name__)
    try:
        probe = xp.zeros(1, dtype=xp.float64, device=device)
        probe[0] = 1.0
    except (TypeError, ValueError) as error:
        raise BackendError(
            f"backend {name} needs writable float64 arrays on device={device!r}: {error}"
        ) from error
    return Backend(f"{name} (array API)", xp, device)


def choose_backend(
    backend: str | Namespace, device: Device, workers: int, current: int | None = None
) -> Backend:
    """Resolve a name or a namespace. Only NumPy gets our threads; the others have their own.

    `current` is the `current_gpu` of the thread that made the call, if this is another.
    """
    if isinstance(backend, str):
        name = _checks.choice("backend", backend, _NAMES)
    else:
        module = getattr(backend, "__name__", "")
        name = module.removeprefix("array_api_compat.")
        if name not in _NAMES or backend is not importlib.import_module(module):
            return _namespace(backend, device)
    if name == "auto":
        try:
            if device != "cpu":
                return replace(_cupy(device, current), optional=device is None)
        except BackendError as error:
            if device is not None:
                raise
            if isinstance(error, _Unusable):
                warn(f"{error}. This run uses NumPy")
        name = "numpy"
    if name != "numpy":
        return _cupy(device, current) if name == "cupy" else _torch(device)
    if device not in (None, "cpu"):
        raise BackendError(f'device={device!r} needs another backend: "numpy" has only "cpu"')
    return Backend("numpy", np, None, workers, table=())


def device_name(backend: Backend) -> str:
    """That of a backend's GPU."""
    cuda = importlib.import_module(backend.name).cuda
    if backend.name == "cupy":
        return cuda.runtime.getDeviceProperties(backend.device)["name"].decode()
    return cuda.get_device_name(backend.device)
