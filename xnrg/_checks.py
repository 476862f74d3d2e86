"""Checks of user input, and the warnings that xnrg gives."""

import difflib
import math
import numbers
import os
import sys
import warnings
from collections import Counter
from collections.abc import Container, Iterable, Mapping
from concurrent.futures import CancelledError

import numpy as np
import xarray as xr

from ._types import Unchecked

# What may end a further run, and must not cost the result that is there already: a full disk, a
# lack of memory, a lost worker, or settings that the bath or the solver refuses.
RUN_FAILURES = OSError, MemoryError, ValueError, ArithmeticError, RuntimeError, CancelledError
_FOR_T = {"beta": "T=1/beta", "β": "T=1/β", "temperature": "T", "temp": "T", "kt": "T"}


class Damaged(ValueError):
    """A file is not as it was written."""


class TruncationWarning(UserWarning):
    """The cut, or a boson's cutoff, lies so low that no estimate of the error can be trusted.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=xnrg.TruncationWarning):
    ...     xnrg.solve(xnrg.kondo(0.3), N=6, keep=8)
    Traceback (most recent call last):
    TruncationWarning: ...
    """


class NumericalWarning(UserWarning):
    """Part of a result failed, did not converge, or is swamped by rounding.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=xnrg.NumericalWarning):
    ...     xnrg.kondo_temperature(xnrg.solve(xnrg.kondo(0.01), N=2))
    Traceback (most recent call last):
    NumericalWarning: ...
    """


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the caller's own code, however deep the call has gone."""
    package, frame, level = os.path.dirname(__file__) + os.sep, sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def shown(value: object) -> str:
    """A user's value for a message, which an array must not fill."""
    if isinstance(value, np.ndarray | xr.DataArray) and value.size > 4:
        return f"an array of {value.dtype} with the shape {value.shape}"
    text = " ".join(repr(value).split())
    return text if len(text) <= 80 else f"{text[:60]} ... {text[-15:]}"


def _unwrap(value: Unchecked) -> Unchecked:
    return value.item() if getattr(value, "shape", None) == () else value


def number(
    name: str,
    value: Unchecked,
    *,
    above: float | None = None,
    least: float | None = None,
    most: float | None = None,
) -> float:
    """A finite real number."""
    value = _unwrap(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {shown(value)}")
    result = float(value)
    if not math.isfinite(result):
        raise ValueError(f"{name} must be finite, not {value}")
    if above is not None and result <= above:
        raise ValueError(f"{name} must be greater than {above:g}, not {value}")
    if least is not None and result < least:
        raise ValueError(f"{name} must be at least {least:g}, not {value}")
    if most is not None and result > most:
        raise ValueError(f"{name} must be at most {most:g}, not {value}")
    return result


def positive(name: str, value: Unchecked) -> float:
    return number(name, value, above=0)


def between(name: str, value: Unchecked, low: float, high: float) -> float:
    """Strictly between."""
    if not low < (result := number(name, value)) < high:
        raise ValueError(f"{name} must lie between {low:g} and {high:g}, not {value}")
    return result


def integer(name: str, value: Unchecked, *, least: int, most: int | None = None) -> int:
    """A whole number; 1e3 counts as one."""
    if not number(name, value, least=least, most=most).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value}")
    return int(value)


def count(name: str, value: Unchecked) -> int:
    return integer(name, value, least=1)


def flag(name: str, value: Unchecked) -> bool:
    if not isinstance(_unwrap(value), bool):
        raise TypeError(f"{name} must be True or False, not {shown(value)}")
    return bool(value)


