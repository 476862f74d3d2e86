"""Name and label the results."""

import json
from collections.abc import Collection

import numpy as np
import xarray as xr

from .._observables.named.registry import OBSERVABLES
from .._quantities.quantity import FREQUENCIES, QUANTITIES, split_order
from .._setup.grid import Grid
from .._setup.setup import Setup
from .._sweep.rows import Rows
from .._types import Record
from .._version import __version__

WRT = ("wrt", "wrt2", "wrt3", "wrt4")
_LABELS = ("level_", "subgap_spin", "subgap_sz", "subgap_parity")  # of quantum numbers
_SETTINGS: tuple[str, ...] = ("temperature", "scale", "kept", "lost_entropy", "failed", "gap_edge")
_SETTINGS += ("runs", "fixed_point")
# Of the axes, and of the variables that only describe a run.
_LONG_NAMES = {
    "N": "iteration",
    "Omega": "frequency",
    "bias": "bias voltage",
    "drain": "lead that takes the current",
    "source": "lead with the voltage",
    "tip": "operator that the tip tunnels into",
    "fixed_point": "fixed point",
    "runs": "runs of one search",
    "side": "side of the critical point",
    "subgap": "index of the pole",
    "subgap_parity": "fermion parity of the level",
    "subgap_spin": "spin of the level",
    "subgap_sz": "sz of the level",
    "T": "temperature",
    "failed": "whether the point failed",
    "kept": "states kept",
    "lead": "lead",
    "level": "index of the state",
    "lost_entropy": "entropy that the last cut dropped, an estimate of the error",
    "n": "Matsubara index",
    "observable": "observable",
    "omega": "frequency",
    "pole": "position of the pole",
    "scale": "energy scale ω_N",
    "spin": "spin",
    "t": "time",
    "t_matrix": "T-matrix",
    "temperature": "temperature",
    "wrt": "coupling",
    "wrt2": "second coupling",
    "wrt3": "third coupling",
    "wrt4": "fourth coupling",
    "z": "shift of the mesh",
}
_AFFIXES = (
    ("", "_error", "estimated error of the {}"),
    ("d_", "", "derivative of the {}"),
    ("d2_", "", "second derivative of the {}"),
    ("d3_", "", "third derivative of the {}"),
    ("d4_", "", "fourth derivative of the {}"),
    ("", "_matsubara", "{}, on Matsubara frequencies"),
    ("", "_weight", "unbroadened weight of the {}"),
)


def long_name(name: str, correlators: Collection[str] = ()) -> str:
    """One of the user's `correlators` may be named like a quantity of another call."""
    if name in correlators and name not in OBSERVABLES:
        return name
    if name in _LONG_NAMES:
        return _LONG_NAMES[name]
    if name in QUANTITIES:
        return QUANTITIES[name].long_name
    if name in OBSERVABLES:
        return OBSERVABLES[name].long_name
    if name.startswith("level_"):
        return f"{name.removeprefix('level_')} of the level"
    for prefix, suffix, pattern in _AFFIXES:
        if name.startswith(prefix) and name.endswith(suffix):
            inner = name.removeprefix(prefix).removesuffix(suffix)
            return pattern.format(long_name(inner, correlators))
    return name


def describes_run(run: xr.Dataset, name: str) -> bool:
    """Whether a variable is a setting or a label, which has no error and no derivative.

    A correlator of the user's may have such a name, but lies along a frequency.
    """
    named = name in _SETTINGS or name.startswith(_LABELS)
    return named and not FREQUENCIES & set(run.variables[name].dims)


def derivative_dims(name: str) -> tuple[str, ...]:
    return WRT[: split_order(name)[1]]


def dims_of(name: str) -> tuple[str, ...]:
    """The axes of a variable of `solve` or `thermal`, after those of the grid and of T or N."""
    quantity = QUANTITIES.get(split_order(name)[0])
    own = quantity.dims if quantity else ("level",) if name.startswith(_LABELS) else ()
    return *own, *derivative_dims(name)


