"""The entry point: its checks, and the order of the work."""

import hashlib
import json
import math
import numbers
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import xnrg

from ._lattice import Lattice, mesh
from ._loop import Loop
from ._response import derivatives
from ._results import checkpoint, dataset, resume

_SOLVER: dict[str, Any] = {"Lambda": 2.0, "z": [0.25, 0.5, 0.75, 1.0], "keep": 1000}
_RESULT_OPTIONS = (
    *_SOLVER,
    "discretization",
    "N",
    "T_min",
    "keep_energy",
    "keep_min",
    "cut_gap",
    "beta_bar",
    "symmetry",
    "broadening",
    "thermal_width",
)
_MAX_ENERGY, _MIN_T = 1e6, 1e-90
_RUNTIME_OPTIONS = ("backend", "device", "eigensolver", "workers", "executor", "chunk", "memory")


def _number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    value = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not low < float(value) < high:
        raise ValueError(f"{name} must lie between {low:g} and {high:g}, not {value}")
    return float(value)


def _lattice(
    U: float, T: float, mu: float | None, filling: float | None, dos: Any, options: dict[str, Any]
) -> Lattice:
    if isinstance(dos, type) or not all(hasattr(dos, name) for name in ("density", "green", "D")):
        raise TypeError(
            "dos must be a continuous bath, such as xnrg.Semicircle() or xnrg.Band(function, D), "
            f"not {dos!r}"
        )
    for name, value in (("U", U), ("mu", mu or 0.0), ("T", T)):
        if abs(value) > _MAX_ENERGY * dos.D:
            raise ValueError(f"{name} = {value:g} is beyond the limit of {_MAX_ENERGY:g} times D")
    if T < _MIN_T * dos.D:
        raise ValueError(f"T = {T:g} is below the limit of {_MIN_T:g} times D")
    known = _RESULT_OPTIONS + _RUNTIME_OPTIONS
    for name in options.keys() - set(known):
        raise TypeError(f"unknown option {name!r}; the solver takes {', '.join(known)}")
    options = (
        _SOLVER
        | ({} if options.get("N") is not None else {"T_min": T / 10})
        | options
        | {"progress": False}
    )
    # Narrower than `green`'s own default, whose tails would feed back into the bath.
    width = (
        0.6
        * math.log(_number("Lambda", options["Lambda"], 1))
        / max(np.size(options["z"]), 1) ** 0.5
    )
    options.setdefault("broadening", min(max(width, 0.05), 2.0))
    doping = (filling != 1) * (abs(U) / 2 + dos.D) if mu is None else abs(mu - U / 2)
    return Lattice(dos, U, T, mesh(dos.D, abs(U) / 2 + doping, T), options)


def _attributes(loop: Loop, settings: dict[str, Any]) -> dict[str, Any]:
    lattice = loop.lattice
    for name, values in (
        ("dos", lattice.dos.density(lattice.omega)),
        ("start", np.append(loop.start, loop.mu)),
    ):
        settings[name] = hashlib.sha256(values.astype(np.float32).tobytes()).hexdigest()[:12]
    settings |= {
        k: np.asarray(v).tolist() for k, v in lattice.options.items() if k in _RESULT_OPTIONS
    }
    named = {
        "U": lattice.U,
        "T": lattice.T,
        "dos": repr(lattice.dos),
        "options": json.dumps(settings),
    }
    return {"version": xnrg.__version__, "call": "dmft.solve", **named}


def solve(
    U: float,
    T: float,
    mu: float | None = None,
    *,
    filling: float | None = None,
    dos: Any = None,
    wrt: Any = (),
    start: xr.Dataset | str = "metal",
    tolerance: float = 1e-3,
    max_iterations: int = 100,
    mixing: float = 1.0,
    store: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> xr.Dataset:
    """Solve the Hubbard model on the real axis, by default on the half-filled Bethe lattice, D = 1.

    mu or filling
        The chemical potential (U/2 is half filling on a symmetric lattice), or electrons per site.
    dos
        The free density of states: any continuous bath. The default is `xnrg.Semicircle()`.
    wrt
        "U", "mu" or both. U is varied at fixed μ if `mu` is given, and else at fixed filling.
    start
        "metal", "insulator", or an earlier result.
    tolerance, max_iterations, mixing
        The loop ends once Γ changes by less than `tolerance` · D at every frequency.
    store
        A folder that holds the state after each iteration. The same call resumes from it.

    Further options go to `xnrg.green`; the defaults are Lambda=2, four values of z and keep=1000.
    """
    from tqdm.auto import tqdm

    U, T, tolerance = _number("U", U), _number("T", T, 0), _number("tolerance", tolerance, 0)
    mixing = _number("mixing", mixing, 0, 2)
    limit = _number("max_iterations", max_iterations, 0)
    if mu is None:
        filling = _number("filling", 1 if filling is None else filling, 0, 2)
    elif filling is None:
        mu = _number("mu", mu)
    else:
        raise ValueError("give mu or filling, not both")
    wrt = (
        list(wrt) if np.iterable(wrt) and not isinstance(wrt, str) else [] if wrt is None else [wrt]
    )
    if not (store is None or isinstance(store, str | os.PathLike)):
        raise TypeError(f"store must be the path of a folder, not {store!r}")
    if not set(map(str, wrt)) <= {"U", "mu"} or len(set(wrt)) < len(wrt):
        raise ValueError(f"wrt takes U and mu, each once, not {wrt}")
    lattice = _lattice(U, T, mu, filling, xnrg.Semicircle() if dos is None else dos, options)
    loop = Loop(lattice, mu, filling, start, mixing)
    attrs = _attributes(loop, {"U": U, "T": T, "mu": mu, "filling": filling, "mixing": mixing})
    if store is not None:
        resume(Path(store), loop, attrs)

    seen = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    with tqdm(desc="dmft", unit="run", disable=not (seen if progress is None else progress)) as bar:
        while loop.residual >= tolerance and loop.iterations < limit:
            loop.iterate()
            if store is not None:
                checkpoint(Path(store), loop, attrs)
            bar.set_postfix(residual=f"{loop.residual:.1e}", refresh=False)
            bar.update()
        loop.found["converged"] = loop.residual < tolerance
        if loop.found["converged"]:
            loop.found |= derivatives(loop, wrt, filling is not None, bar.update) if wrt else {}
            return dataset(loop, attrs, wrt)
    warnings.warn(
        f"DMFT has not converged after {loop.iterations} iterations: the residual is "
        f"{loop.residual:.1e} and the tolerance {tolerance:g}, so no derivatives are taken. Pass "
        "this result as start= to go on; if the residual has stalled, raise keep or lower mixing",
        xnrg.NumericalWarning,
        stacklevel=2,
    )
    return dataset(loop, attrs)
