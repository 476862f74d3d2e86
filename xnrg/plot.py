"""Pictures of results (extra `plot`). Each draws on `ax`, or on new axes, and returns them.

A variable with a `NAME_error` is drawn in a band of that half-width.
"""

from typing import Any

import numpy as np
import xarray as xr

from ._drawing import (
    axes_for,
    draw_curves,
    draw_levels,
    error_of,
    label_of,
    plain_text,
    ticks_of,
    variable,
)

__all__ = ["flow", "flow_derivative", "grid_map", "spectrum", "thermodynamics"]


def flow(run: xr.Dataset, *, parity: str = "even", ax: Any = None, **selection: Any) -> Any:
    """The rescaled levels against N. Further keywords select a point of the grid."""
    return draw_levels(variable(run, "levels", selection), parity, ax)


def flow_derivative(
    run: xr.Dataset,
    wrt: str | None = None,
    *,
    parity: str = "even",
    ax: Any = None,
    **selection: Any,
) -> Any:
    """The slopes of the rescaled levels with the coupling `wrt`, against N."""
    values = variable(run, "d_levels", selection | ({} if wrt is None else {"wrt": wrt}))
    ax = draw_levels(values, parity, ax)
    ax.set_ylabel(plain_text(f"∂(E/ω_N)/∂{values.wrt.item()}"))
    return ax


def thermodynamics(
    run: xr.Dataset, name: str = "entropy_imp", *, ax: Any = None, **selection: Any
) -> Any:
    """A variable of `solve`, `thermal` or `z_average` against temperature; χ is shown as T χ."""
    values = variable(run, name, selection)
    dim = "N" if "temperature" in run else "T"
    if dim not in values.dims:
        raise ValueError(f"{name} does not run over temperature")
    T = (
        variable(run, "temperature", {k: v for k, v in selection.items() if k in ("z", "N")})
        if dim == "N"
        else values["T"]
    )
    error = error_of(run, name, selection)
    if name == "chi_imp":
        error = None if error is None else error * T
        values = (values * T).assign_attrs(long_name=f"T × {label_of(values)}")
    ax = draw_curves(ax, T, values, dim, error)
    ax.set_xscale("log")
    return ax


def spectrum(
    run: xr.Dataset, name: str = "A", *, linear: bool = False, ax: Any = None, **selection: Any
) -> Any:
    """A variable of `green` or `dmft.solve` against ω, logarithmic above 10 T."""
    values = variable(run, name, selection)
    ax = draw_curves(
        ax,
        values["omega"] if "omega" in values.dims else values,
        values,
        "omega",
        error_of(run, name, selection),
    )
    if not linear:
        T = float(np.min(run.coords["T"].values if "T" in run.coords else run.attrs["T"]))
        ax.set_xscale("symlog", linthresh=10 ** np.round(np.log10(10 * T)))
        ax.xaxis.get_major_locator().set_params(numticks=7)
    return ax


def grid_map(
    values: xr.Dataset | xr.DataArray, name: str | None = None, *, ax: Any = None, **selection: Any
) -> Any:
    """A colour map over two axes: of a DataArray, or of the variable `name` of a result."""
    if isinstance(values, xr.DataArray):
        name = str(values.name or "value")
        values = values.to_dataset(name=name)
    data = variable(values, name or "entropy_imp", selection)
    if data.ndim != 2 or data.dtype.kind == "c":
        raise ValueError(
            f"a map needs real values over two axes, and {data.name} has {data.dims}: "
            "select with keywords"
        )
    ax = axes_for(ax)
    x, y = (data[dim] for dim in data.dims)
    mesh = ax.pcolormesh(ticks_of(x), ticks_of(y), data.values.T, shading="nearest")
    ax.figure.colorbar(mesh, ax=ax, label=label_of(data))
    ax.set(xlabel=label_of(x), ylabel=label_of(y))
    return ax
