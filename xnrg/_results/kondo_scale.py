"""The Kondo temperature of a result, by the usual definitions."""

from collections.abc import Callable
from functools import partial
from typing import Literal, TypeAlias, overload

import numpy as np
import xarray as xr

from .. import _checks
from .._errors.oscillation import FILTER
from .._types import Unchecked

Definition: TypeAlias = Literal["entropy", "wilson", "chi", "conductance"]
Rule: TypeAlias = Callable[[np.ndarray, np.ndarray], float]  # from rising T and a variable to T_K

_INTERPOLATION = 2  # twice the spacing changes T_K by three times its error, or by less on a bend
_WILSON = 0.0701  # T χ_imp at Wilson's T_K
# In the Fermi liquid χ(T) = χ(0) (1 - _CURVATURE (T/T_K)²), with T_K = 1/4χ(0). That is the value
# in the Kondo limit; at U = 0 it is a fifth larger.
_CURVATURE = np.sqrt(3) * np.pi**3 / 8


def _crossing(target: float, T: np.ndarray, values: np.ndarray) -> float:
    """The lowest of the rising T at which `values` rise through `target`, interpolated in ln T."""
    first = int(np.argmax(values >= target))
    pair = slice(first - 1, first + 1)
    return float(np.exp(np.interp(target, values[pair], np.log(T[pair])))) if first else np.nan


def _wilson(T: np.ndarray, chi: np.ndarray) -> float:
    moment = np.maximum(T * chi, 1e-300)
    return _crossing(np.log(_WILSON), T, np.log(moment))


def _quarter_of_chi(T: np.ndarray, chi: np.ndarray) -> float:
    """From the highest T in the Fermi liquid: further down, χ_imp is a small difference over T."""
    moment = T * chi
    cold = np.flatnonzero(np.maximum.accumulate(moment) < 0.025)
    if not cold.size or moment[cold[-1]] <= 0:
        return np.nan
    moment = moment[cold[-1]]
    return float(T[cold[-1]] / (4 * moment) * (1 - _CURVATURE * (4 * moment) ** 2))


def _half_conductance(T: np.ndarray, G: np.ndarray) -> float:
    """Half of that at the lowest T, which must lie on the plateau."""
    found = _crossing(-G[0] / 2, T, -G)
    return found if T[0] < found / 20 else np.nan


def _smooth(rule: Rule, T: np.ndarray, chi: np.ndarray) -> float:
    """Apply a rule to the χ of `solve`, without its oscillation from even to odd iterations."""
    if len(T) < 6:
        return np.nan
    moment = T * chi
    return rule(T[2:-2], (moment[2:-2] - np.convolve(moment, FILTER, "valid")) / T[2:-2])


def _temperature(run: Unchecked, name: str) -> tuple[xr.DataArray, str]:
    if isinstance(run, xr.Dataset) and name in run:
        for label, dim in (("temperature", "N"), ("T", "T")):
            if label in run.variables and dim in run[name].dims:
                return run[label], dim
    for line in getattr(run, "attrs", {}).get("omitted", "").splitlines():
        if line.startswith(f"{name}: "):
            raise ValueError(f"this result has no {line}")
    source = "green" if name == "conductance" else "solve, or of thermal"
    raise TypeError(f"run must be a result of {source} at several temperatures")


def _error(
    rule: Rule, T: np.ndarray, values: np.ndarray, errors: np.ndarray, sparse: bool
) -> float:
    """How far T_K moves within the errors, and if `sparse` with every other temperature alone."""
    found = rule(T, values)
    tilted = np.append(-errors[:1], errors[1:])  # a plateau may err against the curve above it
    moved = [rule(T, values + sign * x) for x in (errors, tilted) for sign in (1, -1)]
    coarser = [rule(T[start::2], values[start::2]) for start in (0, 1) if sparse]

    def spread(others: list[float]) -> float:
        return float(np.fmax.reduce(np.abs(np.subtract(others, found)), initial=np.nan))

    total = spread(moved) + (spread(coarser) / _INTERPOLATION if sparse else 0.0)
    return np.inf if np.isnan(total) and not np.isnan(found) else total