def reals(
    name: str,
    value: Unchecked,
    *,
    max_ndim: int | None = 1,
    empty: bool = False,
    infinite: bool = False,
) -> np.ndarray:
    """A float64 copy of a finite number or array. With `infinite`, +∞ is allowed too."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be a number or a flat list of numbers") from None
    if array.dtype == object and all(isinstance(x, numbers.Real) for x in array.flat):
        array = array.astype(float)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number or a list of them, not {shown(value)}")
    if max_ndim is not None and array.ndim > max_ndim:
        raise ValueError(f"{name} must be a number or a flat list, but has shape {array.shape}")
    if array.size == 0 and not empty:
        raise ValueError(f"{name} is empty")
    if not (np.isfinite(array) | (np.isposinf(array) & infinite)).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return array.astype(float)


def interval(coupling: str, between: Unchecked) -> np.ndarray:
    """Its two ends, the lower first."""
    ends = np.sort(np.atleast_1d(reals("between", between)))
    if len(ends) != 2 or ends[0] == ends[1]:
        raise ValueError(f"between must be two different values of {coupling}, not {between}")
    return ends


def unknown(what: str, name: Unchecked, known: Iterable[str]) -> str:
    """The message for a name that is not among the known ones."""
    names = list(known)
    folded = {candidate.lower(): candidate for candidate in names}
    close = difflib.get_close_matches(str(name).lower(), folded, n=1)
    hint = f"did you mean {folded[close[0]]!r}? " if close else ""
    if str(name).lower() in _FOR_T and "T" in names:
        hint = f"give the temperature as {_FOR_T[str(name).lower()]}; "
    elif str(name).lower() in _FOR_T and "T_min" in names:
        hint = "each iteration has its own temperature, down to T_min, and thermal takes any T; "
    return f"unknown {what} {shown(name)}; {hint}known: {', '.join(names) or 'none'}"


def choice(name: str, value: Unchecked, known: Iterable[str]) -> str:
    names = list(known)
    if not isinstance(value, str) or value not in names:
        raise ValueError(unknown(name, value, names))
    return value


def names(name: str, value: Unchecked) -> tuple[str, ...]:
    """One name or several, none of them twice."""
    listed = (
        tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    )
    if not all(isinstance(item, str) for item in listed):
        raise TypeError(f"{name} must be a name or a list of names, not {shown(value)}")
    for item, times in Counter(listed).items():
        if times > 1:
            raise ValueError(f"{name} names {item!r} twice")
    return tuple(map(str, listed))


def _weight(variable: xr.DataArray, given: Unchecked) -> xr.Variable:
    """Shaped like the variable, with its grid as it stands."""
    name = variable.name
    if isinstance(given, xr.DataArray):
        if extra := set(given.dims) - set(variable.dims):
            raise ValueError(
                f"the weights of {name} have the axis {extra.pop()!r}, which it has not"
            )
        try:
            given = xr.align(given, variable, join="exact")[0].variable.set_dims(variable.sizes)
        except ValueError:
            raise ValueError(f"the weights of {name} must have the labels that it has") from None
    values = np.asarray(given)
    if values.dtype.kind not in "biufc" or not np.isfinite(values).all():
        raise ValueError(f"the weights of {name} must be finite numbers")
    if values.ndim and values.shape != variable.shape:
        raise ValueError(
            f"the weights of {name} must have its shape {dict(variable.sizes)}, and not "
            f"{values.shape}; a DataArray may leave axes out"
        )
    return xr.Variable(variable.dims, np.broadcast_to(values * 1.0, variable.shape))


def shaped_weights(
    run: xr.Dataset, given: Unchecked, constant: Container[str]
) -> dict[str, xr.Variable]:
    """What a `back` was passed, on any variables but errors and the `constant` ones."""
    if not isinstance(given, Mapping) or not given:
        raise TypeError("back takes a dict from names of variables to their weights")
    known = [x for x in map(str, run.data_vars) if x not in constant and not x.endswith("_error")]
    return {
        name: _weight(run[choice("variable in the weights", name, known)], x)
        for name, x in given.items()
    }


def coupling(name: str, value: Unchecked) -> float | np.ndarray | xr.DataArray:
    """One of a bath: a number, or its values on a grid."""
    if isinstance(value, xr.DataArray) and value.ndim:
        return value.copy(data=reals(name, value, max_ndim=None))
    array = reals(name, value)
    return array if array.ndim else float(array)
