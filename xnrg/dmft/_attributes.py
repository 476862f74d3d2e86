"""What a result records of its model, and what a store compares."""

import hashlib
import json

import numpy as np

import xnrg

from .._models.storage import model_data, operator_data
from .._types import Record
from ._cell import sites_of
from ._hubbard import Hubbard
from ._lattice import arrays_of
from ._loop import Loop
from ._options import RESULT_OPTIONS


def _fingerprint(values: np.ndarray) -> str:
    return hashlib.sha256(values.astype(np.float32).tobytes()).hexdigest()[:12]


def _digest(data: object) -> str:
    return hashlib.sha256(json.dumps(data).encode()).hexdigest()[:12]


def records_of(model: Hubbard) -> Record:
    """What `rerun` needs of the objects that the model was given as."""
    found: Record = {}
    if model.lattice is not None:
        found["hoppings"] = arrays_of(model.lattice).data()
    if model.local is not None:
        found["local"] = model_data(model.local)
    if model.site.observed:
        found["observe"] = {k: operator_data(x) for k, x in model.site.observed.items()}
    return found


def _settings(model: Hubbard) -> Record:
    """Those that a store compares. One that came later stands there only if it is used."""
    settings: Record = {name: _digest(data) for name, data in records_of(model).items()}
    if not model.is_plain:
        names = "J", "U12", "interaction", "crystal_field", "B", "neel"
        settings |= {"bands": model.count, **{name: getattr(model, name) for name in names}}
    if model.local is not None:
        settings["orbitals"] = [d.name for d in model.site.orbitals]
    if model.crystal and model.lattice:
        cell, sites = model.crystal.cell, sites_of(model.correlated, arrays_of(model.lattice).size)
        settings["correlated"] = (np.array(sites) + 1).tolist()
        settings["double_counting"] = model.double_counting
        settings["form"] = f"{max(cell.kinds) + 1} sites of {len(cell.elements.all)} elements"
    return settings | ({"superconducting": True} if model.superconducting else {})


def attributes_of(model: Hubbard, loop: Loop, unstable: bool) -> Record:
    settings = {name: getattr(model, name) for name in ("U", "T", "mu", "filling")}
    settings |= {
        "mixing": loop.mixing,
        "dos": _fingerprint(np.array([dos.density(loop.band.omega) for dos in model.centred])),
        "start": _fingerprint(np.append(loop.start, loop.mu)) + unstable * " (unstable)",
    }
    settings |= _settings(model)
    options = loop.band.options | ({"k_points": loop.bands.k_points} if model.crystal else {})
    settings |= {k: np.asarray(v).tolist() for k, v in options.items() if k in RESULT_OPTIONS}
    shift = model.site.values.get("double_counting") if model.crystal else None
    return {
        "version": xnrg.__version__,
        "call": "dmft.solve",
        "U": model.site.U,
        "T": model.T,
        "dos": model.name_of_dos,
        "options": json.dumps(settings),
        **({"branch": "unstable"} if unstable else {}),
        **({} if shift is None else {"double_counting": shift}),
    }
