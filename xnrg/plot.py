"""Pictures of results (extra `plot`). Each draws on `ax`, or on new axes, and returns them.

A variable with a `NAME_error` is drawn in a band of that half-width.
"""

import json
from typing import Literal

import numpy as np
import xarray as xr

from ._drawing import (
    axes_for,
    draw_along,
    draw_band,
    draw_curves,
    draw_intensity,
    draw_levels,
    error_of,
    label_of,
    plain_text,
    ticks_of,
    variable,
)
from ._types import Axes, Label

__all__ = [
    "absorption",
    "bands",
    "conductance",
    "evolution",
    "fermi_surface",
    "flow",
    "flow_derivative",
    "grid_map",
    "phase_boundary",
    "spectrum",
    "subgap",
    "thermodynamics",
    "tunneling",
]


def flow(
    run: xr.Dataset,
    *,
    parity: Literal["even", "odd", "both"] = "even",
    ax: Axes | None = None,
    **selection: Label,
) -> Axes:
    """The rescaled levels against N.

    Parameters
    ----------
    run
        A result of `solve`.
    parity
        Which iterations.
    ax
        The axes to draw on; by default new ones.
    **selection
        A label for each axis of the result that is to be fixed, as in `U=0.3`.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> run = xnrg.solve(xnrg.kondo(J=0.3), N=6, wrt="J")
    >>> xnrg.plot.flow(run).get_xlabel()
    'iteration N (even)'
    """
    return draw_levels(variable(run, "levels", selection), parity, ax)


def flow_derivative(
    run: xr.Dataset,
    wrt: str | None = None,
    *,
    parity: Literal["even", "odd", "both"] = "even",
    ax: Axes | None = None,
    **selection: Label,
) -> Axes:
    """The slopes of the rescaled levels against N.

    Parameters
    ----------
    run
        A result of `solve`.
    wrt
        The coupling, if the result has several.
    parity
        Which iterations.
    ax
        The axes to draw on; by default new ones.
    **selection
        A label for each axis of the result that is to be fixed, as in `U=0.3`.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> run = xnrg.solve(xnrg.kondo(J=0.3), N=6, wrt="J")
    >>> xnrg.plot.flow_derivative(run).get_ylabel()
    '∂(E/ω_N)/∂J'
    """
    values = variable(run, "d_levels", selection | ({} if wrt is None else {"wrt": wrt}))
    ax = draw_levels(values, parity, ax)
    ax.set_ylabel(plain_text(f"∂(E/ω_N)/∂{values.wrt.item()}"))
    return ax


def thermodynamics(
    run: xr.Dataset, name: str = "entropy_imp", *, ax: Axes | None = None, **selection: Label
) -> Axes:
    """A variable against temperature; χ is shown as T χ.

    Parameters
    ----------
    run
        A result of `solve`, `thermal` or `z_average`.
    name
        The variable.
    ax
        The axes to draw on; by default new ones.
    **selection
        A label for each axis of the result that is to be fixed, as in `U=0.3`.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> run = xnrg.solve(xnrg.kondo(J=0.3), N=6, wrt="J")
    >>> xnrg.plot.thermodynamics(run).get_ylabel()
    'impurity entropy'
    """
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
    run: xr.Dataset,
    name: str = "A",
    *,
    linear: bool = False,
    ax: Axes | None = None,
    **selection: Label,
) -> Axes:
    """A variable against ω.

    Parameters
    ----------
    run
        A result of `green` or `dmft.solve`.
    name
        The variable.
    linear
        Otherwise the axis is logarithmic above 10 T.
    ax
        The axes to draw on; by default new ones.
    **selection
        A label for each axis of the result that is to be fixed, as in `U=0.3`.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> run = xnrg.green(xnrg.anderson(eps=-0.15, U=0.3, V=0.1), T=0.1, N=8)
    >>> xnrg.plot.spectrum(run, spin="up").get_ylabel()
    'spectral function'
    """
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
        from ._ticks import SpacedDecades

        threshold = 10.0 ** round(np.log10(10 * T))
        ax.set_xscale("symlog", linthresh=threshold)
        ax.xaxis.set_major_locator(SpacedDecades(threshold))
    return ax


