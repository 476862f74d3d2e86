"""The errors of a solution, from the solver's own in the last iteration."""

import numpy as np

from .._convergence.causes import OF_DERIVATIVE, size
from ._bands import Bands, Solved
from ._free_band import NARROWER, Findings, FreeBand, narrow_width
from ._variables import result_of

# The broadening smears the bath too, which moves the solution by about this times b² for each
# unit of 1/Z - 1.
_FEEDBACK = 0.03
_INSULATOR_GAIN, _METAL_GAIN = 3.0, 30.0  # the most by which each amplifies an error
_OFF_AXIS = 1e-3  # of the bandwidth: so far from the real axis, dG/dζ is finite at a band's edge
_JUMPS = 0.01  # what the moves of the cut leave in any derivative, relative to it


def _of_component(
    lattice: FreeBand, solver: Solved, found: Findings, filled: bool, residual: float
) -> Findings:
    """As if it were one band, whose other spin is alike."""
    Z, options, omega = float(found["Z"]), lattice.options, lattice.omega
    # Self-consistency amplifies every error, the more the closer the metal is to its end.
    # An insulator has Z = 0 too, and no such feedback: it is told by its weight at ω = 0.
    metal = min(2 * lattice.width * abs(np.interp(0.0, omega, found["G"].imag)), 1.0)
    gain = min(1 / Z, _INSULATOR_GAIN + metal * (_METAL_GAIN - _INSULATOR_GAIN))
    width = options["broadening"] or narrow_width(options["Lambda"], options["z"]) / NARROWER
    smeared = width ** (2 * options.get("broadening_order", 1))
    shift = (gain - 1) * (_FEEDBACK * smeared + residual) + gain**0.5 * solver.Z / Z
    Sigma, G, filling = found["Sigma"], found["G"], 2 * found["occupation"]
    # A shift of the scales moves every feature in ln ω.
    Sigma_error = solver.Sigma + shift * size(omega * np.gradient(Sigma, omega))
    zeta = 1 / G + found["Delta"] + lattice.centre + 1j * _OFF_AXIS * lattice.width
    G_error = np.minimum(np.abs(lattice.dos.green(zeta, True) * Sigma_error), np.abs(G)) * (1 + 1j)
    full, empty = found["double_occupancy"], abs(1 - filling + found["double_occupancy"])
    # The filling moves only by way of the empty and the full state, which are rare in a gap.
    movable = 2 * (full + empty) * solver.double / max(full, 1e-300)
    n_error = min(2 * solver.n, movable) + (
        abs(filling - 1) * shift / gain + residual * min(abs(lattice.U) / lattice.width, 1.0) / 2
    )
    return {
        "A": G_error.imag / np.pi,
        "G": G_error,
        "Delta": G_error * np.abs(found["Delta"] / G),
        "Sigma": Sigma_error,
        "occupation": n_error / 2,
        "double_occupancy": solver.double + min(full, empty) * shift / gain**0.5,
        "Z": Z * shift,
        "mu": n_error * (lattice.width + abs(lattice.U)) if filled else 0.0,
    }


def one_loop(
    bands: Bands, solver: Solved, found: Findings, filled: bool, residual: float
) -> Findings:
    """`solver` holds its errors. With `filled`, μ was fitted to a filling, and errs with it."""
    each = []
    for index in np.ndindex(bands.shape):
        own = {k: found[k][..., *index] for k in ("G", "Delta", "Sigma", "Z", "occupation")}
        own["double_occupancy"] = found["double_occupancy"][index[:2]]
        of_solver = Solved(*(x[..., *index] for x in solver[:-1]), solver.double[index[:2]])  # type: ignore[call-arg]
        each.append(_of_component(bands.lattices[index[1]], of_solver, own, filled, residual))
    errors = {
        name: np.stack([x[name] for x in each], axis=-1).reshape(*np.shape(value), *bands.shape)
        for name, value in each[0].items()
    }
    total = 2 * errors["occupation"].mean(axis=(0, 2)).sum()
    return errors | {
        "double_occupancy": errors["double_occupancy"].mean(axis=-1),
        "mu": errors["mu"].max(),
        **{name: total for name in found if name.endswith(("filling", "magnetization"))},
    }


def of_derivatives(found: Findings) -> Findings:
    """A derivative errs by twice the relative error of Z, and by the solver's smallest jumps."""
    share = OF_DERIVATIVE * np.max(found["Z_error"] / found["Z"]) + _JUMPS
    errors = {}
    for name in [name for name in found if name.startswith("d_")]:
        values = found[name]
        errors[f"{name}_error"] = share * size(values)
        if result_of(name).axis == "omega":
            relative = np.abs(found[f"{name[2:]}_error"]) / (np.abs(found[name[2:]]) + 1e-300)
            spread = np.minimum(OF_DERIVATIVE * relative, 1.0)[..., None] * size(
                values
            ) + share * size(values).mean(axis=0)
            errors[f"{name}_error"] = errors[f"{name}_error"] + spread
    return errors
