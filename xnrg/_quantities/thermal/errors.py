"""Errors of thermodynamic results, from one run. Arrays are [row, temperature, ...].

The constants are fitted to exact results; `benchmarks/calibration.py` shows how well they do.
"""

from typing import NamedTuple

import numpy as np

from ..._convergence.causes import Errors
from ..._errors import discretization, phonons, truncation
from ..._errors.along import CANCELLED, SETTLED, Directions
from ..._setup.setup import Setup
from ..._types import Arrays
from ..quantity import QUANTITIES, quantities, split_order, variable_name
from .base import Dropped, ErrorShape, Thermodynamic, along_values
from .curves import Curve

# A chain whose last scale is r T errs by this times r², which turns into a term in r at 1/r = 20.
_SHORT_CHAIN, _TURN = 0.2, 20
_HIGHEST = 30  # the energy of a dropped state over T, beyond which its weight is nothing
# A δΓ moves the mesh, which gives its wave a second harmonic in z of its own. A `SETTLED` average
# removes that, and at most this share of it comes from a sideband.
_SIDEBAND_OF_BAND = 0.25
_BESIDE_STEP = 0.02  # a smaller relative error is not added to that of a difference's step


class _Estimated(NamedTuple):
    quantity: Thermodynamic
    shape: ErrorShape
    order: int


def estimated(arrays: Arrays) -> dict[str, _Estimated]:
    """The variables among `arrays` that say how they err."""
    return {
        name: _Estimated(quantity, shape, order)
        for quantity in quantities(Thermodynamic)
        for order, shape in quantity.errors.items()
        if (name := variable_name(quantity.name, order)) in arrays
    }


def _left_in_the_average(setup: Setup, curve: Curve, order: int) -> np.ndarray:
    z = np.atleast_1d(setup.options.z)
    waves = curve.amplitude.reshape(setup.grid.size, len(z), *curve.amplitude.shape[1:])
    share = discretization.surviving(z, setup.options.Lambda)
    sideband = discretization.sideband(waves, z)
    if order == 1 and len(z) >= SETTLED:
        sideband = sideband * np.where(np.isin(setup.wrt, setup.of_band), _SIDEBAND_OF_BAND, 1)
    return share * np.abs(waves).mean(axis=1) + sideband


