"""The loop's state as a Dataset, and in a store."""

import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray as xr

import xnrg

from .._checks import Damaged, warn
from .._types import Record
from ._bands_loop import AXES
from ._estimates import SPECTRA
from ._loop import Loop
from ._transport import frequencies

_LONG_NAMES = {
    "A": "local spectral function",
    "Delta": "hybridization function",
    "G": "local Green's function",
    "Gamma": "hybridization that the solver was given",
    "Sigma": "self-energy",
    "Z": "quasiparticle weight",
    "converged": "whether the loop converged",
    "double_occupancy": "double occupancy",
    "eigenvalue": "largest eigenvalue of the linearized iteration",
    "filling": "electrons per site",
    "filling_history": "electrons per site at each iteration",
    "iteration": "iteration",
    "mu": "chemical potential",
    "omega": "frequency",
    "residual": "largest change of Γ over D, or error of the filling",
    "wrt": "coupling",
    "Omega": "frequency of the light",
    "optical_conductivity": "optical conductivity",
    "resistivity": "resistivity",
    "occupation": "electrons in the orbital and spin",
    "magnetization": "electrons per site of spin up, less those of spin down",
    "staggered_magnetization": "half the difference of the sublattices' magnetizations",
    **{name: name for name in AXES},
}


def long_name(name: str) -> str:
    if name.endswith("_by_cause"):
        return long_name(name.removesuffix("_by_cause")) + ", by cause"
    if name.endswith("_error"):
        return "estimated error of the " + long_name(name.removesuffix("_error"))
    return (
        "derivative of the " + long_name(name[2:]) if name.startswith("d_") else _LONG_NAMES[name]
    )


def _dims(name: str, values: np.ndarray) -> tuple[str, ...]:
    plain = name.removeprefix("d_").removesuffix("_error")
    first = {
        "residual": "iteration",
        "filling_history": "iteration",
        "optical_conductivity": "Omega",
    }
    before = ("omega",) if plain in SPECTRA else (first[plain],) if plain in first else ()
    after = ("wrt",) if name.startswith("d_") else ()
    return *before, *AXES[: np.ndim(values) - len(before) - len(after)], *after


def dataset(loop: Loop, wrt: list[str] | None = None) -> xr.Dataset:
    data = {name: (_dims(name, values), values) for name, values in loop.found.items()}
    coords = {"omega": loop.lattice.omega, "iteration": 1 + np.arange(loop.iterations)}
    coords |= {"wrt": np.array(wrt)} if wrt else {}
    coords |= {"Omega": frequencies(loop.lattice)} if "resistivity" in data else {}
    labels = np.array(["A", "B"]), np.array([1, 2, 3]), np.array(["up", "down"])
    coords |= {k: x[:size] for k, x, size in zip(AXES, labels, loop.Gamma.shape[1:], strict=False)}
    run = xr.Dataset(
        data, coords, loop.attrs | {"doubt": loop.truncation_warning, "backend": loop.backend}
    )
    for key, variable in run.variables.items():
        variable.attrs["long_name"] = long_name(str(key))
    return run


def _stored(folder: Path, attrs: Record) -> xr.Dataset | None:
    """The state in `folder`, which must be that of this call."""
    if not (folder / "dmft.nc").exists():
        return None
    try:
        state = xnrg.load(folder / "dmft.nc")
    except Damaged:
        warn(f"{folder / 'dmft.nc'} is damaged, and will be computed again", xnrg.NumericalWarning)
        with suppress(OSError):
            (folder / "dmft.nc").replace(folder / "dmft.nc.damaged")
        return None
    if "inputs" not in state:
        raise ValueError(f"store {folder} has a dmft.nc that is no state of a loop")
    stored, asked = json.loads(state.attrs["options"]), json.loads(attrs["options"])
    changed = [
        f"{k} was {stored.get(k)} and is now {asked.get(k)}"
        for k in asked | stored
        if stored.get(k) != asked.get(k)
    ]
    if changed:
        raise ValueError(f"store {folder} was made with other settings: {'; '.join(changed)}")
    return state


def resume(folder: Path, loop: Loop) -> None:
    """Take up the state in `folder`, if there is one."""
    if folder.is_file():
        raise ValueError(f"store {folder} is a file, and must be a folder")
    folder.mkdir(parents=True, exist_ok=True)
    if (state := _stored(folder, loop.attrs)) is None:
        return
    loop.found = {str(name): values.values for name, values in state.data_vars.items()}
    loop.inputs, loop.residuals = list(loop.found.pop("inputs")), list(loop.found.pop("residuals"))
    loop.backend, loop.truncation_warning = state.attrs["backend"], state.attrs.get("doubt", "")
    if "revision" not in state.attrs:
        loop.restart()  # release 6435ff3 iterated another map, so its state is a start alone


def checkpoint(folder: Path, loop: Loop) -> None:
    past = {"inputs": loop.inputs, "residuals": loop.residuals}
    if loop.iterations == 1:
        _stored(folder, loop.attrs)  # another job may have claimed the store meanwhile
    state = (
        dataset(loop)
        .assign_attrs(revision=2)
        .assign({k: (("past", "unknown"), np.array(v)) for k, v in past.items()})
    )
    try:
        xnrg.save(state, folder / "dmft.nc")
    except OSError as error:
        warn(f"store {folder} cannot be written ({error}); the loop goes on", xnrg.NumericalWarning)