def on_grid(grid: Grid, variables: Record) -> xr.Dataset:
    """An axis or a coupling gives way to a variable of the same name."""
    labels = xr.Dataset(coords={k: v.copy() for k, v in grid.coords.items()})
    own, names = {*grid.sizes, *grid.coords}, {}
    for key in variables.keys() & own:
        names[key] = f"{key}_value"
        while names[key] in own:
            names[key] += "_value"
    labels = labels.rename({k: v for k, v in names.items() if k in {*labels.dims, *labels.coords}})
    renamed = {
        key: ([names.get(dim, dim) for dim in dims], *rest)
        for key, (dims, *rest) in variables.items()
    }
    return xr.Dataset(renamed, labels.coords)


class DatasetBuilder:
    """Collects variables whose leading axis runs over the grid, or over the grid and z."""

    def __init__(self, setup: Setup, results: Rows, settings: Record) -> None:
        self.setup, self.results, self.settings = setup, results, settings
        z = setup.options.z
        self.meshes = {"z": len(z)} if z.ndim and not setup.options.averaged else {}
        self.variables: Record = {}
        self.omitted: dict[str, str] = {}  # why a variable is missing or NaN
        self.coords: Record = {"N": np.arange(setup.chains.N + 1)} | (
            {"z": z} if self.meshes else {}
        )

    def add(self, name: str, values: np.ndarray, dims: tuple[str, ...], by_z: bool = True) -> None:
        leading = self.setup.grid.sizes | (self.meshes if by_z else {})
        self.variables[name] = (
            (*leading, *dims),
            values.reshape((*leading.values(), *values.shape[1:])),
        )

    def add_kept(self, kept: np.ndarray) -> None:
        if self.setup.options.averaged:
            kept = kept.reshape(self.setup.grid.size, -1, kept.shape[1]).min(axis=1)
        self.add("kept", kept, ("N",))

    def add_per_mesh(self, name: str, values: np.ndarray) -> None:
        self.variables[name] = ((*self.meshes, "N"), values if self.meshes else values[0])

    def build(self, axes: Record | None = None, **coords: np.ndarray) -> xr.Dataset:
        """`axes` become coordinates if a variable uses them, and `coords` in any case."""
        setup, options = self.setup, self.setup.options
        if options.averaged and setup.grid.sizes:
            done = self.results.done.reshape(setup.grid.size, -1)
            self.add("failed", np.count_nonzero(~done, axis=1) > 0, ())
        elif setup.grid.sizes or self.meshes:
            self.add("failed", ~self.results.done, ())
        used = {dim for dims, _ in self.variables.values() for dim in dims}
        labels = {**dict.fromkeys(WRT, setup.wrt), "observable": list(options.observe)} | (
            axes or {}
        )
        labelled = (
            self.coords | {name: value for name, value in labels.items() if name in used} | coords
        )
        run = on_grid(setup.grid, self.variables).assign_coords(labelled)
        correlators = self.settings["options"].get("correlators") or ()
        for name, variable in run.variables.items():
            variable.attrs.setdefault("long_name", long_name(str(name), correlators))
        run.attrs = {
            "version": __version__,
            "call": self.settings["call"],
            "hamiltonian": repr(setup.model),
            "model": json.dumps(self.settings["model"]),
            "options": json.dumps(self.settings["options"]),
            "derived": json.dumps(self.settings["derived"]),
            "symmetry": setup.symmetry,
            "symmetry_group": setup.compiled.symmetry.title,
            "backend": ", ".join(sorted(self.results.backends)),
            "method": "forward_ad" if setup.differentiation.forward else options.method,
            "Lambda": options.Lambda,
            "discretization": options.discretization,
        }
        if setup.free:
            free = dict.fromkeys(f.name for chains in setup.free for f, _ in chains.modes)
            run.attrs["merged_leads"] = ", ".join(free)
        if self.omitted:
            lines = [f"{name}: {reason}" for name, reason in sorted(self.omitted.items())]
            run.attrs["omitted"] = "\n".join(lines)
        return run