def subgap(run: xr.Dataset, *, ax: Axes | None = None, **selection: Label) -> Axes:
    """The levels within a gap, in units of the gap, against a coupling.

    They are drawn from the ground state, and coloured by their spin and parity.

    Parameters
    ----------
    run
        A result of `solve`, with a gap in every lead.
    ax
        The axes to draw on; by default new ones.
    **selection
        A label for each axis of the grid but one, as in `U=0.3`.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> model = xnrg.kondo(J=[0.3, 0.4], bath=xnrg.Superconductor(gap=0.01))
    >>> xnrg.plot.subgap(xnrg.solve(model, T_min=1e-3)).get_xlabel()
    'coupling J'
    """
    levels = variable(run, "subgap_levels", selection)
    if len(axes := [dim for dim in levels.dims if dim != "level"]) != 1:
        raise ValueError(
            f"the levels must run over one axis, and have {axes}: select with keywords"
        )
    edge, error = variable(run, "gap_edge", selection), error_of(run, "subgap_levels", selection)
    names = [
        name
        for name in ("parity", "spin" if "subgap_spin" in run else "sz")
        if f"subgap_{name}" in run
    ]
    labels = [variable(run, f"subgap_{name}", selection) for name in names]
    ax, x = axes_for(ax), ticks_of(levels[axes[0]])
    kinds = (
        np.stack([label.values.ravel() for label in labels], axis=1) if names else np.zeros((1, 0))
    )
    for colour, kind in enumerate(np.unique(kinds[~np.isnan(kinds).any(axis=1)], axis=0)):
        chosen = levels.notnull()
        for label, value in zip(labels, kind, strict=True):
            chosen = chosen & (label == value)
        rank = chosen.cumsum("level").where(chosen)
        text = ", ".join(
            ("odd" if value else "even") if name == "parity" else f"{name} {value:g}"
            for name, value in zip(names, kind, strict=True)
        )
        size = round(2 * kind[-1] + 1) if "spin" in names else 1  # one line for a multiplet
        for k in range(1, int(rank.max()) + 1, size):
            y = (levels.where(rank == k).max("level") / edge).values
            ax.plot(x, y, color=f"C{colour}", label=text if k == 1 else None)
            if error is not None:
                draw_band(
                    ax, x, y, (error.where(rank == k).max("level") / edge).values, f"C{colour}"
                )
    ax.axhspan(1, 1.1, color="0.85")
    ax.set(xlabel=label_of(levels[axes[0]]), ylabel="energy over the gap", ylim=(-0.03, 1.1))
    ax.legend(fontsize="small")
    return ax


def conductance(
    run: xr.Dataset,
    name: str = "conductance",
    *,
    against: str | None = None,
    ax: Axes | None = None,
    **selection: Label,
) -> Axes:
    """A variable of `transport` against the frequency, a coupling or the temperature.

    Parameters
    ----------
    run
        A result of `transport`.
    name
        The variable.
    against
        The axis to draw it along; by default its longest.
    ax
        The axes to draw on; by default new ones.
    **selection
        A label for each axis of the result that is to be fixed, as in `U=0.3`.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> d, L, R = xnrg.Orbital("d"), xnrg.Channel("L"), xnrg.Channel("R")
    >>> model = xnrg.Model(V=(0.1, xnrg.hopping(d, L) + xnrg.hopping(d, R)))
    >>> run = xnrg.transport(model, [0.02, 0.1], between=("L", "R"))
    >>> xnrg.plot.conductance(run).get_xlabel()
    'temperature'
    """
    return draw_along(run, name, against, ax, selection)


def tunneling(
    run: xr.Dataset, name: str = "dI_dV", *, ax: Axes | None = None, **selection: Label
) -> Axes:
    """dI/dV against the bias.

    Parameters
    ----------
    run
        A result of `tunneling`.
    name
        The variable.
    ax
        The axes to draw on; by default new ones.
    **selection
        A label for each axis of the result that is to be fixed, as in `U=0.3`.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> run = xnrg.tunneling(xnrg.anderson(0, 0, 0.2), 0.1, bias=[-0.1, 0, 0.1], tip="d:up")
    >>> xnrg.plot.tunneling(run).get_xlabel()
    'bias voltage'
    """
    return draw_along(run, name, "bias", ax, selection)


def evolution(
    run: xr.Dataset, name: str | None = None, *, ax: Axes | None = None, **selection: Label
) -> Axes:
    """An average or a current against the time.

    Parameters
    ----------
    run
        A result of `evolve`.
    name
        The variable. By default it is `expectation`, or without that `current`.
    ax
        The axes to draw on; by default new ones.
    **selection
        A label for each axis of the result that is to be fixed, as in `U=0.3`.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> run = xnrg.evolve(xnrg.anderson(0, 0, 0.2), {"eps": 0.1}, 0.1, t=[0, 5, 10], z=1)
    >>> xnrg.plot.evolution(run).get_xlabel()
    'time'
    """
    observed = isinstance(run, xr.Dataset) and "expectation" in run
    return draw_along(run, name or ("expectation" if observed else "current"), "t", ax, selection)


