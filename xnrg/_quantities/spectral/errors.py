"""Errors of the results of `green`, from one run. Values are [point, jet, ...], at one T.

The constants are fitted to exact results; `benchmarks/calibration.py` shows how well they do.
"""

import numpy as np

from ..._convergence.causes import CAUSES, OF_DERIVATIVE, Errors, larger, size
from ..._errors.along import CANCELLED
from ..._errors.bias import beside_thresholds, bias
from ..._types import Arrays
from .base import Conditions, Evidence, Spectral
from .spectra import Snapshot

_ANCHORED = 0.2  # the share of the shift of Re Σ that is left once Σ is anchored
_SHORT_CHAIN = 0.1  # the error of a spectrum below 2T, over the square of the last scale over T


def _magnitude(quantity: Spectral, run: Evidence) -> np.ndarray:
    """A derivative errs about twice as much as a value, even where its parts cancel."""
    own = quantity.magnitude(run)
    found = np.concatenate([own[:, :1], OF_DERIVATIVE * own[:, 1:]], axis=1)
    least = CANCELLED * run.per_jet(run.conditions.along.strength[:, 0])
    return found + OF_DERIVATIVE * least * found[:, :1]


def _of_directions(run: Evidence) -> np.ndarray:
    """What the mesh misses of each δΓ."""
    values, along = run.values, run.conditions.along
    least = CANCELLED * run.per_jet(along.strength[:, 0]) * np.abs(values[:, :1])
    found = run.per_jet(along.misfit[:, 0]) * (np.abs(values) + least)
    return found * (1 + 1j) if np.iscomplexobj(values) else found


def errors_beside_kernel(
    quantity: Spectral, run: Evidence, anchor: np.ndarray | None, omega: np.ndarray | None
) -> Errors:
    """By cause. `anchor` is that of the `Snapshot`, and `omega` the variable's real axis."""
    c, magnitude = run.conditions, _magnitude(quantity, run)
    slope = larger(quantity.cooling_slope(run), quantity.uneven_cooling(run))
    shifted = 0.0 if anchor is None else quantity.shifted_by(run, anchor)
    found = {
        "truncation": quantity.truncation_share(run) * magnitude
        + shifted * (_ANCHORED if c.anchored else 1.0)
        + run.per_point(c.cooled) * slope,
        "discretization": (run.per_point(c.scale) + c.ripple) * magnitude
        + _of_directions(run)
        + quantity.mesh_error(run, slope),
    }
    short: np.ndarray | float = quantity.short_chain_share(c.shortness)
    if omega is not None:
        short = _SHORT_CHAIN * c.shortness**2 / (1 + (omega / (2 * c.T)) ** 2)
    if omega is not None and c.by_speed is not None:
        ripple = beside_thresholds(c.by_speed, c.kernel, omega)
        found["broadening"] = (
            np.expand_dims(ripple, tuple(range(1, magnitude.ndim - 1))) * magnitude
        )
    if c.shortness:
        found["chain"] = short * magnitude
    if c.phonons.any():
        found["phonons"] = run.per_point(c.phonons) * size(run.values)
    return found


def _errors_of(quantity: Spectral, run: Evidence, snapshot: Snapshot) -> Errors:
    c, on_axis = run.conditions, "omega" in snapshot.variables[run.name].dims
    found = errors_beside_kernel(quantity, run, snapshot.anchor, c.omega if on_axis else None)
    if on_axis:
        others = snapshot.sharper[run.name].values, snapshot.third[run.name].values
        own = bias(run.values, *others, c.omega, c.kernel)
        found["broadening"] = found.get("broadening", 0.0) + own
    elif (broadening := quantity.broadening_error(run)) is not None:
        found["broadening"] = broadening
    return found


def errors(snapshot: Snapshot, conditions: Conditions, slopes: Arrays) -> dict[str, Errors]:
    """`slopes` holds T ∂/∂T of the averages."""
    parts: dict[str, Errors] = {cause: {} for cause in CAUSES}
    arrays = {name: variable.values for name, variable in snapshot.variables.items()}
    for name, (dims, values, quantity) in snapshot.variables.items():
        if not quantity.exact and "pole" not in dims:
            run = Evidence(name, values, snapshot.given, conditions, slopes, arrays)
            for cause, found in _errors_of(quantity, run, snapshot).items():
                parts[cause][name] = found
    return parts
