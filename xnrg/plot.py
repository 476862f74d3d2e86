"""Pictures of results (extra `plot`). Each draws on `ax`, or on new axes, and returns them.

A variable with a `NAME_error` is drawn in a band of that half-width.
"""

from typing import Any

import numpy as np
import xarray as xr

from . import _checks

__all__ = ["flow", "flow_derivative", "grid_map", "spectrum", "thermodynamics"]

_MAX_CURVES = 64


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('xnrg.plot needs matplotlib: install the extra "plot"') from error
    return pyplot.subplots(layout="constrained")[1]


def _variable(run: xr.Dataset, name: str, selection: dict[str, Any]) -> xr.DataArray:
    if not isinstance(run, xr.Dataset):
        raise TypeError(f"run must be a result of xnrg, not {type(run).__name__}")
    for line in run.attrs.get("omitted", "").splitlines():
        if name not in run and line.startswith(f"{name.removeprefix('d_')}: "):
            raise ValueError(f"this result has no {line}")
    values = run[_checks.choice("variable", name, map(str, run.data_vars))]
    for dim, label in selection.items():
        inexact = values[_checks.choice("axis", dim, map(str, values.dims))].dtype.kind == "f"
        values = values.sel({dim: label}, method="nearest" if inexact else None)
    return values.squeeze([dim for dim in values.dims if values.sizes[dim] == 1])


def _text(text: Any) -> str:
    """A user's name as matplotlib can draw it: a formula if it is one, and else to the letter."""
    from matplotlib.mathtext import MathTextParser

    text = str(text)
    try:
        if "$" in text:
            MathTextParser("path").parse(text)
    except ValueError:
        return text.replace("$", r"\$")
    return text


def _label(values: xr.DataArray) -> str:
    return _text(values.attrs.get("long_name", values.name))


def _ticks(axis: xr.DataArray) -> Any:
    return [*map(_text, axis.values)] if axis.dtype.kind in "OUT" else axis.values


def _error(run: xr.Dataset, name: str, selection: dict[str, Any]) -> xr.DataArray | None:
    return _variable(run, f"{name}_error", selection) if f"{name}_error" in run else None


def _band(ax: Any, x: Any, y: np.ndarray, error: np.ndarray, colour: Any) -> None:
    """The curves alone set the limits of the axes."""
    limits = ax.dataLim.frozen()
    ax.fill_between(x, y - error, y + error, color=colour, alpha=0.25, linewidth=0)
    ax.dataLim.set(limits)
    ax.autoscale_view()


def _curves(
    ax: Any, x: xr.DataArray, y: xr.DataArray, dim: str, error: xr.DataArray | None = None
) -> Any:
    """One labelled line along `dim` for every combination of the other axes, in its band."""
    if dim not in y.dims:
        raise ValueError(f"{y.name} does not run over {dim}")
    others = [d for d in y.dims if d != dim]
    if y.size // y.sizes[dim] > _MAX_CURVES:
        raise ValueError(
            f"too many curves: select on {', '.join(map(str, others))}, or use grid_map"
        )
    ax, x = _axes(ax), x.broadcast_like(y)
    for index in np.ndindex(*(y.sizes[d] for d in others)):
        where = dict(zip(others, index, strict=True))
        labels = [(d, y[d].values[i]) for d, i in where.items()]
        text = [f"{d} = {v:.4g}" if isinstance(v, float) else f"{d} = {v}" for d, v in labels]
        line = y.isel(where).values
        for part, pick in (
            (("Re", np.real), ("Im", np.imag)) if y.dtype.kind == "c" else [("", np.real)]
        ):
            label = _text(", ".join(filter(None, [part, *text])))
            # A legend leaves out a label that starts with an underscore.
            label = f" {label}" if label.startswith("_") else label
            places, values = _ticks(x.isel(where)), pick(line)
            (drawn,) = ax.plot(places, values, label=label or None)
            if error is not None:
                _band(ax, places, values, pick(error.isel(where).values), drawn.get_color())
    if 1 < len(ax.lines) <= 12 and ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    ax.set(xlabel=_label(x), ylabel=_label(y))
    return ax


def _levels(values: xr.DataArray, parity: str, ax: Any) -> Any:
    if extra := set(map(str, values.dims)) - {"N", "level"}:
        raise ValueError(f"select one value of {', '.join(sorted(extra))}, as a keyword")
    if _checks.choice("parity", parity, ("even", "odd", "both")) != "both":
        values = values.isel(N=values.N.values % 2 == (parity == "odd"))
    ax = _axes(ax)
    ax.plot(values.N.values, values.transpose("N", ...).values, color="C0", linewidth=0.9)
    ax.set(xlabel="iteration N" + f" ({parity})" * (parity != "both"), ylabel=_label(values))
    return ax


def flow(run: xr.Dataset, *, parity: str = "even", ax: Any = None, **selection: Any) -> Any:
    """The rescaled levels against N. Further keywords select a point of the grid."""
    return _levels(_variable(run, "levels", selection), parity, ax)


def flow_derivative(
    run: xr.Dataset,
    wrt: str | None = None,
    *,
    parity: str = "even",
    ax: Any = None,
    **selection: Any,
) -> Any:
    """The slopes of the rescaled levels with the coupling `wrt`, against N."""
    values = _variable(run, "d_levels", selection | ({} if wrt is None else {"wrt": wrt}))
    ax = _levels(values, parity, ax)
    ax.set_ylabel(_text(f"∂(E/ω_N)/∂{values.wrt.item()}"))
    return ax


def thermodynamics(
    run: xr.Dataset, name: str = "entropy_imp", *, ax: Any = None, **selection: Any
) -> Any:
    """A variable of `solve`, `thermal` or `z_average` against temperature; χ is shown as T χ."""
    values = _variable(run, name, selection)
    dim = "N" if "temperature" in run else "T"
    if dim not in values.dims:
        raise ValueError(f"{name} does not run over temperature")
    T = (
        _variable(run, "temperature", {k: v for k, v in selection.items() if k in ("z", "N")})
        if dim == "N"
        else values["T"]
    )
    error = _error(run, name, selection)
    if name == "chi_imp":
        error = None if error is None else error * T
        values = (values * T).assign_attrs(long_name=f"T × {_label(values)}")
    ax = _curves(ax, T, values, dim, error)
    ax.set_xscale("log")
    return ax


def spectrum(
    run: xr.Dataset, name: str = "A", *, linear: bool = False, ax: Any = None, **selection: Any
) -> Any:
    """A variable of `green` or `dmft.solve` against ω, logarithmic above 10 T."""
    values = _variable(run, name, selection)
    ax = _curves(
        ax,
        values["omega"] if "omega" in values.dims else values,
        values,
        "omega",
        _error(run, name, selection),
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
    data = _variable(values, name or "entropy_imp", selection)
    if data.ndim != 2 or data.dtype.kind == "c":
        raise ValueError(
            f"a map needs real values over two axes, and {data.name} has {data.dims}: "
            "select with keywords"
        )
    ax = _axes(ax)
    x, y = (data[dim] for dim in data.dims)
    mesh = ax.pcolormesh(_ticks(x), _ticks(y), data.values.T, shading="nearest")
    ax.figure.colorbar(mesh, ax=ax, label=_label(data))
    ax.set(xlabel=_label(x), ylabel=_label(y))
    return ax
