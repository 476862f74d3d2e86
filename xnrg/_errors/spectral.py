"""Errors of the results of `green`, from one run. Values are [point, jet, ...], at one T.

The constants are fitted to exact results; `benchmarks/calibration.py` shows how well they do.
"""

from dataclasses import dataclass

import numpy as np

from .._observables.broadening import Kernel
from .._observables.self_energy import HARTREE, product
from .._results.cotangents import TRANSPORT
from .._results.oscillation import wave
from .._results.spectra import Formed, Means
from . import cooling
from .along import CANCELLED, Directions
from .bias import bias
from .estimate import CAUSES, Errors, larger, size


@dataclass
class Conditions:
    """What the errors at one temperature follow from. Arrays are over the points."""

    T: float
    Lambda: float
    omega: np.ndarray
    kernel: Kernel
    anchored: bool
    truncation: np.ndarray  # relative errors
    cooled: np.ndarray  # the share by which the cut lowers T
    warmth: cooling.Warmth
    scale: np.ndarray
    drift: np.ndarray  # of the levels within a hard gap, over T
    phonons: np.ndarray
    ripple: float  # what is left of the mesh's oscillation on the imaginary axis, relative
    surviving: float  # the share of any such oscillation that the average over z leaves
    sideband: float  # what a phase shift that varies with z leaves of the thermopower's
    shortness: float  # the scale of the last site over T, or 0 for a chain that is the model
    along: Directions  # at this temperature alone
    roughness: np.ndarray  # [wrt]


def _magnitude(name: str, values: np.ndarray) -> np.ndarray:
    """What a relative error of the weights is relative to."""
    found = np.abs(values)
    if name.startswith("Sigma"):
        # The Hartree term is most of Re Σ at low frequency, and is as good as an average.
        found = 0.1 * found + (1 + 2j) * np.abs(values.imag)
    elif np.iscomplexobj(values):
        found = found + 1j * np.abs(values.imag)
    elif name == "expectation":
        found = 0.1 * found
    # A derivative errs about twice as much as a value.
    return np.concatenate([found[:, :1], 2 * found[:, 1:]], axis=1)


def _shifted_by(formed: Formed, name: str, shift: np.ndarray | None) -> np.ndarray | float:
    """The error that a `shift` [point, jet, spin] of Re Σ brings."""
    if shift is None or name not in ("Sigma", "Sigma_matsubara", "G", "A"):
        return 0.0
    if name.startswith("Sigma"):
        return np.abs(shift)[..., None]
    G = formed.variables["G"].values
    moved = size(product(product(G, G), shift[..., None]))
    # A shift beyond the peak's width may have moved all of it, which no slope shows.
    width = np.abs(shift[:, :1, :, None])
    with np.errstate(divide="ignore"):
        inverse = 1 / G[:, :1]
        nearest = inverse - np.clip(inverse.real, -width, width)
        moved[:, :1] = larger(moved[:, :1], np.where(width > 0, size(1 / nearest - G[:, :1]), 0))
    return moved if name == "G" else moved.imag / np.pi


def _slope(formed: Formed, name: str, slopes: Means, c: Conditions) -> np.ndarray:
    """What a variable errs by, for each share by which the cut cools the weights of its poles."""
    values, plain = formed.variables[name].values, name.removesuffix("_matsubara")
    found = np.zeros_like(values)
    if name in formed.curves:
        found += cooling.of_transport(name, formed.curves, c.T, c.Lambda)
    elif name == "expectation" and name in slopes:
        found += cooling.of_averages(values, slopes[name])
    elif plain == "Sigma" or name in ("G", "A"):
        found += _shifted_by(formed, name, slopes.get(HARTREE))
    elif name == "G_matsubara" and HARTREE in slopes:
        found += (1 + 1j) * np.abs(product(product(values, values), slopes[HARTREE][..., None]))
    elif plain in c.warmth.of_even:
        found += c.warmth.of_even[plain].reshape(-1, *[1] * (values.ndim - 1)) * size(values)
    if name == "Sigma_matsubara":
        found += 1j * found.real
    return larger(found, c.warmth.least(name, values))


def _by_jet(shares: np.ndarray, values: np.ndarray) -> np.ndarray:
    """From [..., wrt], with 0 for the value itself."""
    padded = np.pad(np.atleast_2d(shares), ((0, 0), (1, 0)))[:, : values.shape[1]]
    return padded.reshape(padded.shape + (1,) * (values.ndim - 2))


def _of_directions(name: str, values: np.ndarray, c: Conditions) -> np.ndarray:
    """What the mesh misses of each δΓ."""
    value = np.abs(values[:, :1])
    least = CANCELLED * _by_jet(c.along.strength[:, 0], values) * value
    found = _by_jet(c.along.misfit[:, 0], values) * (np.abs(values) + least)
    if name in TRANSPORT:
        found += _by_jet(c.roughness, values) * (value + (1.0 if name == "thermopower" else 0.0))
    return found * (1 + 1j) if np.iscomplexobj(values) else found


def errors(formed: Formed, conditions: Conditions, slopes: Means) -> dict[str, Errors]:
    """`slopes` holds T ∂/∂T of the averages."""
    c = conditions
    parts: dict[str, Errors] = {cause: {} for cause in CAUSES}
    for name, (dims, values) in formed.variables.items():
        if name in ("spectral_weight", "gap_edge") or "pole" in dims:
            continue
        shape, magnitude = (-1,) + (1,) * (values.ndim - 1), _magnitude(name, values)
        if name == "subgap_position":
            magnitude[:, :1] = (
                formed.variables["gap_edge"].values[..., None, None] + 0 * values[:, :1]
            )
        least = CANCELLED * _by_jet(c.along.strength[:, 0], values)
        magnitude = magnitude + 2 * least * magnitude[:, :1]
        shifted = _shifted_by(formed, name, formed.anchor) * (0.2 if c.anchored else 1.0)
        slope = _slope(formed, name, slopes, c)
        parts["truncation"][name] = (
            c.truncation.reshape(shape) * magnitude + shifted + c.cooled.reshape(shape) * slope
        )
        parts["discretization"][name] = (c.scale.reshape(shape) + c.ripple) * magnitude
        parts["discretization"][name] += _of_directions(name, values, c)
        if name == "expectation":
            parts["discretization"][name] += 0.5 * c.scale.reshape(shape) * np.abs(values)
            parts["discretization"][name] += c.drift.reshape(shape) * slope
        short: np.ndarray | float = 0.003 * c.shortness**3
        if name in formed.curves:
            parts["discretization"][name] += c.surviving * np.abs(wave(formed.curves[name]))
            short = 0.02 * c.shortness**2
        if name == "thermopower" and name in formed.curves:
            parts["discretization"][name][:, 0] += c.sideband
        if name == "Z":  # its slope is taken at a finite frequency, as if broadened
            parts["broadening"][name] = size(values - formed.sharper[name].values)
        if "omega" in dims:
            others = formed.sharper[name].values, formed.third[name].values
            parts["broadening"][name] = bias(values, *others, c.omega, c.kernel)
            short = 0.1 * c.shortness**2 / (1 + (c.omega / (2 * c.T)) ** 2)
        if c.shortness:
            parts["chain"][name] = short * magnitude
        if c.phonons.any():
            parts["phonons"][name] = c.phonons.reshape(shape) * size(values)
    return parts
