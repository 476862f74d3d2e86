"""`level_crossing`: where the ground state changes its fermion parity."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr

from .. import _checks
from .._checks import NumericalWarning, warn
from .._declaration import with_options
from .._models.model import Model, require_model, terms_of
from .._options.derivatives import MethodOptions
from .._options.settings import RunOptions
from .._options.sweeps import SweepOptions
from .._setup.grid import Grid
from .._types import (
    Numbers,
)
from .._version import __version__
from .solve import solve

_MAX_STEPS = 40


class CrossingOptions(RunOptions, MethodOptions, SweepOptions):
    pass


class _Splitting(NamedTuple):
    """The lowest odd level less the lowest even one, at some points, averaged over z."""

    value: np.ndarray
    slope: np.ndarray
    error: np.ndarray


def _splitting(model: Model, coupling: str, options: Mapping[str, Any]) -> _Splitting:
    run = solve(model, wrt=coupling, **options)
    if "gap_edge" not in run or "level_parity" not in run:
        raise ValueError(
            "level_crossing needs a gap in every lead, a chain that goes below it, and the "
            'symmetry "parity"'
        )
    last = run.isel(N=-1, wrt=0)
    other = (last.level_parity != last.level_parity.isel(level=0)).argmax("level")
    sign = xr.where(last.level_parity.isel(level=0) == 0, 1.0, -1.0)
    value, slope = (sign * last.scale * last[x].isel(level=other) for x in ("levels", "d_levels"))
    # With so many levels of one parity in the gap, the other is far away.
    value = value.where(other > 0, sign * last.gap_edge)
    found = value, slope, last.subgap_levels_error.max("level")
    return _Splitting(
        *(x.mean([d for d in x.dims if d == "z"], skipna=False).values for x in found)
    )


def _newton(
    at: Callable[[np.ndarray, np.ndarray], _Splitting],
    ends: np.ndarray,
    size: int,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's zero and its error. A step that would leave the bracket bisects it."""
    points, (low, high) = np.arange(size), np.repeat(ends[:, None], size, axis=1)
    below, above = at(points, low).value, at(points, high).value
    zero, error = np.full(size, np.nan), np.full(size, np.nan)
    points = points[below * above <= 0]
    x = (low + high) / 2
    for _ in range(_MAX_STEPS):
        if not points.size:
            break
        here = at(points, x[points])
        rises = here.value * below[points] > 0
        low[points[rises]], high[points[~rises]] = x[points[rises]], x[points[~rises]]
        with np.errstate(divide="ignore", invalid="ignore"):
            guess, spread = x[points] - here.value / here.slope, here.error / np.abs(here.slope)
        inside = (guess >= low[points]) & (guess <= high[points])
        guess = np.where(inside, guess, (low + high)[points] / 2)
        step, x[points] = np.abs(guess - x[points]), guess
        # What a Newton step leaves is far less than the step.
        done = (step <= tolerance * np.ptp(ends)) & np.isfinite(here.value)
        zero[points[done]], error[points[done]] = guess[done], (spread + step / 10)[done]
        points = points[~done & np.isfinite(here.value)]
    return zero, error


@with_options()
def level_crossing(
    model: Model,
    coupling: str,
    between: Numbers,
    *,
    tolerance: float = 1e-4,
    **options: Unpack[CrossingOptions],
) -> xr.Dataset:
    """Where a subgap level crosses the ground state, at every point of a grid: the 0-π line.

    It takes Newton steps with the derivatives of the levels, for all points in one batch.

    Parameters
    ----------
    model
        With a gap in every lead.
    coupling
        The one that is varied. Its value in the model does not matter.
    between
        Two values of it, at which the ground states differ in fermion parity.
    tolerance
        The last step, over the distance of those two.
    N, T_min
        By default the chain goes down to a thirtieth of the smallest gap.
    z
        With a list, the levels are averaged over it.

    Returns
    -------
    xarray.Dataset
        `crossing` and `crossing_error` over the grid. They are NaN, with a warning, where the
        parity is the same at both ends.

    Examples
    --------
    >>> model = xnrg.anderson(eps=-0.1, U=0.2, Gamma=0.02, bath=xnrg.Superconductor(gap=0.05))
    >>> round(xnrg.level_crossing(model, "Gamma", between=(0.02, 0.1)).crossing.item(), 2)
    0.05
    """
    require_model(model)
    ends = _checks.interval(coupling, between)
    tolerance = _checks.number("tolerance", tolerance, above=0)
    model.replace(**{coupling: ends})  # which checks both
    model = model.replace(**{coupling: ends[0]})
    grid, terms = Grid(model), terms_of(model).values()
    gaps = [float(np.min(term.value.values)) for term in terms if term.role == "gap"]
    if options.get("N") is None and options.get("T_min") is None and gaps and min(gaps) > 0:
        options["T_min"] = min(gaps) / 30
    last_warnings: list[Warning | str] = []

    def at(points: np.ndarray, x: np.ndarray) -> _Splitting:
        path = grid.at(points) | {coupling: xr.DataArray(x, dims="point")}
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = _splitting(model.replace(**path), coupling, options)
        # Only the last step counts, and not its thermal sums.
        last_warnings[:] = [x.message for x in caught or () if "thermal sums" not in str(x.message)]
        return found

    found = _newton(at, ends, grid.size, tolerance)
    for warning in last_warnings:
        warn(warning)
    if missing := np.count_nonzero(np.isnan(found[0])):
        warn(
            f"the ground state has one parity at both ends of between, or the run failed, at "
            f"{missing} of {grid.size} points, so the crossing is NaN there",
            NumericalWarning,
        )
    names = {"crossing": f"{coupling} at the crossing", "crossing_error": "its estimated error"}
    variables = {
        name: (list(grid.sizes), values.reshape(tuple(grid.sizes.values())), {"long_name": label})
        for (name, label), values in zip(names.items(), found, strict=True)
    }
    return xr.Dataset(variables, grid.coords, {"version": __version__, "coupling": coupling})
