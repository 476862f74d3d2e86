"""A(k, ω) of a solution on a `Lattice`: along a path, and at the Fermi level."""

import json
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import xarray as xr

from .. import _checks
from .._convergence.causes import OF_DERIVATIVE
from .._types import Numbers, Unchecked
from ._bands import Bands
from ._bubble import cells_of
from ._call import checked_call
from ._derived import Solution
from ._estimates import relative_error
from ._lattice import momenta
from ._records import arguments_of
from ._results import in_elements
from ._sums import Arguments
from ._variables import long_name

Corner: TypeAlias = str | Sequence[float] | tuple[str, Sequence[float]]

_NAMED = {
    "Γ": (0, 0, 0),
    "X": (0.5, 0, 0),
    "Y": (0, 0.5, 0),
    "Z": (0, 0, 0.5),
    "M": (0.5, 0.5, 0),
    "R": (0.5, 0.5, 0.5),
    "K": (2 / 3, 1 / 3, 0),
}
_PATHS = {1: "ΓX", 2: "ΓXMΓ", 3: "ΓXMΓR"}
_BROADENING = 0.005  # over the width
_MOST = 20_000_000  # momenta times frequencies
_AXES = ("k1", "k2", "k3")


def _solution(run: Unchecked) -> Solution:
    if not isinstance(run, xr.Dataset) or "hoppings" not in run.attrs or "Sigma" not in run:
        raise ValueError("run must be a result of dmft.solve with lattice=, with its attributes")
    given = arguments_of(run, {})
    call = checked_call(given.pop("U"), given.pop("T"), given.pop("mu"), given)
    bands, wrt = call.model.bands_at(call.solver), call.model.wrt if "d_Sigma" in run else []
    if not np.array_equal(run.omega, bands.widest.omega):
        raise ValueError("run must be a whole result, with all its frequencies")
    names = ["Sigma", "Sigma_error", *(["d_Sigma"] if wrt else [])]
    found = {name: in_elements(run, name, bands) for name in names}
    found |= {name: run[name].values for name in ("Z", "Z_error", "d_mu") if name in run}
    bands = replace(bands, moving=frozenset(wrt))
    return Solution(bands, found | {"mu": float(run.mu) - bands.origin}, wrt)


