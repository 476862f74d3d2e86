"""Errors of thermodynamic results, from one run. Arrays are [row, temperature, ...].

The constants are fitted to exact results; `benchmarks/calibration.py` shows how well they do.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._results.oscillation import FILTER, RUNGS, wave
from .._setup.setup import Setup
from .._types import Arrays
from . import discretization, phonons, truncation
from .along import CANCELLED, Directions
from .cooling import SWAPPING
from .estimate import Errors


@dataclass(frozen=True)
class Kind:
    """How a variable errs.

    A `response` goes like 1/T at a fixed point. `absolute` is its error from truncation in units
    of `truncation.relative_error`, and of 1/T for a response; `relative` adds to it. `ground` is
    the share of the value itself that moves with the low energy scales, whatever T is.
    """

    response: bool = False
    absolute: float = 0.0
    relative: float = 1.0
    ground: float = 0.0


KINDS = {
    "entropy_imp": Kind(absolute=0.4, relative=0.0),
    "heat_capacity_imp": Kind(absolute=0.4, relative=0.0),
    "chi_imp": Kind(response=True, absolute=0.06, relative=0.0),
    "expectation": Kind(relative=0.1, ground=0.6),
    "d_free_energy": Kind(relative=0.1, ground=0.6),
    "d_entropy": Kind(response=True, relative=2.0),
    "d2_free_energy": Kind(response=True, relative=1.0),
    "d_expectation": Kind(response=True, relative=1.0),
}


def _like(values: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """`factor` with axes added at its end, to broadcast against `values`."""
    return factor.reshape(factor.shape + (1,) * (values.ndim - factor.ndim))


@dataclass
class Curve:
    """What the dependence on T tells: the part that oscillates, its amplitude, and T ∂/∂T.

    For a response they are taken of T times the variable, and then divided by T.
    """

    oscillation: np.ndarray
    amplitude: np.ndarray  # complex, with the phase, if it comes from a ladder
    slope: np.ndarray


def nearby_temperatures(T: np.ndarray, Lambda: float) -> tuple[np.ndarray, np.ndarray]:
    """A ladder a quarter of a period apart, and for each T the index of its rung."""
    step = math.log(Lambda) / 4
    rungs = np.rint(np.log(T / T.min()) / step).astype(int)
    used = np.unique(rungs[:, None] + RUNGS)
    return T.min() * np.exp(step * used), np.searchsorted(used, rungs)


def curve_on_ladder(name: str, values: np.ndarray, T: np.ndarray, Lambda: float) -> Curve:
    """From `values` at the `nearby_temperatures`."""
    ladder, rungs = nearby_temperatures(T, Lambda)
    around = values[:, rungs[:, None] + RUNGS]
    if KINDS[name].response:
        ratios = ladder[rungs[:, None] + RUNGS] / T[:, None]
        around = around * _like(around, ratios[None])
    around = np.moveaxis(around, 2, -1)
    amplitude = wave(around)
    # T itself lies between rungs, so its phase is not known.
    slope = (around[..., 6] - around[..., 2]) / math.log(Lambda)
    return Curve(0.7 * np.abs(amplitude), amplitude, np.abs(slope))


def curve_of_iterations(name: str, values: np.ndarray, T: np.ndarray, Lambda: float) -> Curve:
    """Iterations are half a period apart. The first and last two borrow from their neighbours."""
    factor = _like(values, T) if KINDS[name].response else 1.0
    scaled = np.moveaxis(values * factor, 1, -1)
    if scaled.shape[-1] < 5:
        spread = np.ptp(values * factor, axis=1, keepdims=True) / factor + 0 * values
        return Curve(spread / 2, spread / 2, spread)
    windows = np.lib.stride_tricks.sliding_window_view(scaled, 5, axis=-1)
    found = windows @ FILTER, (windows[..., 3] - windows[..., 1]) / math.log(Lambda)
    ends = [(0, 0)] * (scaled.ndim - 1) + [(2, 2)]
    oscillation, slope = (np.moveaxis(np.pad(abs(x), ends, "edge"), -1, 1) / factor for x in found)
    return Curve(oscillation, oscillation, slope)


def _phonons(name: str, values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """What a free oscillator loses above a cutoff at x = E/T."""
    x = _like(values, np.clip(x, 1e-3, 100))
    if name == "entropy_imp":
        return x / np.expm1(x) - np.log(-np.expm1(-x))
    if name == "heat_capacity_imp":
        return (x / (2 * np.sinh(x / 2))) ** 2
    return np.abs(values) * phonons.missing_share(x)


def _left_in_the_average(setup: Setup, curve: Curve) -> np.ndarray:
    z = np.atleast_1d(setup.options.z)
    waves = curve.amplitude.reshape(setup.grid.size, len(z), *curve.amplitude.shape[1:])
    share = discretization.surviving(z, setup.options.Lambda)
    return share * np.abs(waves).mean(axis=1) + discretization.sideband(waves, z)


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
    felt = discretization.feels_the_bath(setup, T)
    x = phonons.thermal_ratio(setup.model, np.ones(1))
    x = np.repeat(np.broadcast_to(x, (points, 1)), len(T) // points, axis=0) / T
    parts: dict[str, Errors] = {"truncation": {}, "discretization": {}, "chain": {}, "phonons": {}}
    for name, curve in curves.items():
        values, kind = arrays[name], KINDS[name]
        unit = _like(values, 1 / T) if kind.response else 1.0
        near, shift = (_like(values, truncation.relative_error(x)) for x in (cuts.near, cuts.all))
        unrelaxed = _like(values, truncation.unrelaxed(cuts.near, options.Lambda))
        dropped = (near + unrelaxed) * kind.absolute * unit + shift * (
            kind.relative * np.abs(values) + curve.slope
        )
        cooling = _like(values, cuts.cooling(options.Lambda))
        moved = curve.slope + (np.abs(values) if kind.absolute else 0.0)
        if kind.response:  # a Curie law has no slope in T times it, and is that of a lower T too
            moved = np.maximum(moved, np.abs(values))
        if name == "d_expectation":  # the bath parts close levels, if the impurity feels it
            moved = moved * _like(values, felt + SWAPPING * (1 - felt))
        parts["truncation"][name] = mean(dropped + cooling * moved)
        if band:
            waves = _left_in_the_average(setup, curve) if averaged else curve.oscillation
            parts["discretization"][name] = waves + _like(values, scale) * mean(
                _like(values, felt) * (curve.slope + kind.ground * np.abs(values))
            )
            parts["discretization"][name] += _like(values, drift) * mean(curve.slope)
        if band or not setup.chains.whole:
            ratio = last_scale / T
            shortness = _like(values, 0.2 * ratio**2 / (1 + 20 * ratio))
            parts["chain"][name] = mean(shortness * (curve.slope + np.abs(curve.amplitude)))
        if phonons.bosons(setup.model):
            parts["phonons"][name] = mean(_phonons(name, values, x))
    return parts


def add_directions(
    parts: dict[str, Errors], values: Arrays, along: Directions, of_bath: list[int]
) -> None:
    """What the sources `of_bath` bring, which are each a δΓ. Rows are as reported."""
    mesh = parts["discretization"]
    if "d_expectation" in mesh:
        least = CANCELLED * along.strength[:, :, None]
        for errors in [errors for errors in parts.values() if "d_expectation" in errors]:
            errors["d_expectation"] += least * errors["expectation"][..., None]
        typical = np.abs(values["d_expectation"])
        typical = typical + least * np.abs(values["expectation"])[..., None]
        mesh["d_expectation"] += along.misfit[:, :, None] * typical
    # They change the chain's own F too, by an amount that no settings converge.
    mesh["d_free_energy"][..., of_bath] = np.inf


def take_step_errors(arrays: Arrays) -> Errors:
    """Those that a scan of finite differences has found."""
    names = [name for name in arrays if name.endswith("_error")]
    return {name.removesuffix("_error"): arrays.pop(name) for name in names}


def lost_weight(
    arrays: Arrays, cut: np.ndarray, beta_bar: float, names: list[str], T: np.ndarray
) -> Errors:
    """An iteration's own sums also lack the states that the last cut dropped."""
    lost = np.abs(arrays["lost_entropy"])
    energy = np.minimum(beta_bar * cut, 30) * np.sqrt(2)
    found = {"entropy": 1.3 * lost, "entropy_imp": lost, "heat_capacity_imp": lost * energy}
    found["chi_imp"] = 0.1 * lost / T
    for name in set(names) - set(found):
        found[name] = _like(arrays[name], lost) * np.abs(arrays[name]) * KINDS[name].relative / 3
    return found


def with_steps(parts: dict[str, Errors], steps: Errors, values: Arrays) -> dict[str, Errors]:
    """The error of a scanned difference is that of its step, unless the rest comes to over 2%."""
    for name in steps:
        own = [errors for errors in parts.values() if name in errors]
        matters = sum(errors[name] for errors in own) > 0.02 * np.abs(values[name])
        for errors in own:
            errors[name] = errors[name] * matters
    return parts | {"step": steps}
