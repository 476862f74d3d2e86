"""Errors from further loops, and the search for an accuracy."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._checks import RUN_FAILURES
from .._deadline import Deadline, OutOfTime, until
from .._options.parsed import fewer_states
from .._types import Keywords
from ._estimates import size
from ._lattice import Guess
from ._results import long_name

# Runs a loop from a start, with other options for the solver. A name gives it a store of its own.
# The first loop of a search says so, and gives a result even if the time runs out.
Further = Callable[[Guess, Keywords, str, bool], xr.Dataset]

_RESULTS: tuple[str, ...] = ("A", "G", "Delta", "Sigma", "filling", "double_occupancy", "Z", "mu")
_MAGNETIC = ("occupation", "magnetization", "staggered_magnetization")
_RESULTS += (*_MAGNETIC, "resistivity", "optical_conductivity")
_CAUSES = ("truncation", "discretization", "broadening", "convergence")
_FLOORS = {"filling": 0.01, "double_occupancy": 0.01, "Z": 0.01, "mu": 0.1}
_FLOORS |= dict.fromkeys(_MAGNETIC, 0.1)
_WINDOW = 0.2  # times the standard deviation of the band
_MOST_WORK = 128  # without a time limit: values of z, times the square of keep over its first value
# Where the search begins, by the number of bands.
_STARTS: dict[int, Keywords] = {
    1: {"Lambda": 3.0, "z": [0.25, 0.5, 0.75, 1.0], "keep": 800},
    2: {"Lambda": 5.0, "z": [0.25, 0.5, 0.75, 1.0], "keep": 4000},
    3: {"Lambda": 8.0, "z": [0.25, 0.5, 0.75, 1.0], "keep": 8000},
}


def _label(options: Keywords) -> str:
    return f"keep-{np.max(options['keep'])}-z-{np.size(options['z'])}"


def _settings(options: Keywords) -> str:
    return f"keep={np.max(options['keep'])} and {np.size(options['z'])} values of z"


def with_errors(run: xr.Dataset, options: Keywords, further: Further, ratio: int) -> xr.Dataset:
    """Three loops with 1/`ratio` of the states: plain, on another mesh, and less broadened."""
    z = np.atleast_1d(options["z"])
    fewer = options | fewer_states(options, ratio)
    # Earlier releases kept the energy of the cut, and their stores must not be taken for these.
    label = _label(options) + ("" if options.get("keep_energy") is None else "-lower")
    between = (z - 0.5 / z.size - 1e-12) % 1 + 1e-12
    order = options.get("broadening_order", 1)
    changes = {
        "discretization": ({"z": between.tolist()}, 0.65),
        "broadening": ({"broadening_order": order + 1 if order < 3 else 2}, 1.5),
    }
    low = further(run, fewer, f"{label}-truncation", False)
    compared = {"truncation": (run, low, 0.5)}
    for cause, (change, factor) in changes.items():
        compared[cause] = low, further(low, fewer | change, f"{label}-{cause}", False), factor
    # What plain iteration would still add, if it shrank the residual by Z a step.
    left = float(run.residual[-1]) / min(max(float(run.Z.min()), 0.1), 1.0)
    added = {}
    for name in [prefix + x for x in _RESULTS for prefix in ("", "d_") if prefix + x in run]:
        parts = [
            factor * size(one[name].values - other[name].values)
            if name in one and name in other
            else run[f"{name}_error"].values / 3  # that loop did not converge
            for one, other, factor in compared.values()
        ]
        # Two meshes with few states differ by their truncation too, which is counted already.
        parts[1] = parts[1] * np.clip(1 - abs(parts[0]) / (abs(parts[1]) + 1e-300), 0.25, 1)
        split = np.stack([*parts, left * size(run[name].values)], axis=-1)
        if {"omega", "Omega"} & set(run[name].dims):
            split = _widened(split)
        for key, values in (("_error", split.sum(axis=-1)), ("_error_by_cause", split)):
            dims = (*run[name].dims, "cause")[: values.ndim]
            added[name + key] = dims, values, {"long_name": long_name(name + key)}
    return run.assign(added).assign_coords(cause=list(_CAUSES))


def _widened(errors: np.ndarray) -> np.ndarray:
    """The largest among neighbouring frequencies: a difference passes through zero by chance."""
    from scipy.ndimage import maximum_filter1d

    if np.iscomplexobj(errors):
        return _widened(errors.real) + 1j * _widened(errors.imag)
    return maximum_filter1d(errors, 7, axis=0)


class Miss(NamedTuple):
    """The variable with the largest relative error, that error, and its main cause."""

    name: str
    error: float
    cause: str


def _worst(run: xr.Dataset, floors: dict[str, float]) -> Miss:
    """Of the spectra only A counts, near the Fermi level: no mesh resolves the Hubbard bands."""
    found, window = [], _WINDOW * float((run.Gamma.integrate("omega").min() / np.pi) ** 0.5)
    run = run.sel(omega=slice(-window, window))
    for name in [x for x in ("A", *floors, *(f"d_{x}" for x in floors)) if x in run]:
        values = abs(run[name])
        if "omega" in values.dims:
            yardstick = values.max("omega").clip(min=0.01 / window)
        else:
            yardstick = values.clip(min=floors[name.removeprefix("d_")])
        relative = (abs(run[f"{name}_error_by_cause"]) / yardstick).values.reshape(-1, len(_CAUSES))
        row = relative[np.argmax(relative.sum(axis=1))]
        found.append(Miss(name, float(row.sum()), _CAUSES[int(row.argmax())]))
    return max(found, key=lambda miss: miss.error)


def _refined(options: Keywords, setting: str) -> Keywords:
    shifts = 2 * np.size(options["z"])
    if setting == "z":
        return options | {"z": (np.arange(1, shifts + 1) / shifts).tolist()}
    return options | {"keep": 2 * int(np.max(options["keep"]))}


def search(
    start: Guess,
    options: Keywords,
    further: Further,
    accuracy: float,
    time_limit: float | None,
    bands: int,
) -> tuple[xr.Dataset, str]:
    """The result, and what it would take if that misses the accuracy. `options` are the user's.

    The resistivity rests on a tiny Im Σ, and costs far more than the rest. So it is refined only
    within a `time_limit`; without one, the warning says how well it is known.
    """
    first = _STARTS[bands] | {"broadening_order": 2}
    began, current, deadline = time.monotonic(), first | options, Deadline.after(time_limit)
    best: xr.Dataset | None = None
    missed = "the errors of this result are estimated from its one loop"
    while True:
        started = time.monotonic()
        try:
            with until(deadline):
                run = further(start, current, _label(current), best is None)
                best = run if best is None else best
                start = run = with_errors(run, current, further, 2)
        except (OutOfTime, *RUN_FAILURES) as error:
            if best is None:
                raise
            stage = f"The stage with {_settings(current)} did not finish: {error}"
            return best, f"accuracy={accuracy:g} was not reached: {missed}. {stage}"
        miss = _worst(run, _FLOORS)
        if arrived := miss.error <= accuracy and run.converged:
            miss = _worst(run, {"resistivity": 1e-300})
            if miss.error <= accuracy:
                return run, ""
        # Truncation makes the map jump, so more states are also the cure for a stalled residual.
        of_mesh = miss.cause in ("discretization", "broadening") and run.converged
        setting = "z" if of_mesh else "keep"
        current, seconds = (
            _refined(current, setting),
            (time.monotonic() - started) * (2 if of_mesh else 4),
        )
        if run.converged or not best.converged:
            best = run
            missed = (
                f"{miss.name} may be off by {miss.error:.2g} of its size, mostly from the "
                f"{miss.cause}{', though all else has that accuracy' if arrived else ''}. It would "
                f"take {_settings(current)} or more, and about "
                f"time_limit={math.ceil(time.monotonic() - began + 2 * seconds)} (seconds)"
            )
        if time_limit is None:
            keep = 1.0 if "keep" in options else current["keep"] / first["keep"]
            affordable = np.size(current["z"]) * keep**2 <= _MOST_WORK / bands**3 and not arrived
        else:
            affordable = seconds < deadline.left
        if setting in options or not affordable:
            return best, f"accuracy={accuracy:g} was not reached: {missed}"
