"""The average of a result over z."""

import numpy as np
import xarray as xr

from .. import _checks
from .._types import Numbers

# What belongs to the impurity. Totals such as `free_energy` change with the length of the chain.
_AVERAGED = (
    "entropy_imp",
    "heat_capacity_imp",
    "chi_imp",
    "expectation",
    "d_expectation",
    "d_free_energy",
    "d2_free_energy",
    "d3_free_energy",
    "d4_free_energy",
    "d_entropy",
)
_WITHIN_THE_GAP = ("gap_edge", "subgap_levels", "d_subgap_levels", "d2_subgap_levels")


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
        Over T. Totals such as `free_energy` are left out.

    Examples
    --------
    >>> run = xnrg.solve(xnrg.kondo(J=0.3), z=[0.5, 1], N=8)
    >>> xnrg.z_average(run, T=[0.1, 0.2]).entropy_imp.dims
    ('T',)
    """
    if not isinstance(run, xr.Dataset) or "entropy_imp" not in run or "z" not in run.dims:
        raise ValueError("run must be a result of solve or thermal with a list of z")
    chosen = run[[name for name in _AVERAGED if name in run]]
    if "temperature" not in run:
        if T is not None:
            raise ValueError("T applies to results of solve; give it to thermal itself")
        return chosen.mean("z", keep_attrs=True, skipna=False)
    nodes = run.temperature.transpose("z", "N").values
    if nodes.shape[1] < 6 or (np.diff(run.N) != 1).any():
        raise ValueError("run must have at least six consecutive iterations")
    low, high = nodes[:, -2].max() * (1 - 1e-9), nodes[:, 1].min() * (1 + 1e-9)
    own = nodes[np.argmax(run.z.values)]
    T = own[(own >= low) & (own <= high)] if T is None else np.atleast_1d(_checks.reals("T", T))
    if T.min() < low or T.max() > high:
        raise ValueError(f"T must lie between {low:.6g} and {high:.6g}, which every z reaches")
    weights = np.zeros((len(nodes), len(T), nodes.shape[1]))
    for table, own in zip(weights, nodes, strict=True):
        for parity in (0, 1):
            table[:, parity::2] = _interpolation(np.log(own[parity::2]), np.log(T)) / (
                2 * len(nodes)
            )
    operator = xr.DataArray(weights, {"T": ("T", T, {"long_name": "temperature"})}, ("z", "T", "N"))
    averaged = xr.Dataset(attrs=run.attrs)
    for name, values in chosen.items():
        dims = ["T" if dim == "N" else dim for dim in values.dims if dim != "z"]
        averaged[name] = (
            xr.dot(values, operator, dim=["z", "N"]).transpose(*dims).assign_attrs(values.attrs)
        )
    for name in [name for name in _WITHIN_THE_GAP if name in run]:
        averaged[name] = run[name].mean("z", keep_attrs=True, skipna=False)
    return averaged
