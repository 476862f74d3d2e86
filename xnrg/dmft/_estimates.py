"""The errors of a solution, from the solver's own in the last iteration."""

import numpy as np

from .._convergence.causes import OF_DERIVATIVE, size
from ._averages import ENERGIES, results
from ._bands import Bands
from ._free_band import NARROWER, Findings, FreeBand, narrow_width
from ._impurity import Solved
from ._sums import SeparateBands
from ._variables import result_of

# The broadening smears the bath too, which moves the solution by about this times b² for each
# unit of 1/Z - 1.
_FEEDBACK = 0.03
_INSULATOR_GAIN, _METAL_GAIN = 3.0, 30.0  # the most by which each amplifies an error
_OFF_AXIS = 1e-3  # of the bandwidth: so far from the real axis, dG/dζ is finite at a band's edge
_UNKNOWN = 0.05  # the relative error of the scales, where Z has no value
_JUMPS = 0.01  # what the moves of the cut leave in any derivative, relative to it


def _of_component(
    band: FreeBand, solver: Findings, found: Findings, filled: bool, residual: float
) -> Findings:
    """As if it were one band, whose other spin is alike."""
    Z, options, omega = float(np.nan_to_num(found["Z"], nan=1e-9)), band.options, band.omega
    # Self-consistency amplifies every error, the more the closer the metal is to its end.
    # An insulator has Z = 0 too, and no such feedback: it is told by its weight at ω = 0.
    metal = min(2 * band.width * abs(np.interp(0.0, omega, found["G"].imag)), 1.0)
    gain = min(1 / Z, _INSULATOR_GAIN + metal * (_METAL_GAIN - _INSULATOR_GAIN))
    width = options["broadening"] or narrow_width(options["Lambda"], options["z"]) / NARROWER
    smeared = width ** (2 * options.get("broadening_order", 1))
    shift = (gain - 1) * (_FEEDBACK * smeared + residual + found["k_sum"])
    shift += gain**0.5 * np.nan_to_num(solver["Z"] / Z, nan=_UNKNOWN)
    Sigma, G, filling = found["Sigma"], found["G"], 2 * found["occupation"]
    # A shift of the scales moves every feature in ln ω.
    Sigma_error = solver["Sigma"] + shift * size(omega * np.gradient(Sigma, omega))
    zeta = 1 / G + found["Delta"] + band.centre if found["alone"] else found["zeta"]
    zeta = zeta + 1j * _OFF_AXIS * band.width
    G_error = np.minimum(np.abs(band.dos.green(zeta, True) * Sigma_error), np.abs(G)) * (1 + 1j)
    if not found["alone"]:  # its own density of states does not show where other orbitals open gaps
        G_error += np.minimum(shift * np.abs(omega * np.gradient(G, omega)), np.abs(G)) * (1 + 1j)
    full, empty = found["double_occupancy"], abs(1 - filling + found["double_occupancy"])
    # The filling moves only by way of the empty and the full state, which are rare in a gap.
    movable = 2 * (full + empty) * solver["double"] / max(full, 1e-300)
    n_error = min(2 * solver["n"], movable) + (
        abs(filling - 1) * shift / gain + residual * min(abs(band.U) / band.width, 1.0) / 2
    )
    on_matsubara = solver["Sigma_matsubara"] + shift / 2 * abs(found["Sigma_matsubara"].imag) * (
        1 + 1j
    )
    return {
        "A": G_error.imag / np.pi,
        "G": G_error,
        "Delta": G_error * np.abs(found["Delta"] / G),
        "Sigma": Sigma_error,
        "occupation": n_error / 2,
        "double_occupancy": solver["double"] + min(full, empty) * shift / gain**0.5,
        "Z": found["Z"] * shift,
        "Sigma_matsubara": on_matsubara,
        "G_matsubara": np.abs(found["G_matsubara"] ** 2 * on_matsubara) * (1 + 1j),
        "share": shift / gain**0.5,
        "mu": n_error * (band.width + abs(band.U)) if filled else 0.0,
    }


def _of_k_sum(bands: Bands, solved: Solved, found: Findings) -> Findings:
    """How far the results move on a mesh with half as many points along each axis.

    That mesh errs two to four times as much, so the difference covers the error.
    """
    if bands.coarser is None:
        return {}
    other = results(bands.with_coarser_sums(), solved, float(found["mu"]))
    errors = {
        name: size(np.asarray(found[name] - x)) for name, x in other.items() if name != "next"
    }
    lost = np.trapezoid(errors["A"][:, :, : len(bands.free)], bands.widest.omega, axis=0)
    return errors | {"k_sum": lost.max()}


def _of_elements(bands: Bands, diagonal: np.ndarray, is_real_axis: bool) -> np.ndarray:
    """From the errors of the bands. An element between two errs as they do, on average."""
    if not bands.elements.between:
        return diagonal
    whole = np.concatenate([diagonal, diagonal[::-1] if is_real_axis else diagonal], axis=-2)
    real, imag = (bands.elements.scales(x) for x in (whole.real, whole.imag))
    return real + 1j * imag if np.iscomplexobj(diagonal) else real


