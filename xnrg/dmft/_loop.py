"""The self-consistency loop."""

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

from ._lattice import Lattice, mesh, observables
from ._mixing import next_guess
from ._response import derivatives

_SOLVER = {"Lambda": 2.0, "z": [0.25, 0.5, 0.75, 1.0], "keep": 1000}
_RESULT_OPTIONS = (
    *_SOLVER,
    "discretization",
    "N",
    "T_min",
    "keep_energy",
    "cut_gap",
    "beta_bar",
    "symmetry",
    "broadening",
    "thermal_width",
)
_RUNTIME_OPTIONS = ("backend", "device", "eigensolver", "workers", "executor", "chunk", "memory")
_LONG_NAMES = {
    "A": "local spectral function",
    "Delta": "hybridization function",
    "G": "local Green's function",
    "Gamma": "hybridization that the solver was given",
    "Sigma": "self-energy",
    "Z": "quasiparticle weight",
    "converged": "whether the loop converged",
    "double_occupancy": "double occupancy",
    "filling": "electrons per site",
    "filling_history": "electrons per site at each iteration",
    "iteration": "iteration",
    "mu": "chemical potential",
    "omega": "frequency",
    "residual": "largest change of Γ over D, at each iteration",
    "wrt": "coupling",
}


def _number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    value = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not low < float(value) < high:
        raise ValueError(f"{name} must lie between {low:g} and {high:g}, not {value}")
    return float(value)


def _first_guess(lattice: Lattice, start: Any) -> np.ndarray:
    """Γ of the free lattice, of the atomic limit, or of an earlier result."""
    omega = lattice.omega
    if isinstance(start, xr.Dataset) and "Delta" in start:
        return np.interp(omega, start.omega.values, -start.Delta.values.imag, left=0.0, right=0.0)
    if not isinstance(start, str) or start not in ("metal", "insulator"):
        raise ValueError('start must be "metal", "insulator" or a result of dmft.solve')
    Sigma = lattice.U**2 / 4 / (omega + 1e-9j * lattice.dos.D) * (start == "insulator")
    return -lattice.close(Sigma, lattice.centre)["Delta"].imag


def _dataset(lattice: Lattice, variables: dict[str, Any], attrs: dict[str, Any]) -> xr.Dataset:
    data = {}
    for name, values in variables.items():
        history = name in ("residual", "filling_history")
        inner = np.ndim(values) - name.startswith("d_")
        data[name] = (
            ("iteration" if history else "omega",) * inner + ("wrt",) * name.startswith("d_"),
            values,
        )
    run = xr.Dataset(
        data,
        {"omega": lattice.omega, "iteration": np.arange(1, len(variables["residual"]) + 1)},
        attrs,
    )
    for key, variable in run.variables.items():
        text = _LONG_NAMES[str(key).removeprefix("d_")]
        variable.attrs["long_name"] = (
            f"derivative of the {text}" if str(key).startswith("d_") else text
        )
    return run


def _resume(path: Path, settings: dict[str, Any]) -> xr.Dataset | None:
    if path.parent.is_file():
        raise ValueError(f"store {path.parent} is a file, and must be a folder")
    path.parent.mkdir(parents=True, exist_ok=True)
    if not path.exists():
        return None
    state = xnrg.load(path)
    stored = json.loads(state.attrs["options"])
    changed = [
        f"{k} was {stored.get(k)} and is now {settings.get(k)}"
        for k in settings | stored
        if stored.get(k) != settings.get(k)
    ]
    if changed:
        raise ValueError(f"store {path.parent} was made with other settings: {'; '.join(changed)}")
    return state


