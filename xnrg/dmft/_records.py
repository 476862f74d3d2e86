"""The arguments of the call that made a result, from its attributes."""

import json

import xarray as xr

import xnrg

from .._baths.records import bath_from
from .._models.storage import model_from, operator_from
from .._types import Keywords
from ._lattice import lattice_from

_DIGESTS = {"dos", "start", "hoppings", "local", "observe", "form"}  # which only a store compares


def _densities(run: xr.Dataset) -> Keywords:
    if run.attrs["dos"] == repr(xnrg.Semicircle()):
        return {}
    records = json.loads(run.attrs.get("lattice", "[]"))
    if not records or '"kind": "Band"' in run.attrs["lattice"]:
        raise ValueError(
            f"the lattice was {run.attrs['dos']}, which this result does not hold: pass dos= again"
        )
    densities = [bath_from(record) for record in records]
    return {"dos": densities[0] if records == records[:1] * len(records) else densities}


def arguments_of(run: xr.Dataset, changes: Keywords) -> Keywords:
    """With some `changes`, and without what those make stale."""
    options = json.loads(run.attrs["options"]) | json.loads(run.attrs.get("loop", "{}"))
    stale = _DIGESTS | ({"mu", "filling"} if changes.keys() & {"mu", "filling"} else set())
    stale |= {"T_min", "N"} if changes.keys() & {"T", "N", "T_min"} else set()
    stale |= {"broadening"} if changes.keys() & {"Lambda", "z"} else set()
    stale |= {"symmetry"} if changes.keys() & {"B", "neel", "bands", "interleave"} else set()
    stale |= {"k_points"} if changes.keys() & {"dos", "neel", "correlated"} else set()
    stale |= {"correlated", "double_counting"} if "dos" in changes else set()
    found = {name: x for name, x in options.items() if name not in stale}
    if changes.keys().isdisjoint({"dos", "lattice"}):
        has_lattice = "hoppings" in run.attrs
        found |= (
            {"lattice": lattice_from(json.loads(run.attrs["hoppings"]))}
            if has_lattice
            else _densities(run)
        )
    sites = {f"d{b}": xnrg.Orbital(f"d{b}") for b in (1, 2, 3)}
    if "local" in run.attrs:
        found["local"] = model_from(json.loads(run.attrs["local"]))
        sites = changes.get("local", found["local"]).sites
    if "observe" in run.attrs:
        operators = json.loads(run.attrs["observe"])
        found["observe"] = {name: operator_from(x, sites) for name, x in operators.items()}
    # The couplings of the recorded models are arguments too.
    for model in (found.keys() & {"local", "lattice"}) - changes.keys():
        own = changes.keys() & found[model].couplings.keys()
        found[model] = found[model].replace(**{name: changes[name] for name in own})
        changes = {name: x for name, x in changes.items() if name not in own}
    return found | changes
