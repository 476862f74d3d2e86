"""The errors of a solution, from the solver's own in the last iteration."""

from typing import NamedTuple

import numpy as np

from ._lattice import Findings, Lattice, narrow_width

# The broadening smears the bath too, which moves the solution by about this times b² for each
# unit of 1/Z - 1.
_FEEDBACK = 0.03
_INSULATOR_GAIN, _METAL_GAIN = 3.0, 30.0  # the most by which each amplifies an error

SPECTRA = ("A", "G", "Delta", "Sigma", "Gamma")


def size(values: np.ndarray) -> np.ndarray:
    """The magnitude, of each part of complex values."""
    return abs(values.real) + 1j * abs(values.imag) if np.iscomplexobj(values) else abs(values)


class SolverErrors(NamedTuple):
    Sigma: np.ndarray
    Z: float
    n: float
    double: float


def one_loop(
    lattice: Lattice, solver: SolverErrors, found: Findings, filled: bool, residual: float
) -> Findings:
    """With `filled`, μ was fitted to a filling, and takes on that error."""
    Z, options, omega = float(found["Z"]), lattice.options, lattice.omega
    # Self-consistency amplifies every error, the more the closer the metal is to its end.
    # An insulator has Z = 0 too, and no such feedback: it is told by its weight at ω = 0.
    metal = min(2 * lattice.width * abs(np.interp(0.0, omega, found["G"].imag)), 1.0)
    gain = min(1 / Z, _INSULATOR_GAIN + metal * (_METAL_GAIN - _INSULATOR_GAIN))
    width = options["broadening"] or narrow_width(options["Lambda"], options["z"]) / 0.75
    smeared = width ** (2 * options.get("broadening_order", 1))
    shift = (gain - 1) * (_FEEDBACK * smeared + residual) + gain**0.5 * solver.Z / Z
    Sigma, G = found["Sigma"], found["G"]
    # A shift of the scales moves every feature in ln ω.
    Sigma_error = solver.Sigma + shift * size(omega * np.gradient(Sigma, omega))
    slope = np.abs(
        lattice.dos.green(1 / G + found["Delta"] + lattice.centre + 1e-3j * lattice.width, True)
    )
    G_error = np.minimum(slope * np.abs(Sigma_error), np.abs(G)) * (1 + 1j)
    full, empty = found["double_occupancy"], abs(1 - found["filling"] + found["double_occupancy"])
    # The filling moves only by way of the empty and the full state, which are rare in a gap.
    movable = 2 * (full + empty) * solver.double / max(full, 1e-300)
    n_error = min(solver.n, movable) + (
        abs(found["filling"] - 1) * shift / gain
        + residual * min(abs(lattice.U) / lattice.width, 1.0) / 2
    )
    rare = min(full, empty)
    return {
        "A": G_error.imag / np.pi,
        "G": G_error,
        "Delta": G_error * np.abs(found["Delta"] / G),
        "Sigma": Sigma_error,
        "filling": n_error,
        "double_occupancy": solver.double + rare * shift / gain**0.5,
        "Z": Z * shift,
        "mu": n_error * (lattice.width + abs(lattice.U)) if filled else 0.0,
    }


def of_derivatives(found: Findings) -> Findings:
    """A derivative errs by twice the relative error of Z, and by the solver's smallest jumps."""
    share = 2 * np.max(found["Z_error"] / found["Z"]) + 0.01
    errors = {}
    for name in [name for name in found if name.startswith("d_")]:
        values = found[name]
        errors[f"{name}_error"] = share * size(values)
        if name[2:] in SPECTRA:
            relative = np.abs(found[f"{name[2:]}_error"]) / (np.abs(found[name[2:]]) + 1e-300)
            spread = np.minimum(2 * relative, 1.0)[..., None] * size(values) + share * size(
                values
            ).mean(axis=0)
            errors[f"{name}_error"] = errors[f"{name}_error"] + spread
    return errors