def errors(
    setup: Setup,
    arrays: Arrays,
    curves: dict[str, Curve],
    T: np.ndarray,
    cuts: truncation.Cuts,
    last_scale: np.ndarray,
) -> dict[str, Errors]:
    """`T` and the scale of the chain's last site are [row, temperature].

    If the run averages, the errors are those of the mean over z.
    """
    points, options = setup.grid.size, setup.options
    averaged, mean = options.averaged, setup.as_reported
    band = discretization.stands_for_a_band(setup)
    scale = discretization.scale_error(setup, averaged).reshape(-1, 1)
    drift = discretization.level_drift(setup, averaged).reshape(-1, 1) / mean(T)
    detuning = discretization.detuning(setup, mean(T), averaged)
    felt = discretization.feels_the_bath(setup, T)
    of_scales = truncation.error_of_scales(setup, cuts.all)
    x = phonons.thermal_ratio(setup.model, np.ones(1))
    x = np.repeat(np.broadcast_to(x, (points, 1)), len(T) // points, axis=0) / T
    x = np.clip(x, 1e-3, 100)
    parts: dict[str, Errors] = {"truncation": {}, "discretization": {}, "chain": {}, "phonons": {}}
    for name, (quantity, kind, order) in estimated(arrays).items():
        values, curve = arrays[name], curves[name]
        unit = along_values(values, 1 / T) if kind.response else 1.0
        near = along_values(values, truncation.relative_error(cuts.near))
        shift = along_values(values, of_scales)
        unrelaxed = along_values(values, truncation.unrelaxed(cuts.near, options.Lambda))
        dropped = (near + unrelaxed) * kind.absolute * unit
        dropped = dropped + shift * (kind.relative * curve.size + curve.slope)
        cooling = along_values(values, cuts.cooling(options.Lambda))
        moved = curve.slope + (curve.size if kind.absolute else 0.0)
        if kind.response:  # a Curie law has no slope in T times it, and is that of a lower T too
            moved = np.maximum(moved, curve.size)
        # The bath parts close levels, if the impurity feels it.
        moved = moved * along_values(values, felt + kind.swapping * (1 - felt))
        parts["truncation"][name] = mean(dropped + cooling * moved)
        if band:
            waves = _left_in_the_average(setup, curve, order) if averaged else curve.oscillation
            parts["discretization"][name] = waves + along_values(values, scale) * mean(
                along_values(values, felt) * (curve.slope + kind.ground * curve.size)
            )
            parts["discretization"][name] += along_values(values, drift) * mean(curve.slope)
            if order == 1 and not quantity.includes_chain:
                value = np.abs(mean(arrays[quantity.name]))[..., None]
                own = tuple(range(2, values.ndim - 1))
                parts["discretization"][name] += value * np.expand_dims(detuning, own)
            if order in (1, 2) and quantity.includes_chain:  # whose own change never converges
                moves = np.isin(setup.wrt, setup.of_band)
                moves = moves if order == 1 else moves & moves[:, None]
                parts["discretization"][name][..., moves] = np.inf
        if band or not setup.chains.whole:
            ratio = last_scale / T
            shortness = along_values(values, _SHORT_CHAIN * ratio**2 / (1 + _TURN * ratio))
            parts["chain"][name] = mean(shortness * (curve.slope + np.abs(curve.amplitude)))
        if phonons.bosons(setup.model):
            top = along_values(values, x)
            share = np.abs(values) * phonons.missing_share(top)
            parts["phonons"][name] = mean(share if order else quantity.without_phonons(values, top))
    return parts


def add_directions(parts: dict[str, Errors], values: Arrays, along: Directions) -> None:
    """What the sources bring that are each a δΓ. Rows are as reported."""
    mesh = parts["discretization"]
    for name, (quantity, _, order) in estimated(values).items():
        if order != 1 or quantity.includes_chain:
            continue
        own = tuple(range(2, values[name].ndim - 1))
        strength, misfit = (np.expand_dims(x, own) for x in (along.strength, along.misfit))
        least = CANCELLED * strength
        for errors in [errors for errors in parts.values() if name in errors]:
            errors[name] = errors[name] + least * errors[quantity.name][..., None]
        typical = np.abs(values[name]) + least * np.abs(values[quantity.name])[..., None]
        mesh[name] = mesh[name] + misfit * typical


def take_step_errors(arrays: Arrays) -> Errors:
    """Those that a scan of finite differences has found."""
    names = [name for name in arrays if name.endswith("_error")]
    return {name.removesuffix("_error"): arrays.pop(name) for name in names}


def lost_weight(
    arrays: Arrays, curves: dict[str, Curve], cut: np.ndarray, beta_bar: float, T: np.ndarray
) -> Errors:
    """An iteration's own sums also lack the states that the last cut dropped."""
    lost = Dropped(
        np.abs(arrays["lost_entropy"]), np.minimum(beta_bar * cut, _HIGHEST) * np.sqrt(2), T
    )
    found = {}
    for name, values in arrays.items():
        plain, order = split_order(name)
        quantity = QUANTITIES.get(plain)
        if isinstance(quantity, Thermodynamic):
            size = curves[name].size if name in curves else values
            share = lost.share_of(size, quantity.errors.get(order))
            found[name] = share if order else quantity.without_dropped(values, lost)
    return {name: errors for name, errors in found.items() if errors is not None}


def with_steps(parts: dict[str, Errors], steps: Errors, values: Arrays) -> dict[str, Errors]:
    """The error of a scanned difference is that of its step, unless the rest comes to over 2%."""
    for name in steps:
        own = [errors for errors in parts.values() if name in errors]
        matters = sum(errors[name] for errors in own) > _BESIDE_STEP * np.abs(values[name])
        for errors in own:
            errors[name] = errors[name] * matters
    return parts | {"step": steps}
