"""Run again what a result records."""

import json
from typing import Any

import numpy as np
import xarray as xr

from . import dmft
from ._calls.entries import ENTRIES
from ._calls.over_poles import default_broadening
from ._calls.traits import TRAITS
from ._derivatives.regularized import Broadening, Noise
from ._models.model import Model
from ._models.protocol import protocol_from
from ._models.storage import model_from, operator_from
from ._options.parsed import RUNTIME
from ._types import Record
from .dmft._records import arguments_of


def _derived(run: xr.Dataset, options: Record) -> list[str]:
    """The options that the call left to their defaults, which may follow from what changes."""
    if "derived" in run.attrs:
        return json.loads(run.attrs["derived"])
    usual = default_broadening(options["Lambda"], np.size(options["z"]))
    return ["broadening"] if options.get("broadening") == usual else []


def rerun(run: xr.Dataset, *, model: Model | None = None, **changes: Any) -> xr.Dataset:
    """Repeat the call that made a result, from its attributes.

    Parameters
    ----------
    run
        A result of `solve`, `thermal`, `green`, `transport`, `tunneling`, `critical_point`,
        `evolve`, `absorption` or `dmft.solve`.
    model
        In place of the recorded one. Python functions are not recorded, so a model with a `Band`
        must be passed again.
    **changes
        Other values for arguments of that call. For DMFT they may also name couplings of `local`
        and of `lattice`.

    Returns
    -------
    xarray.Dataset
        The new result.

    Examples
    --------
    >>> run = xnrg.solve(xnrg.kondo(J=0.3), N=4)
    >>> xnrg.rerun(run, N=6).sizes["N"]
    7
    """
    if isinstance(run, xr.Dataset) and run.attrs.get("call") == "dmft.solve" and model is None:
        # The loop starts from the solution itself, and so stays on its branch.
        return dmft.solve(**arguments_of(run, {"start": run} | changes))
    if not isinstance(run, xr.Dataset) or run.attrs.get("call") not in ENTRIES:
        raise ValueError(
            f"run must be a result of {', '.join(ENTRIES)} or dmft.solve, with its attributes"
        )
    given, model = model, model or model_from(json.loads(run.attrs["model"]))
    options, sites = json.loads(run.attrs["options"]), model.sites

    def restored(data: Any) -> Any:
        """A name, an operator, or a dict of those."""
        if isinstance(data, dict):
            return {label: restored(x) for label, x in data.items()}
        return operator_from(data, sites) if isinstance(data, list) else data

    of_operators = options.keys() & {"observe", "tip", "operator"}
    options |= {name: restored(options[name]) for name in of_operators}
    if argument := TRAITS[run.attrs["call"]].protocol:
        options[argument] = protocol_from(options[argument])
    if data := options.get("regularize"):
        options["regularize"] = (Noise if "sigma" in data else Broadening)(**data)
    for name, pair in options.get("correlators", {}).items():
        options["correlators"][name] = pair and [operator_from(data, sites) for data in pair]
    if "along" not in changes and '"function ' in json.dumps(options.get("along")):
        raise ValueError("along was a Python function, which no file holds: pass it again")
    # What `accuracy` chose stays, unless the change calls for a new search.
    anew = changes.get("accuracy", True) and (given is not None or changes.keys() - set(RUNTIME))
    for name in _derived(run, options) if anew or "accuracy" not in options else ():
        del options[name]
    if "accuracy" in options and not anew:
        options.setdefault("precision", "double")  # which a record leaves out
    if changes.keys() & {"N", "T_min"}:
        options["N"] = options["T_min"] = None
    again = ENTRIES[run.attrs["call"]](model, **(options | changes))
    if "accuracy" in options and not anew and "accuracy" not in changes:
        again.attrs["derived"] = run.attrs["derived"]
    return again
