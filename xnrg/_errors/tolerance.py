"""What `accuracy` is relative to: each value, or a floor for values near zero."""

import numpy as np
import xarray as xr

from .estimate import Estimate, larger, size

# Totals belong to the chain that was chosen, and a sum rule holds by construction.
_NOT_GOVERNED = ("free_energy", "entropy", "ground_energy", "spectral_weight")
# Many of these vanish by symmetry, and have no floor that their neighbours would give.
_HIGHER = ("d3_free_energy", "d4_free_energy")
_FEW = 32  # frequencies
_FLOORS = {"expectation": 0.01, "conductance": 0.01, "thermopower": 0.1, "Z": 1e-6, "levels": 1.0}


def governed(name: str) -> bool:
    if name in ("d_free_energy", "d2_free_energy", "d_entropy"):
        return True
    plain = name.removeprefix("d_").removeprefix("d2_")
    return plain not in _NOT_GOVERNED + _HIGHER and (not plain.endswith("levels") or name == plain)


def _spectral_floor(run: xr.Dataset, name: str, axis: str) -> xr.Variable:
    """A tenth of the largest value over frequency, for each part; of a whole spectrum, all of it.

    The flanks of broad peaks at high frequency are beyond any logarithmic mesh.
    """
    values = run.variables[name]
    if axis == "omega" and values.sizes[axis] > _FEW:
        return abs(values).max(axis) * (1 + 1j if values.dtype.kind == "c" else 1)
    real, imag = (abs(part).max(axis) / 10 for part in (values.real, values.imag))
    if values.dtype.kind != "c":
        return real
    imag = imag + 1e-9 * abs(values)
    if name == "Sigma":
        # In a Fermi liquid Im Σ vanishes, and then counts only beside the width of the level.
        imag = imag + 1e-4 * abs((1 / run.variables["G"]).imag).clip(max=abs(values).max(axis))
    return real.clip(min=abs(values) / 10) + 1j * imag


def _floor(estimate: Estimate, name: str) -> xr.Variable | float:
    run = estimate.run
    T = run.variables["temperature" if "temperature" in run else "T"]
    if name in ("entropy_imp", "heat_capacity_imp", "chi_imp"):
        # One iteration's sums are coarser than the full density matrix's.
        least = 0.5 if "temperature" in run else 0.01
        # Several channels need Λ ≥ 6, where 1e-3 of a residual entropy stays as a ripple in C.
        share = abs(run.variables["entropy_imp"]) / (5 if estimate.modes > 2 else 10)
        return share.clip(min=least / 10) / T if name == "chi_imp" else share.clip(min=least)
    if "gap_edge" in run and name in ("subgap_levels", "subgap_position", "levels"):
        edge = run.variables["gap_edge"]
        return (edge / run.variables["scale"]).clip(min=1.0) if name == "levels" else edge
    if name == "subgap_weight":
        return run.variables["subgap_total"] / 10
    if name == "thermal_conductance":
        return np.pi**2 / 3 * T * _FLOORS["conductance"]
    for axis in {"omega", "n"} & set(run.variables[name].dims):
        return _spectral_floor(run, name, axis)
    return _FLOORS.get(name, 0.0)


def _derivative_floor(estimate: Estimate, name: str) -> xr.Variable | float:
    run, couplings = estimate.run, xr.Variable("wrt", estimate.couplings)
    values = run.variables[name]
    if name == "d_free_energy":
        of_chain = np.isin(run.wrt, estimate.of_bath)  # which, like F, is not held to the accuracy
        return xr.Variable("wrt", np.where(of_chain, np.inf, _FLOORS["expectation"]))
    if name == "d2_free_energy":
        own = np.sqrt(np.abs(np.diagonal(values.values, axis1=-2, axis2=-1)))
        return values.copy(data=0.01 * own[..., None] * own[..., None, :]) + 1e-4 / couplings
    if name == "d_entropy":
        return 0.5 / couplings
    # A derivative is near zero if doubling the coupling would change the value by under a tenth.
    value = run.variables[name.removeprefix("d_")]
    floor = _scale(value, _floor(estimate, name.removeprefix("d_"))) / (10 * couplings)
    for axis in {"omega", "n"} & set(values.dims):
        floor = floor + _spectral_floor(run, name, axis)
    return floor


def _scale(values: xr.Variable, floor: xr.Variable | float) -> xr.Variable:
    spread = (xr.zeros_like(values) + floor).transpose(*values.dims)
    return values.copy(data=larger(size(values.values), spread.values))


def yardstick(estimate: Estimate, name: str) -> np.ndarray:
    derivative = name.startswith(("d_", "d2_"))
    with np.errstate(all="ignore"):
        floor = _derivative_floor(estimate, name) if derivative else _floor(estimate, name)
        return _scale(estimate.run.variables[name], floor).values


def relative(errors: np.ndarray, yard: np.ndarray) -> np.ndarray:
    """Errors over their yardstick, with the parts of complex ones along a first axis. NaN is 0."""
    with np.errstate(all="ignore"):
        parts = [errors.real / yard.real, errors.imag / yard.imag]
    return np.nan_to_num(np.array(parts[: 2 if np.iscomplexobj(errors) else 1]), posinf=0.0)
