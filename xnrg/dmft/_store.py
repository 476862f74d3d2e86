"""The loop's state in a store."""

import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray as xr

import xnrg

from .._checks import Damaged, warn
from .._types import Record
from ._loop import Loop
from ._results import labelled
from ._variables import dims_of, has_elements

_REVISION = 3  # of a state. 2 has the same map, and other defaults for several bands


def _dims(name: str, loop: Loop) -> tuple[str, ...]:
    if has_elements(name) and loop.bands.elements.between:
        return tuple("element" if dim == "band" else dim for dim in dims_of(name))
    return dims_of(name)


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


def has_former_defaults(folder: Path) -> bool:
    """Whether a store of several bands began under the defaults of release a624d0e."""
    for path in [*folder.glob("dmft.nc"), *folder.glob("*/dmft.nc")]:
        with suppress(Damaged):
            return bool(xnrg.load(path).attrs.get("revision", 0) < _REVISION)
    return False


def resume(folder: Path, loop: Loop) -> None:
    """Take up the state in `folder`, if there is one."""
    if folder.is_file():
        raise ValueError(f"store {folder} is a file, and must be a folder")
    folder.mkdir(parents=True, exist_ok=True)
    if (state := _stored(folder, loop.attrs)) is None:
        return
    loop.inputs, loop.residuals = list(state.inputs.values), list(state.residuals.values)
    # Earlier releases stored the paramagnet of one band without its axes of length 1.
    loop.found = {
        str(name): state.variables[name].set_dims(_dims(str(name), loop)).values
        for name in state.drop_vars(["inputs", "residuals"])
    }
    loop.backend, loop.truncation_warning = state.attrs["backend"], state.attrs.get("doubt", "")
    if "revision" not in state.attrs:
        loop.restart()  # release 6435ff3 iterated another map, so its state is a start alone


def checkpoint(folder: Path, loop: Loop, former_defaults: bool) -> None:
    past = {"inputs": loop.inputs, "residuals": loop.residuals}
    if loop.iterations == 1:
        _stored(folder, loop.attrs)  # another job may have claimed the store meanwhile
    state = (
        labelled(loop, {name: (_dims(name, loop), x) for name, x in loop.found.items()}, [])
        .assign_attrs(revision=2 if former_defaults else _REVISION)
        .assign({k: (("past", "unknown"), np.array(v)) for k, v in past.items()})
    )
    try:
        xnrg.save(state, folder / "dmft.nc")
    except OSError as error:
        warn(f"store {folder} cannot be written ({error}); the loop goes on", xnrg.NumericalWarning)
