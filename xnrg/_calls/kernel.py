"""`self_energy_kernel`: the functional derivative δΣ/δΓ(ω), the paper's Eq. (26)."""

from typing import Any

import numpy as np
import xarray as xr

from .. import _checks
from .._models.model import Model, axes_of, require_model
from .._setup.along import check_count, hat
from .._types import Numbers
from .green import green
from .pullback import pullback

_AT_ONCE = 16  # directions in one forward run
_BACK = 4  # a way back costs about so many directions


def self_energy_kernel(
    model: Model, mesh: Numbers, *, bath: str = "", **options: Any
) -> xr.DataArray:
    """K, with which a small δΓ changes the self-energy by ∫ dx K(x) δΓ(x).

    Parameters
    ----------
    model
        Its bath must be continuous. For a superconductor, Γ is that of its normal state.
    mesh
        Up to 20,000 rising frequencies x within the band. K is averaged between each one's two
        neighbours, with the weights of linear interpolation.
    bath
        Whose Γ changes: "up", "f2" or "f2:down". By default that of all channels and spins. For
        a matrix, "1_2" is the real part of Γ_12 and Γ_21, and "1_2i" the imaginary part of Γ_12.
    **options
        Those of `green`, with either `matsubara` or `omega`.

    Returns
    -------
    xarray.DataArray
        Over the axes of `Sigma_matsubara` or of `Sigma`, and `x`. Where Σ is a matrix, over those
        of `Sigma_matrix_matsubara` or of `Sigma_matrix`.

    Examples
    --------
    >>> model = xnrg.anderson(eps=-0.1, U=0.3, V=0.1)
    >>> xnrg.self_energy_kernel(model, [-1, 0, 1], T=0.1, N=6, matsubara=2).dims
    ('spin', 'n', 'x')
    """
    require_model(model)
    x = np.atleast_1d(_checks.reals("mesh", mesh))
    if len(x) < 2 or (np.diff(x) <= 0).any():
        raise ValueError("mesh must hold two or more rising frequencies")
    check_count("mesh", len(x))
    if (options.get("matsubara") is None) == (options.get("omega") is None):
        raise ValueError("give exactly one of matsubara and omega")
    if (
        options.keys() & {"wrt", "along"}
        or not options.get("self_energy", True)
        or "x" in axes_of(model)
    ):
        raise ValueError(
            "the kernel takes no wrt, along or self_energy=False, and no axis named 'x'"
        )
    name = "Sigma" if options.get("matsubara") is None else "Sigma_matsubara"
    options = options | ({} if name == "Sigma" else {"omega": []})
    hats = [(f"x{j}", {bath: hat(x, j)}) for j in range(len(x))]
    run, back = pullback(green, model, along=dict(hats), **options)
    if name not in run:
        name, options = name.replace("Sigma", "Sigma_matrix"), options | {"matrix": True}
        run, back = pullback(green, model, along=dict(hats), **options)
    if name not in run:
        raise ValueError(f"this model has no self-energy: {run.attrs['omitted']}")
    sigma, grid = run[name], len(axes_of(model))
    if 2 * _BACK * np.prod(sigma.shape[grid:]) < len(x):
        slopes = np.zeros((*sigma.shape, len(x)), complex)
        for index in np.ndindex(sigma.shape[grid:]):
            unit = np.zeros(sigma.shape)
            unit[..., *index] = 1.0
            slopes[..., *index, :] = back({name: unit}).values + 1j * back({name: 1j * unit}).values
    else:
        groups = [dict(hats[j : j + _AT_ONCE]) for j in range(0, len(x), _AT_ONCE)]
        slopes = np.concatenate(
            [green(model, along=own, **options)[f"d_{name}"] for own in groups], axis=-1
        )
    areas = (np.diff(x, prepend=x[0]) + np.diff(x, append=x[-1])) / 2
    attrs = {"long_name": "change of the self-energy with Γ(x)"}
    return xr.DataArray(
        slopes / areas, {**sigma.coords, "x": x}, (*sigma.dims, "x"), "kernel", attrs
    )