def _checkpoint(
    path: Path, run: xr.Dataset, inputs: list[np.ndarray], residuals: list[np.ndarray]
) -> None:
    memory = {"inputs": inputs, "residuals": residuals}
    try:
        xnrg.save(
            run.assign({k: (("past", "unknown"), np.array(v)) for k, v in memory.items()}), path
        )
    except OSError as error:
        warnings.warn(
            f"store {path.parent} cannot be written ({error}); the loop goes on",
            xnrg.NumericalWarning,
            stacklevel=3,
        )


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
    mixing, limit = (
        _number("mixing", mixing, 0, 2),
        int(_number("max_iterations", max_iterations, 0.5)),
    )
    if mu is not None and filling is not None:
        raise ValueError("give mu or filling, not both")
    dos = xnrg.Semicircle() if dos is None else dos
    if not hasattr(dos, "density"):
        raise TypeError(
            "dos must be a continuous bath, such as xnrg.Semicircle() or xnrg.Band(function, D)"
        )
    wrt = [wrt] if isinstance(wrt, str) else list(wrt)
    if not set(wrt) <= {"U", "mu"} or len(set(wrt)) < len(wrt):
        raise ValueError(f"wrt takes U and mu, each once, not {wrt}")
    for name in options.keys() - {*_RESULT_OPTIONS, *_RUNTIME_OPTIONS}:
        raise TypeError(
            f"unknown option {name!r}; the solver takes {', '.join(_RESULT_OPTIONS + _RUNTIME_OPTIONS)}"
        )
    options = _SOLVER | ({} if "N" in options else {"T_min": T / 10}) | options
    doping = 0.0 if filling in (None, 1) else abs(U) / 2 + dos.D
    reach = abs(U) / 2 + (doping if mu is None else abs(_number("mu", mu) - U / 2))
    lattice = Lattice(dos, U, T, mesh(dos.D, reach, T), options | {"progress": False})
    if mu is None:
        filling = 1.0 if filling is None else _number("filling", filling, 0, 2)
    searching = filling is not None and not (filling == 1 and lattice.symmetric)
    stiffness = (dos.D + max(U, 0.0)) / 2  # roughly the shift of μ that adds one electron
    Gamma = _first_guess(lattice, start)
    settings: dict[str, Any] = {
        "U": U,
        "T": T,
        "mu": mu and _number("mu", mu),
        "filling": filling,
        "mixing": mixing,
    }
    if filling is not None:
        mu = lattice.centre + U / 2 + stiffness * (filling - 1)
        if searching and isinstance(start, xr.Dataset):
            mu = float(start.mu) + (U - start.attrs["U"]) / 2
    mu = _number("mu", mu)
    mirrored = lattice.symmetric and not searching and mu == U / 2
    for name, values in (
        ("dos", dos.density(lattice.omega)),
        ("start", np.append(Gamma, mu * searching)),
    ):
        settings[name] = hashlib.sha256(
            np.round(values, 8).astype(np.float32).tobytes()
        ).hexdigest()[:12]
    settings |= {k: np.asarray(v).tolist() for k, v in options.items() if k in _RESULT_OPTIONS}
    attrs = {
        "version": xnrg.__version__,
        "call": "dmft.solve",
        "U": U,
        "T": T,
        "dos": repr(dos),
        "options": json.dumps(settings),
    }

    # The unknowns are Γ and μ, over D.
    inputs: list[np.ndarray] = []
    residuals: list[np.ndarray] = []
    found: dict[str, Any] = {"residual": [], "filling_history": []}
    path = None if store is None else Path(store, "dmft.nc")
    if path is not None and (state := _resume(path, settings)) is not None:
        found = {str(name): values.values for name, values in state.data_vars.items()}
        inputs, residuals = list(found.pop("inputs")), list(found.pop("residuals"))
    seen = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    with tqdm(desc="dmft", unit="run", disable=not (seen if progress is None else progress)) as bar:
        while not inputs or (found["residual"][-1] >= tolerance and len(found["residual"]) < limit):
            if inputs:
                guess = dos.D * next_guess(inputs, residuals, mixing)
                Gamma, mu = guess[:-1], float(guess[-1]) if searching else mu
            Gamma = np.maximum((Gamma + Gamma[::-1]) / 2 if mirrored else Gamma, 0.0)
            impurity = lattice.impurity(Gamma, mu)
            new = observables(impurity, lattice.close(impurity.Sigma.values, mu))
            missing = stiffness * (filling - new["filling"]) if filling and searching else 0.0
            inputs.append(np.append(Gamma, mu) / dos.D)
            residuals.append(np.append(-new["Delta"].imag - Gamma, missing) / dos.D)
            history = {"residual": np.abs(residuals[-1]).max(), "filling_history": new["filling"]}
            found = (
                new
                | {"Gamma": Gamma, "mu": mu}
                | {k: np.append(found[k], v) for k, v in history.items()}
            )
            attrs["backend"] = impurity.attrs["backend"]
            if path is not None:
                _checkpoint(path, _dataset(lattice, found, attrs), inputs, residuals)
            bar.set_postfix(residual=f"{history['residual']:.1e}", refresh=False)
            bar.update()
        found["converged"] = bool(found["residual"][-1] < tolerance)
        if not found["converged"]:
            warnings.warn(
                f"DMFT has not converged after {len(found['residual'])} iterations: the residual is "
                f"{found['residual'][-1]:.1e} and the tolerance {tolerance:g}, so no derivatives are "
                "taken. Pass this result as start= to go on",
                xnrg.NumericalWarning,
                stacklevel=2,
            )
        elif wrt:
            tangents = derivatives(
                lattice, found["Gamma"], float(found["mu"]), wrt, filling is not None, bar.update
            )
            found |= {
                f"d_{k}": np.stack([tangents[name][k] for name in wrt], axis=-1)
                for k in tangents[wrt[0]]
            }
    run = _dataset(lattice, found, attrs)
    return (
        run.assign_coords(wrt=("wrt", wrt, {"long_name": "coupling"})) if "wrt" in run.dims else run
    )
