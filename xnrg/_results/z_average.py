"""The average of a result over z."""

import numpy as np
import xarray as xr

from .. import _checks
from .._quantities.quantity import QUANTITIES, variable_name
from .._types import Numbers

_WITHIN_THE_GAP = ("gap_edge", "subgap_levels", "d_subgap_levels", "d2_subgap_levels")
_MOST_REMOVED = 0.9  # of an error: the scatter over z may have other causes too
# The share of that scatter which counts, for three phases and for fewer.
_OF_MANY, _OF_FEW = 0.9, 0.7


def _of_the_impurity() -> tuple[str, ...]:
    """Totals such as `free_energy` are not among them: they change with the length of the chain."""
    return tuple(variable_name(x.name, order) for x in QUANTITIES.values() for order in x.averaged)


def _interpolation(nodes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Weights [x, node] of a local fit in x = ln T, exact for a Curie law and for a term ∝ T."""
    count = min(6, len(nodes))

    def basis(y: np.ndarray) -> np.ndarray:
        return np.array([y**0, y, np.exp(-y), np.exp(y), y**2, y**3][:count])

    weights = np.zeros((len(x), len(nodes)))
    for row, point in zip(weights, x, strict=True):
        near = np.argsort(np.abs(nodes - point), kind="stable")[:count]
        row[near] = np.linalg.solve(basis(nodes[near] - point), basis(np.array(0.0)))
    return weights


def _oscillation(curves: xr.DataArray, phases: np.ndarray) -> xr.DataArray:
    """The part of their errors that the average over `curves` surely removes.

    Each curve's error holds its oscillation in ln T, whose phase turns once with z. The scatter of
    the curves measures that. Fewer than three phases may have hit its crests, and so count less.
    """
    scatter = abs(curves - curves.mean("z", skipna=False)).mean("z", skipna=False)
    outlasting = abs(np.exp(2j * np.pi * phases).mean())
    distinct = len(np.unique(np.round(phases, 9) % 1))
    return (_OF_MANY if distinct > 2 else _OF_FEW) * (1 - outlasting) * scatter


def _averaged(curves: xr.Dataset, phases: np.ndarray) -> xr.Dataset:
    """Over the axis z, along which the oscillation has these `phases`, in periods."""
    mean = curves.mean("z", keep_attrs=True, skipna=False)
    for name in [name for name in _of_the_impurity() if f"{name}_error" in curves]:
        total, removed = mean[f"{name}_error"], _oscillation(curves[name], phases)
        split = mean.get(f"{name}_error_by_cause")
        of_mesh = total
        if split is not None:
            is_mesh = split.cause == "discretization"
            of_mesh = split.where(is_mesh, 0.0).sum("cause")
        removed = removed.clip(max=_MOST_REMOVED * of_mesh)
        total.values = (total - removed).values
        if split is not None:
            split.values = (split - is_mesh * removed).values
    return mean


def _by_parity(run: xr.Dataset, nodes: np.ndarray, T: np.ndarray) -> xr.Dataset:
    """Even iterations at the temperatures T, and after them along z the odd ones."""
    found, axis = [], {"T": ("T", T, {"long_name": "temperature"})}
    for parity in (0, 1):
        own, logs = run.isel(N=slice(parity, None, 2)), np.log(nodes[:, parity::2])
        fitted = [_interpolation(x, np.log(T)) for x in logs]
        # Errors are not smooth, and a fit through them could go below zero.
        linear = [
            np.transpose([np.interp(-np.log(T), -x, unit) for unit in np.eye(len(x))]) for x in logs
        ]
        curves = xr.Dataset()
        for name, values in own.items():
            weights = xr.DataArray(
                linear if "_error" in str(name) else fitted, axis, ("z", "T", "N")
            )
            dims = ["T" if dim == "N" else dim for dim in values.dims]
            curves[name] = (
                xr.dot(values, weights, dim="N").transpose(*dims).assign_attrs(values.attrs)
            )
        found.append(curves)
    return xr.concat(found, "z", data_vars="all", coords="minimal", compat="override")


def _with_errors(run: xr.Dataset, names: tuple[str, ...]) -> xr.Dataset:
    suffixes = "", "_error", "_error_by_cause"
    return run[[name + x for name in names for x in suffixes if name + x in run]]


def z_average(run: xr.Dataset, T: Numbers | None = None) -> xr.Dataset:
    """Average the impurity's thermodynamics and derivatives over z.

    For a result of `solve`, even and odd iterations are interpolated apart and then averaged,
    which removes their oscillation too.

    Parameters
    ----------
    run
        A result of `solve` or `thermal`, with a list of z.
    T
        The common temperatures, for a result of `solve`. By default those of the largest z, as far
        as all reach.

    Returns
    -------
    xarray.Dataset
        Over T, with errors. Totals such as `free_energy` are left out.

    Examples
    --------
    >>> run = xnrg.solve(xnrg.kondo(J=0.3), z=[0.5, 1], N=8)
    >>> xnrg.z_average(run, T=[0.1, 0.2]).entropy_imp.dims
    ('T',)
    """
    if not isinstance(run, xr.Dataset) or "entropy_imp" not in run or "z" not in run.dims:
        raise ValueError("run must be a result of solve or thermal with a list of z")
    chosen = _with_errors(run, _of_the_impurity())
    if "temperature" not in run:
        if T is not None:
            raise ValueError("T applies to results of solve; give it to thermal itself")
        return _averaged(chosen, run.z.values)
    nodes = run.temperature.transpose("z", "N").values
    if nodes.shape[1] < 6 or (np.diff(run.N) != 1).any():
        raise ValueError("run must have at least six consecutive iterations")
    low, high = nodes[:, -2].max() * (1 - 1e-9), nodes[:, 1].min() * (1 + 1e-9)
    own = nodes[np.argmax(run.z.values)]
    T = own[(own >= low) & (own <= high)] if T is None else np.atleast_1d(_checks.reals("T", T))
    if T.min() < low or T.max() > high:
        raise ValueError(f"T must lie between {low:.6g} and {high:.6g}, which every z reaches")
    # Odd iterations are half a period from even ones.
    averaged = _averaged(_by_parity(chosen, nodes, T), np.append(run.z, run.z + 0.5))
    for name, values in _with_errors(run, _WITHIN_THE_GAP).items():
        averaged[name] = values.mean("z", keep_attrs=True, skipna=False)
    return averaged.assign_attrs(run.attrs)
