"""An array namespace that computes with NumPy and keeps a record of every call.

xnrg takes it for a foreign library, so a run on it makes the calls that it would make on a GPU.
"""

import inspect
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import array_api_compat.numpy as numpy_api
import numpy as np

_VIEWS = {"reshape", "permute_dims", "broadcast_to", "diagonal", "real", "imag", "moveaxis", "flip"}
_OPERATORS = "add sub mul truediv matmul and or".split()  # noqa: SIM905
_OTHERS = "neg invert lt le gt ge eq ne setitem".split()  # noqa: SIM905


@dataclass
class Call:
    """`copies` counts the kernels that CuPy adds: for operands that are not contiguous, and for
    each piece that is joined. `shape` is that of the result, and `inner` the length of a sum."""

    name: str
    shape: tuple[int, ...]
    bytes: int
    copies: int = 0
    inner: int = 0

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    return value.values if isinstance(value, Counted) else value


class Counted:
    """An array whose operators report to its namespace."""

    __array_ufunc__ = None

    def __init__(self, values: np.ndarray, xp: "Counting") -> None:
        self.values, self.xp = values, xp
        self.shape, self.dtype, self.ndim = values.shape, values.dtype, values.ndim

    @property
    def mT(self) -> "Counted":
        return Counted(self.values.mT, self.xp)

    def __getitem__(self, index: Any) -> "Counted":
        return Counted(np.asarray(self.values[index]), self.xp)

    def __dlpack__(self, **options: Any) -> Any:
        self.xp.calls.append(Call("to host", self.shape, self.values.nbytes))
        return self.values.copy().__dlpack__(**options)


def _operator(name: str) -> Callable[..., Any]:
    def method(self: Counted, *others: Any) -> Any:
        label = "matmul" if "matmul" in name else name
        return self.xp.record(label, getattr(np.ndarray, f"__{name}__"), self, *others)

    return method


for _name in [*(prefix + x for x in _OPERATORS for prefix in ("", "r", "i")), *_OTHERS]:
    setattr(Counted, f"__{_name}__", _operator(_name))


class Counting:
    __name__ = "counting"

    def __init__(self, target: Any = numpy_api, root: "Counting | None" = None) -> None:
        self.target, self.root = target, root or self
        self.calls: list[Call] = []
        self.seconds = 0.0  # spent in those calls

    def __getattr__(self, name: str) -> Any:
        value = getattr(self.target, name)
        if name == "linalg":
            return Counting(value, self)
        if inspect.isclass(value) or not callable(value):
            return value
        return lambda *args, **options: self.root.record(name, value, *args, **options)

    def record(self, name: str, function: Callable[..., Any], *args: Any, **options: Any) -> Any:
        start = time.perf_counter()
        result = self._record(name, function, *args, **options)
        self.seconds += time.perf_counter() - start
        return result

    def _record(self, name: str, function: Callable[..., Any], *args: Any, **options: Any) -> Any:
        plain = _plain(args)
        result = function(*plain, **options)
        if name == "setitem":
            written = plain[0][plain[1]]
            self.calls.append(Call(name, written.shape, 2 * written.nbytes))
            return None
        arrays = result if isinstance(result, tuple) else (result,)
        if not isinstance(arrays[-1], np.ndarray | np.generic):
            return result
        last = np.asarray(arrays[-1])
        given = [x for x in plain if isinstance(x, np.ndarray)]
        call = Call(name, last.shape, last.nbytes + sum(x.nbytes for x in given))
        if name == "matmul":
            call.copies = sum(x.ndim > 2 and not x.flags.c_contiguous for x in given)
            call.inner = given[0].shape[-1]
        elif name in ("concat", "stack"):
            call.copies, call.bytes = len(plain[0]) - 1, 2 * last.nbytes
        if name not in _VIEWS and not (name == "asarray" and isinstance(args[0], Counted)):
            self.calls.append(call)
        elif last.size and not np.may_share_memory(last, given[0]):
            self.calls.append(Call("hidden copy", last.shape, 2 * last.nbytes))
        wrapped = tuple(Counted(np.asarray(x), self) for x in arrays)
        return wrapped if isinstance(result, tuple) else wrapped[0]