def absorption(
    run: xr.Dataset, name: str = "absorption", *, ax: Axes | None = None, **selection: Label
) -> Axes:
    """The absorption above the threshold, on logarithmic axes, where a power law is a line.

    Parameters
    ----------
    run
        A result of `absorption`.
    name
        The variable.
    ax
        The axes to draw on; by default new ones.
    **selection
        A label for each axis of the result that is to be fixed, as in `U=0.3`.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> run = xnrg.absorption(xnrg.anderson(0, 0, 0.2), {"eps": -0.1}, 0.1, operator=None, z=1)
    >>> xnrg.plot.absorption(run).get_xscale()
    'log'
    """
    if "omega" not in variable(run, name, {}).dims or not (above := run.omega.values > 0).any():
        raise ValueError(f"{name} has no frequency above the threshold to draw it against")
    ax = draw_along(run.isel(omega=above), name, "omega", ax, selection)
    ax.set(xscale="log", yscale="log" if name == "absorption" else "linear")
    ax.set_xlabel("frequency above the threshold")
    return ax


def phase_boundary(
    run: xr.Dataset,
    name: str = "critical",
    *,
    against: str | None = None,
    ax: Axes | None = None,
    **selection: Label,
) -> Axes:
    """The critical coupling against another one.

    Parameters
    ----------
    run
        A result of `critical_point`, on a grid.
    name
        The variable.
    against
        The axis to draw it along; by default its longest.
    ax
        The axes to draw on; by default new ones.
    **selection
        A label for each axis of the result that is to be fixed, as in `U=0.3`.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> model = xnrg.anderson(0, 0, Gamma=[0.1, 0.2], bath=xnrg.Pseudogap(0.5))
    >>> run = xnrg.critical_point(model, "eps", (-0.1, 0.1), z=1, keep=200, T_min=1e-6)
    >>> xnrg.plot.phase_boundary(run).get_ylabel()
    'critical eps'
    """
    ax = draw_along(run, name, against, ax, selection)
    if name == "critical":
        ax.set_ylabel(plain_text(f"critical {run.attrs['coupling']}"))
    return ax


def bands(
    spectra: xr.Dataset, name: str = "A_k", *, ax: Axes | None = None, **selection: Label
) -> Axes:
    """A(k, ω) along a path, as a colour map.

    Parameters
    ----------
    spectra
        A result of `dmft.along_path`.
    name
        The variable.
    ax
        The axes to draw on; by default new ones.
    **selection
        A label for each further axis, as in `spin="up"`. Without one, the spins are averaged.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> quick = {"Lambda": 4, "z": 1, "keep": 300, "k_points": 4096, "tolerance": 0.1}
    >>> run = xnrg.dmft.solve(U=1, T=0.1, lattice=xnrg.dmft.Lattice.square(0.25), **quick)
    >>> xnrg.plot.bands(xnrg.dmft.along_path(run, points=20)).get_ylabel()
    'frequency'
    """
    ax = draw_intensity(ax, variable(spectra, name, selection), "k", "omega")
    labels, places = zip(*json.loads(spectra.attrs["corners"]), strict=True)
    ax.set_xticks(places, [plain_text(label) for label in labels])
    ax.set_xlabel("")
    ax.axhline(0.0, color="0.6", linewidth=0.5)
    return ax


def fermi_surface(
    spectra: xr.Dataset, name: str = "A_k", *, ax: Axes | None = None, **selection: Label
) -> Axes:
    """A(k, ω) over a plane of the Brillouin zone, as a colour map.

    Parameters
    ----------
    spectra
        A result of `dmft.fermi_surface`.
    name
        The variable.
    ax
        The axes to draw on; by default new ones.
    **selection
        A label for each further axis, as in `spin="up"`. Without one, the spins are averaged.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> quick = {"Lambda": 4, "z": 1, "keep": 300, "k_points": 4096, "tolerance": 0.1}
    >>> run = xnrg.dmft.solve(U=1, T=0.1, lattice=xnrg.dmft.Lattice.square(0.25), **quick)
    >>> xnrg.plot.fermi_surface(xnrg.dmft.fermi_surface(run, points=11)).get_xlabel()
    'k1'
    """
    ax = draw_intensity(ax, variable(spectra, name, selection), "k1", "k2")
    ax.set_aspect("equal")
    return ax


def grid_map(
    values: xr.Dataset | xr.DataArray,
    name: str | None = None,
    *,
    ax: Axes | None = None,
    **selection: Label,
) -> Axes:
    """A colour map over two axes.

    Parameters
    ----------
    values
        A DataArray, or a result.
    name
        The variable of a result; by default the impurity's entropy.
    ax
        The axes to draw on; by default new ones.
    **selection
        A label for each axis of the result that is to be fixed, as in `U=0.3`.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> run = xnrg.solve(xnrg.kondo(J=[0.2, 0.3], B=[0, 0.1]), N=2)
    >>> xnrg.plot.grid_map(run, N=2).get_xlabel()
    'coupling J'
    """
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
