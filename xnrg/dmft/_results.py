"""The loop's findings as the Dataset that a user gets, and the way back."""

import json

import numpy as np
import xarray as xr

from .._types import Keywords
from ._bands import Bands
from ._free_band import Findings
from ._loop import Loop
from ._transport import frequencies
from ._variables import AXES, OFF_DIAGONAL, dims_of, has_elements, long_name, stem, views


def _coordinates(loop: Loop) -> Keywords:
    bands, (sites, elements, spins) = loop.bands, loop.bands.shape
    numbers = 1 + np.arange(len(bands.free))
    return {
        "omega": loop.band.omega,
        "iteration": 1 + np.arange(loop.iterations),
        "n": np.arange(loop.band.shown),
        "Omega": frequencies(loop.band),
        "sublattice": np.array(list("ABCDEFGH"[:sites])),
        **dict.fromkeys(("band", "row", "column"), numbers),
        "element": np.arange(elements),
        "spin": np.array(["up", "down"][:spins]),
        "observable": np.array(list(bands.site.observed), str),
        "orbital": 1 + bands.cell.uncorrelated if bands.cell else [],
        "direction": np.array(list("xyz")),
    }


def labelled(loop: Loop, data: Keywords, wrt: list[str]) -> xr.Dataset:
    used = {dim for dims, _ in data.values() for dim in dims}
    coords = {k: x for k, x in (_coordinates(loop) | {"wrt": np.array(wrt)}).items() if k in used}
    attrs = loop.attrs | {"doubt": loop.truncation_warning, "backend": loop.backend}
    run = xr.Dataset(data, coords, attrs)
    for key, variable in run.variables.items():
        variable.attrs["long_name"] = long_name(str(key))
    return run


def _shown(found: Findings, bands: Bands) -> Findings:
    """With bands and matrices in place of the elements."""
    shown = {}
    for name, values in found.items():
        if name.startswith("d_Gamma"):
            continue
        if not (has_elements(name) and bands.elements.between):
            shown[name] = values
            continue
        place = dims_of(name).index("band")
        for own, weights in views(stem(name), bands.elements).items():
            weights = np.abs(weights) if name.endswith("_error") else weights
            new = range(weights.ndim - 1)
            whole = np.moveaxis(np.tensordot(weights, values, (-1, place)), new, np.add(new, place))
            shown[name.replace(stem(name), own, 1)] = whole
    return shown


def result(loop: Loop, wrt: list[str]) -> xr.Dataset:
    bands, found = loop.bands, _shown(loop.found, loop.bands)
    run = labelled(loop, {name: (dims_of(name), values) for name, values in found.items()}, wrt)
    if bands.origin:
        mu = run.mu.copy(data=run.mu + bands.origin)
        run = run.assign(mu=mu).assign_attrs(origin=bands.origin)
    if bands.spins == bands.orbitals == bands.shape[0] == 1:  # it is then half the filling
        run = run.drop_vars([name for name in run if stem(str(name)) == "occupation"])
    if (cell := bands.cell) and len(cell.sites) > 1:
        letters = ["ABCDEFGH"[kind] for kind in cell.kinds]
        run.attrs["sublattices"] = json.dumps(letters)
    return run.squeeze([x for x in AXES if run.sizes[x] == 1], drop=True)


def whole(variable: xr.DataArray) -> np.ndarray:
    """The values with the axes of length 1 that a result leaves out."""
    return variable.variable.set_dims(dims_of(str(variable.name))).values


def in_elements(run: xr.Dataset, name: str, bands: Bands) -> np.ndarray:
    """A result's G, Σ or Δ, its error or its derivative, as the loop holds it."""
    elements, own = bands.elements, whole(run[name])
    if not elements.between:
        return own
    others, is_error = OFF_DIAGONAL[stem(name)], name.endswith("_error")
    if elements.nambu:
        holes = own[::-1] if is_error else -own[::-1].conj()
        return np.concatenate([own, holes, whole(run[name.replace(stem(name), others.pairs)])], 2)
    matrices = whole(run[name.replace(stem(name), others.matrix)])
    if is_error:
        return matrices[:, :, elements.rows, elements.columns]
    weights = elements.patterns.conj() / elements.norms[:, None, None]
    return np.einsum("eab,wiab...->wie...", weights, matrices)
