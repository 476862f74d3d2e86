"""What `xnrg.plot` and the command `xnrg plot` draw with."""

import numpy as np
import xarray as xr

from . import _checks
from ._types import Axes, Label

_MAX_CURVES = 64
_BRIGHTEST = 0.99  # the quantile of a map that has its last colour


def axes_for(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('xnrg.plot needs matplotlib: install the extra "plot"') from error
    return pyplot.subplots(layout="constrained")[1]


def variable(run: xr.Dataset, name: str, selection: dict[str, Label]) -> xr.DataArray:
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


def plain_text(text: object) -> str:
    """A user's name as matplotlib can draw it: a formula if it is one, and else to the letter."""
    from matplotlib.mathtext import MathTextParser

    text = str(text)
    try:
        if "$" in text:
            MathTextParser("path").parse(text)
    except ValueError:
        return text.replace("$", r"\$")
    return text


def label_of(values: xr.DataArray) -> str:
    return plain_text(values.attrs.get("long_name", values.name))


def ticks_of(axis: xr.DataArray) -> list[str] | np.ndarray:
    return [*map(plain_text, axis.values)] if axis.dtype.kind in "OUT" else axis.values


def error_of(run: xr.Dataset, name: str, selection: dict[str, Label]) -> xr.DataArray | None:
    return variable(run, f"{name}_error", selection) if f"{name}_error" in run else None


def draw_band(
    ax: Axes, x: list[str] | np.ndarray, y: np.ndarray, error: np.ndarray, colour: object
) -> None:
    """The curves alone set the limits of the axes."""
    limits = ax.dataLim.frozen()
    ax.fill_between(x, y - error, y + error, color=colour, alpha=0.25, linewidth=0)
    ax.dataLim.set(limits)
    ax.autoscale_view()


def draw_curves(
    ax: Axes | None, x: xr.DataArray, y: xr.DataArray, dim: str, error: xr.DataArray | None = None
) -> Axes:
    """One labelled line along `dim` for every combination of the other axes, in its band."""
    if dim not in y.dims:
        raise ValueError(f"{y.name} does not run over {dim}")
    others = [d for d in y.dims if d != dim]
    if y.size // y.sizes[dim] > _MAX_CURVES:
        raise ValueError(
            f"too many curves: select on {', '.join(map(str, others))}, or use grid_map"
        )
    ax, x = axes_for(ax), x.broadcast_like(y)
    for index in np.ndindex(*(y.sizes[d] for d in others)):
        where = dict(zip(others, index, strict=True))
        labels = [(d, y[d].values[i]) for d, i in where.items()]
        text = [f"{d} = {v:.4g}" if isinstance(v, float) else f"{d} = {v}" for d, v in labels]
        line = y.isel(where).values
        for part, pick in (
            (("Re", np.real), ("Im", np.imag)) if y.dtype.kind == "c" else [("", np.real)]
        ):
            label = plain_text(", ".join(filter(None, [part, *text])))
            # A legend leaves out a label that starts with an underscore.
            label = f" {label}" if label.startswith("_") else label
            places, values = ticks_of(x.isel(where)), pick(line)
            (drawn,) = ax.plot(places, values, label=label or None)
            if error is not None:
                draw_band(ax, places, values, pick(error.isel(where).values), drawn.get_color())
    if 1 < len(ax.lines) <= 12 and ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    ax.set(xlabel=label_of(x), ylabel=label_of(y))
    return ax


def draw_along(
    run: xr.Dataset, name: str, dim: str | None, ax: Axes | None, selection: dict[str, Label]
) -> Axes:
    """A variable along one of its axes, by default the longest. That of T is logarithmic."""
    values = variable(run, name, selection)
    if not values.dims:
        raise ValueError(f"{name} has no axis to draw it against; it is {values.values}")
    longest = str(max(values.dims, key=values.sizes.__getitem__))
    dim = _checks.choice("axis", dim or longest, map(str, values.dims))
    ax = draw_curves(ax, values[dim], values, dim, error_of(run, name, selection))
    if dim == "T":
        ax.set_xscale("log")
    return ax


def draw_intensity(ax: Axes | None, values: xr.DataArray, x: str, y: str) -> Axes:
    """A sharp line would leave all else dark, so the colours end below the highest values."""
    values = values.mean("spin", keep_attrs=True) if "spin" in values.dims else values
    if set(values.dims) != {x, y}:
        raise ValueError(f"{values.name} must run over {x} and {y} alone, and has {values.dims}")
    ax, top = axes_for(ax), np.quantile(np.abs(values), _BRIGHTEST)
    signed = values.min() < -0.01 * top
    colours = {"cmap": "RdBu_r", "vmin": -top} if signed else {"cmap": "magma", "vmin": 0.0}
    mesh = ax.pcolormesh(values[x], values[y], values.transpose(y, x), vmax=top, **colours)
    ax.figure.colorbar(mesh, ax=ax, label=label_of(values), extend="both" if signed else "max")
    ax.set(xlabel=label_of(values[x]), ylabel=label_of(values[y]))
    return ax


def draw_levels(values: xr.DataArray, parity: str, ax: Axes | None) -> Axes:
    if extra := set(map(str, values.dims)) - {"N", "level"}:
        raise ValueError(f"select one value of {', '.join(sorted(extra))}, as a keyword")
    if _checks.choice("parity", parity, ("even", "odd", "both")) != "both":
        values = values.isel(N=values.N.values % 2 == (parity == "odd"))
    ax = axes_for(ax)
    ax.plot(values.N.values, values.transpose("N", ...).values, color="C0", linewidth=0.9)
    ax.set(
        xlabel="iteration N" if parity == "both" else f"iteration N ({parity})",
        ylabel=label_of(values),
    )
    return ax