def _spectra(
    bands: Bands, at: Arguments, k: np.ndarray, omega: np.ndarray, eta: float
) -> np.ndarray:
    """[k, ω, spin], summed over the orbitals of the lattice's own cell."""
    cell = bands.cell
    assert cell is not None
    H, size = cell.hoppings.at(k), cell.hoppings.size
    if bands.elements.nambu:
        own, holes, pairs = (cell.embedded(x, at.outer) for x in np.split(at.zeta, 3, axis=2))
        matrices, view = np.block([[own, pairs], [pairs, holes]]), np.eye(2 * size, size)
        H = np.kron([[1, 0], [0, -1]], H)
    else:  # an electron of the small cell lies on both sublattices alike
        matrices, copies = cell.embedded(*at), 2 if cell.is_doubled else 1
        view = np.tile(np.eye(size // copies), (copies, 1)) / copies**0.5
    found = []
    for below, place in zip(*cells_of(bands.widest.omega, omega), strict=True):
        zeta = matrices[below] + place * (matrices[below + 1] - matrices[below])
        G = np.linalg.inv(zeta + 1j * eta * np.eye(len(view)) - H[:, None])
        found.append(-np.einsum("ksab,ba->ks", G, view @ view.T).imag / np.pi)
    return np.stack(found, axis=1)


def _at_momenta(
    solution: Solution, k: xr.Dataset, omega: xr.DataArray, eta: Unchecked
) -> xr.Dataset:
    """`k` has the coordinates k1, k2 and k3, over any axes."""
    band, components = solution.bands.widest, xr.broadcast(*(k[name] for name in _AXES))
    eta = _BROADENING * band.width if eta is None else _checks.number("broadening", eta)
    if eta < 0 or np.abs(omega).max() > band.omega[-1]:
        raise ValueError(f"broadening must not be negative, nor omega beyond ±{band.omega[-1]:g}")
    if components[0].size * omega.size > _MOST:
        raise ValueError(f"the momenta times the frequencies are limited to {_MOST}")
    points, dims = np.stack([x.values.ravel() for x in components], -1), components[0].dims

    def spectra(bands: Bands, at: Arguments) -> np.ndarray:
        found = _spectra(bands, at, points, omega.values.ravel(), eta)
        return found.reshape(*components[0].shape, *omega.shape, -1)

    found = solution.variable("A_k", spectra)
    if solution.wrt:
        relative = np.minimum(found["A_k_error"] / (found["A_k"] + 1e-300), 1.0)[..., None]
        share = OF_DERIVATIVE * (relative + relative_error(solution.found))
        found["d_A_k_error"] = share * np.abs(found["d_A_k"])
    run = k.assign_coords(omega=omega.assign_attrs(long_name="frequency"))
    for name, values in found.items():
        axes = (*dims, *omega.dims, "spin", "wrt")[: values.ndim]
        run[name] = axes, values, {"long_name": long_name(name)}
    run = run.assign_coords(spin=["up", "down"]) if run.sizes["spin"] == 2 else run.squeeze("spin")
    return run.assign_coords({"wrt": solution.wrt} if solution.wrt else {}).assign_coords(
        broadening=eta
    )


def _corner(given: Unchecked) -> tuple[str, np.ndarray]:
    if isinstance(given, str):
        name = _checks.choice("point of path", "Γ" if given in ("G", "Gamma") else given, _NAMED)
        return name, np.array(_NAMED[name], float)
    named = isinstance(given, tuple | list) and len(given) == 2 and isinstance(given[0], str)
    if (k := momenta("path", given[1] if named else given)).ndim > 1:
        raise ValueError("each point of path is a name, a momentum, or a pair of both")
    return given[0] if named else "(" + ", ".join(f"{x:.3g}" for x in k) + ")", k


def _covering(run: xr.Dataset) -> np.ndarray:
    """Evenly spaced frequencies, which leave out 1% of the weight."""
    spectra = [run[name] for name in ("A", "A_uncorrelated") if name in run]
    total = np.sum([x.values.reshape(run.omega.size, -1).sum(axis=1) for x in spectra], axis=0)
    below = np.cumsum(total * np.gradient(run.omega))
    low, high = np.interp([0.005 * below[-1], 0.995 * below[-1]], below, run.omega)
    return np.linspace(low, high, 401)


def along_path(
    run: xr.Dataset,
    path: Sequence[Corner] | None = None,
    *,
    omega: Numbers | None = None,
    points: int = 200,
    broadening: float | None = None,
) -> xr.Dataset:
    """The spectral function A(k, ω) along a path through the Brillouin zone.

    Parameters
    ----------
    run
        A result of `dmft.solve` with a `lattice`.
    path
        Its corners. Each is a momentum in units of the reciprocal vectors, a pair of a label and a
        momentum, or one of "G" for Γ, "X", "Y", "Z", "M" and "R" of a cubic lattice, and "K" of
        the triangular one. The default is Γ X M Γ, and then R in three dimensions.
    omega
        The frequencies. By default 401 of them cover the bands.
    points
        How many momenta, about.
    broadening
        It is added to -Im Σ, so that a sharp band shows. The default is 0.5% of the half-bandwidth.

    Returns
    -------
    xarray.Dataset
        `A_k` over k, which is the distance along the path, and omega. It is summed over the
        orbitals, and has its error and the derivatives that `run` has.

    Examples
    --------
    >>> quick = {"Lambda": 4, "z": 1, "keep": 300, "k_points": 4096, "tolerance": 0.1}
    >>> run = xnrg.dmft.solve(U=1, T=0.1, lattice=xnrg.dmft.Lattice.square(0.25), **quick)
    >>> xnrg.dmft.along_path(run, ["G", "X", "M"]).A_k.dims
    ('k', 'omega')
    """
    solution = _solution(run)
    cell = solution.bands.cell
    assert cell is not None
    hoppings = cell.undoubled
    given = _PATHS[int(hoppings.axes.sum())] if path is None else path
    labels, corners = zip(*map(_corner, given), strict=True) if np.iterable(given) else ((), ())
    steps = np.diff(np.reshape(corners, (-1, 3)), axis=0) @ np.linalg.inv(hoppings.cell).T
    if not len(steps) or not (lengths := 2 * np.pi * np.linalg.norm(steps, axis=1)).all():
        raise ValueError("path needs two or more points, and each must differ from the last")
    ends, count = (
        np.append(0.0, np.cumsum(lengths)),
        _checks.integer("points", points, least=2, most=100_000),
    )
    legs = [
        np.linspace(a, b, max(round(count * (b - a) / ends[-1]), 1) + 1) for a, b in pairwise(ends)
    ]
    distance = np.unique(np.concatenate(legs))
    k = np.transpose([np.interp(distance, ends, x) for x in np.transpose(corners)])
    if omega is None:
        omega = _covering(run)
    frequencies = xr.DataArray(np.atleast_1d(_checks.reals("omega", omega)), dims="omega")
    coords = {name: ("k", x) for name, x in zip(_AXES, k.T, strict=True)}
    axis = xr.Dataset(coords=coords | {"k": ("k", distance, {"long_name": "momentum"})})
    found = _at_momenta(solution, axis, frequencies, broadening)
    return found.assign_attrs(corners=json.dumps(list(zip(labels, ends.tolist(), strict=True))))


def fermi_surface(
    run: xr.Dataset,
    *,
    omega: float = 0.0,
    k3: float = 0.0,
    points: int = 201,
    broadening: float | None = None,
) -> xr.Dataset:
    """The spectral function A(k, ω) at one frequency, over a plane of the Brillouin zone.

    Parameters
    ----------
    run
        A result of `dmft.solve` with a `lattice`.
    omega
        The frequency.
    k3
        The third component of k, in units of its reciprocal vector.
    points
        How many momenta along each side.
    broadening
        As in `along_path`.

    Returns
    -------
    xarray.Dataset
        `A_k` over k1 and k2, from -1/2 to 1/2, with its error and the derivatives that `run` has.

    Examples
    --------
    >>> quick = {"Lambda": 4, "z": 1, "keep": 300, "k_points": 4096, "tolerance": 0.1}
    >>> run = xnrg.dmft.solve(U=1, T=0.1, lattice=xnrg.dmft.Lattice.square(0.25), **quick)
    >>> xnrg.dmft.fermi_surface(run, points=11).A_k.shape
    (11, 11)
    """
    side = np.linspace(-0.5, 0.5, _checks.integer("points", points, least=2, most=2001))
    plane = xr.Dataset(coords={"k1": side, "k2": side, "k3": _checks.number("k3", k3)})
    frequency = xr.DataArray(_checks.number("omega", omega))
    return _at_momenta(_solution(run), plane, frequency, broadening)


def gradient_of_spectra(run: xr.Dataset, weights: Unchecked) -> np.ndarray:
    """Of Σ weights · A_k, for weights that have the coordinates of an A_k. `run` has `wrt`."""
    if not isinstance(weights, xr.DataArray) or not {*_AXES, "omega", "broadening"} <= set(
        weights.coords
    ):
        raise TypeError("the weights of A_k must be a DataArray with the coordinates that A_k has")
    k = xr.Dataset(coords={name: weights[name].variable for name in _AXES})
    omega = xr.DataArray(weights.omega.variable)
    slopes = _at_momenta(_solution(run), k, omega, weights.broadening.item()).d_A_k
    product = slopes.variable * weights.variable.real
    return product.sum([dim for dim in product.dims if dim != "wrt"]).values