@overload
def kondo_temperature(
    run: xr.Dataset,
    entropy: float = ...,
    *,
    definition: Definition = ...,
    errors: Literal[False] = ...,
) -> xr.DataArray: ...


@overload
def kondo_temperature(
    run: xr.Dataset, entropy: float = ..., *, definition: Definition = ..., errors: Literal[True]
) -> xr.Dataset: ...


def kondo_temperature(
    run: xr.Dataset,
    entropy: float = 0.5,
    *,
    definition: Definition = "entropy",
    errors: bool = False,
) -> xr.DataArray | xr.Dataset:
    """T_K at each point of a result.

    Parameters
    ----------
    run
        A result over several temperatures.
    entropy
        The value for the definition "entropy".
    definition
        - "entropy": the lowest T at which S_imp falls through `entropy`.
        - "wilson": where T χ_imp = 0.0701.
        - "chi": 1/4χ_imp(0), which is 2.42 times Wilson's in the Kondo limit.
        - "conductance": where the conductance of `green` is half of that at its lowest T.
    errors
        Whether to return a Dataset of `kondo_temperature` and `kondo_temperature_error`. The error
        comes from those of the result, and from the interpolation between its temperatures.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        NaN, with a warning, where the temperatures do not show T_K.

    Examples
    --------
    >>> T_K = xnrg.kondo_temperature(xnrg.solve(xnrg.kondo(J=[0.4, 0.5]), N=14))
    >>> bool(T_K[0] < T_K[1])
    True
    """
    target = _checks.number("entropy", entropy, above=0)
    definitions: dict[str, tuple[str, Callable[..., float], str]] = {
        "entropy": (
            "entropy_imp",
            partial(_crossing, target),
            f"S_imp does not fall through {target:g}",
        ),
        "wilson": ("chi_imp", _wilson, f"T χ_imp does not fall through {_WILSON}"),
        "chi": ("chi_imp", _quarter_of_chi, "T χ_imp does not fall to a small positive value"),
        "conductance": (
            "conductance",
            _half_conductance,
            "the conductance does not halve from a plateau",
        ),
    }
    name, rule, problem = definitions[_checks.choice("definition", definition, definitions)]
    temperature, dim = _temperature(run, name)
    if _checks.flag("errors", errors) and f"{name}_error" not in run:
        raise ValueError(f"this result has no {name}_error, from which that of T_K would follow")
    if name == "chi_imp" and dim == "N":
        rule = partial(_smooth, rule)

    def find(T: np.ndarray, values: np.ndarray) -> float:
        order = np.argsort(T)
        return rule(T[order], values[order])

    found = xr.apply_ufunc(
        find, temperature, run[name], input_core_dims=[[dim]] * 2, vectorize=True
    )
    if missing := int(found.isnull().sum()):
        _checks.warn(
            f"{problem} at {missing} of {found.size} points, so T_K is NaN there; a longer chain "
            "or more temperatures may reach it",
            _checks.NumericalWarning,
        )
    found.attrs = {"long_name": "Kondo temperature"}
    found = found.transpose(*(d for d in run[name].dims if d != dim)).rename("kondo_temperature")
    if not errors:
        return found

    def estimate(T: np.ndarray, values: np.ndarray, sizes: np.ndarray) -> float:
        order = np.argsort(T)
        return _error(rule, T[order], values[order], sizes[order], sparse=dim == "T")

    curves = temperature, run[name], run[f"{name}_error"]
    error = xr.apply_ufunc(estimate, *curves, input_core_dims=[[dim]] * 3, vectorize=True)
    error.attrs = {"long_name": "estimated error of the Kondo temperature"}
    return found.to_dataset().assign(kondo_temperature_error=error.transpose(*found.dims))