def _of_averages(
    bands: Bands, solved: Solved, solver: Solved, found: Findings, errors: Findings
) -> Findings:
    """The energies, and what the user observes."""
    share, site, shares = errors["share"].mean(), bands.site, bands.sums.shares
    own = [0.0 if name in site.fields else abs(x) for name, x in site.values.items()]
    local = shares @ (solver.terms + share / 2 * np.abs(solved.terms))[..., 0] @ own
    kinetic = share / 4 * abs(found["kinetic_energy"]) + local / 2
    levels = np.abs(bands.sums.levels).max() + np.abs(site.one_particle()).max()
    levels += np.abs(bands.sums.uncorrelated_levels).max(initial=0.0)
    # At a given filling the origin adds a constant, and μ makes up for what the filling lacks.
    levels += abs(bands.origin) if bands.filling is None else 0.0
    parts = dict(zip(ENERGIES, (kinetic, local, levels * errors["filling"]), strict=True))
    parts["energy"] = sum(parts.values())
    return parts | {"expectation": (solver.observed + share / 2 * np.abs(solved.observed))[..., 0]}


def one_loop(
    bands: Bands, solved: Solved, solver: Solved, found: Findings, filled: bool, residual: float
) -> Findings:
    """`solver` holds its errors. With `filled`, μ was fitted to a filling, and errs with it."""
    each, shape = [], (bands.shape[0], len(bands.free), bands.spins)
    of_k_sum = _of_k_sum(bands, solved, found)
    solver = solver._replace(Sigma_matsubara=solver.Sigma_matsubara[: bands.widest.shown])
    names = "G", "Delta", "Sigma", "Z", "occupation", "G_matsubara", "Sigma_matsubara"
    # The bath near the Fermi level is off by about as much as G(iπT) is.
    first = np.abs(of_k_sum.get("G_matsubara", np.zeros(1))[0]) / (
        np.abs(found["G_matsubara"][0]) + 1 / bands.widest.width
    )
    zeta = bands.arguments(solved.Sigma, float(found["mu"])).zeta
    alone = isinstance(bands.sums, SeparateBands) and not bands.elements.between
    for index in np.ndindex(shape):
        own = {k: found[k][..., *index] for k in names} | {"k_sum": first[index]}
        own |= {"zeta": zeta[:, *index], "alone": alone}
        own["double_occupancy"] = found["double_occupancy"][index[:2]]
        of_solver = {k: x[..., *index] for k, x in zip(Solved._fields[:5], solver, strict=False)}
        each.append(_of_component(bands.free[index[1]], of_solver, own, filled, residual))
    errors = {
        name: np.stack([x[name] for x in each], axis=-1).reshape(*np.shape(value), *shape)
        for name, value in each[0].items()
    }
    total = 2 * errors["occupation"].mean(axis=(0, 2)).sum() + solver.inner[:, 0, 0].mean()
    errors |= {
        name: _of_elements(bands, errors[name], result_of(name).axis == "omega")
        for name in ("A", *names)
    }
    if (
        bands.elements.nambu
    ):  # a pair amplitude errs as an occupation does that symmetry leaves free
        errors["occupation"] = np.maximum(errors["occupation"], solver.n)
        errors["occupation"] += (
            (1 - bands.elements.unit) * errors["share"].mean() * np.abs(found["occupation"])
        )
    errors |= {
        "double_occupancy": errors["double_occupancy"].mean(axis=-1),
        "mu": errors["mu"].max(),
        **dict.fromkeys(("filling", "magnetization", "staggered_magnetization"), total),
        "occupation_uncorrelated": total / 2 + 0 * found.get("occupation_uncorrelated", 0.0),
    }
    errors |= _of_averages(bands, solved, solver, found, errors)
    errors = {name: x + of_k_sum.get(name, 0.0) for name, x in errors.items() if name in found}
    return errors | ({"k_sum": of_k_sum["k_sum"]} if of_k_sum else {})


def relative_error(found: Findings) -> float:
    """That of the solution's scales, which Z shows."""
    return float(np.max(np.nan_to_num(found["Z_error"] / found["Z"], nan=_UNKNOWN)))


def of_derivatives(found: Findings) -> Findings:
    """A derivative errs by twice the relative error of Z, and by the solver's smallest jumps."""
    share = OF_DERIVATIVE * relative_error(found) + _JUMPS
    errors = {}
    names = [x for x in found if x.startswith("d_") and not x.endswith("_error")]
    for name in [x for x in names if f"{x}_error" not in found and x != "d_Gamma"]:
        values = found[name]
        errors[f"{name}_error"] = share * size(values)
        if result_of(name).axis == "omega":
            relative = np.abs(found[f"{name[2:]}_error"]) / (np.abs(found[name[2:]]) + 1e-300)
            spread = np.minimum(OF_DERIVATIVE * relative, 1.0)[..., None] * size(
                values
            ) + share * size(values).mean(axis=0)
            errors[f"{name}_error"] = errors[f"{name}_error"] + spread
    return errors
