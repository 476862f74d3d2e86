"""Errors from further loops, and what the search for an accuracy needs to know of DMFT."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from .._checks import unknown
from .._convergence.causes import Errors, size
from .._convergence.estimate import Estimate
from .._convergence.search import Refinement, Search, shifts
from .._deadline import Deadline, until
from .._options.parsed import fewer_states
from .._types import Accuracy, Keywords
from ._call import Call
from ._free_band import Guess
from ._variables import OFF_DIAGONAL, RESULTS, result_of

# The error of each cause, over the change that a further loop shows.
_OF_FEWER_STATES, _OF_OTHER_MESH, _OF_OTHER_KERNEL = 0.5, 0.65, 1.5
_OF_OTHER_POINTS = 0.5
_MORE_POINTS, _OF_POINTS = 4, 2.0  # the factor on the points in k, and on the time for that
_LEAST_OF_MESH = 0.25  # the share of a change of mesh that counts, however large the truncation is
# Plain iteration shrinks the residual by about Z a step, but by this at least.
_LEAST_CONTRACTION = 0.1
_NEIGHBOURS = 7  # frequencies, among which a difference passes through zero by chance
_WINDOW = 0.2  # times the band's standard deviation: beyond it no mesh resolves the Hubbard bands
_LEAST_WEIGHT = 0.01  # within that window, which sets the floor of A
_MOST_WORK = 128  # without a time limit: values of z, times the square of keep over its first value
# Where the search begins, by the number of bands.
_STARTS: dict[int, Keywords] = {
    1: {"Lambda": 3.0, "keep": 800},
    2: {"Lambda": 5.0, "keep": 4000},
    3: {"Lambda": 8.0, "keep": 8000},
}


def _label(options: Keywords) -> str:
    """The name of a loop's store."""
    points = f"-k-{options['k_points']}" if "k_points" in options else ""
    return f"keep-{np.max(options['keep'])}-z-{np.size(options['z'])}{points}"


def _widened(errors: np.ndarray) -> np.ndarray:
    """The largest among neighbouring frequencies."""
    from scipy.ndimage import maximum_filter1d

    if np.iscomplexobj(errors):
        return _widened(errors.real) + 1j * _widened(errors.imag)
    return maximum_filter1d(errors, _NEIGHBOURS, axis=0)


def _as_large_as(name: str) -> str:
    """An energy holds the arbitrary origin of the levels, which says nothing of its error."""
    return "kinetic_energy" if name in ("energy", "level_energy") else name


def measured(call: Call, run: xr.Dataset, options: Keywords, ratio: int) -> Estimate:
    """Three loops with 1/`ratio` of the states: plain, on another mesh, and less broadened.

    A lattice takes a fourth, with fewer points in k.
    """
    z, fewer = np.atleast_1d(options["z"]), options | fewer_states(options, ratio)
    # Earlier releases kept the energy of the cut, and their stores must not be taken for these.
    label = _label(options) + ("" if options.get("keep_energy") is None else "-lower")
    between = (z - 0.5 / z.size - 1e-12) % 1 + 1e-12
    order = options.get("broadening_order", 1)
    changes = {
        "discretization": ({"z": between.tolist()}, _OF_OTHER_MESH),
        "broadening": ({"broadening_order": order + 1 if order < 3 else 2}, _OF_OTHER_KERNEL),
    }
    if crystal := call.model.crystal:
        points = crystal.coarser(options.get("k_points", crystal.default_points))
        changes["k_sum"] = {"k_points": points}, _OF_OTHER_POINTS
    low = call.further(run, fewer, f"{label}-truncation")
    compared = {"truncation": (run, low, _OF_FEWER_STATES)}
    for cause, (change, factor) in changes.items():
        compared[cause] = low, call.further(low, fewer | change, f"{label}-{cause}"), factor
    left = float(run.residual[-1]) / float(np.clip(run.Z.fillna(0).min(), _LEAST_CONTRACTION, 1.0))
    names = [str(x) for x in run if not (str(x).endswith("_error") or result_of(str(x)).constant)]
    parts: dict[str, Errors] = {cause: {} for cause in (*compared, "convergence")}
    for name in names:
        own = {
            cause: factor * size(one[name].values - other[name].values)
            if name in one and name in other
            else run[f"{name}_error"].values / len(compared)  # that loop did not converge
            for cause, (one, other, factor) in compared.items()
        }
        # Two meshes with few states differ by their truncation too, which is counted already.
        counted = abs(own["truncation"]) / (abs(own["discretization"]) + 1e-300)
        own["discretization"] = own["discretization"] * np.clip(1 - counted, _LEAST_OF_MESH, 1)
        own["convergence"] = left * size(run[_as_large_as(name)].values)
        for cause, errors in own.items():
            parts[cause][name] = _widened(errors) if result_of(name).axis else np.asarray(errors)
    return Estimate(run.drop_vars([f"{name}_error" for name in names]), parts)


class LatticeSearch(Search):
    rough_result = "has errors that are estimated from its one loop"

    def __init__(self, call: Call) -> None:
        self.call, bands = call, call.model.count
        self.start: Guess = call.start
        first = _STARTS[bands] | call.model.of_matrix
        first |= {"z": shifts(4).tolist(), "broadening_order": 2}
        first |= {"k_points": call.model.crystal.default_points} if call.model.crystal else {}
        free = first.keys() - call.solver.keys()
        super().__init__("dmft", first | call.solver, free, _MOST_WORK / bands**3, call.progress)

    def estimate(self) -> Estimate:
        """The first loop gives a result even if the time runs out."""
        call = replace(self.call, first=self.rough is None)
        self.start = run = call.further(self.start, self.settings, _label(self.settings))
        self.rough = self.rough or Estimate(run, {})
        return measured(self.call, run, self.settings, 2)

    def refined(self, cause: str, error: float) -> Refinement | None:
        if cause != "k_sum":
            return super().refined(cause, error)
        crystal = self.call.model.crystal
        assert crystal is not None
        points = _MORE_POINTS * self.settings["k_points"]
        allowed = "k_points" in self.free and points <= crystal.most_points
        return Refinement({"k_points": points}, _OF_POINTS) if allowed else None

    def remedy(self, cause: str, doublings: int) -> tuple[str, float]:
        if cause != "k_sum":
            return super().remedy(cause, doublings)
        points = self.settings["k_points"] * _MORE_POINTS**doublings
        return f"about k_points={points}", _OF_POINTS**doublings

    def governed(self, estimate: Estimate) -> list[str]:
        return [
            name for name in estimate.names() if name in ("A", "energy") or result_of(name).floor
        ]

    def yardstick(self, estimate: Estimate, name: str) -> np.ndarray:
        run, own = estimate.run, result_of(name)
        values = abs(run[_as_large_as(name)])
        if own.axis == "omega":
            window = _WINDOW * float((run.Gamma.integrate("omega").min() / np.pi) ** 0.5)
            inside = abs(run.omega) <= window
            least = _LEAST_WEIGHT / window if name == "A" else 1e-300
            largest = values.where(inside).max("omega").clip(min=least)
            values = (0 * values + largest).where(inside, np.finfo(float).max)
        elif own.axis:
            values = 0 * values + values.max(own.axis)
        return values.clip(min=own.floor or 1e-300).values * (1 + 1j)

    def needs_states(self, estimate: Estimate) -> bool:
        return not estimate.run.converged


def _check_names(call: Call, accuracy: Mapping[str, float]) -> None:
    model = call.model
    mixed = bool(model.elements.between) and not model.superconducting
    present = {
        "occupation": not model.is_plain or model.half > 1,
        "magnetization": not (model.is_plain or model.superconducting),
        "staggered_magnetization": model.neel,
        "expectation": bool(model.site.observed),
        "conductivity": model.crystal and not model.superconducting,
        "gap": model.superconducting,
        **dict.fromkeys(("resistivity", "optical_conductivity"), not model.superconducting),
        **dict.fromkeys(("entropy", "specific_heat"), call.thermodynamics),
        **dict.fromkeys(
            ("occupation_uncorrelated", "A_uncorrelated"), model.double_counting is not None
        ),
        **{x.matrix: mixed for x in OFF_DIAGONAL.values()},
        **{x.pairs: model.superconducting for x in OFF_DIAGONAL.values()},
    }
    lacking = [name for name, there in present.items() if not there]
    known = [name for name, own in RESULTS.items() if not own.constant and name not in lacking]
    known += [f"d_{name}" for name in known if call.model.wrt]
    for name in accuracy.keys() - set(known):
        raise ValueError(unknown("variable in accuracy", name, known))


def search(call: Call, accuracy: Accuracy) -> Estimate:
    """The resistivity rests on a tiny Im Σ, and costs far more than the rest.

    So unless it is named, it comes last, and is refined only within a `time_limit`.
    """
    if isinstance(accuracy, Mapping):
        _check_names(call, accuracy)
    with until(Deadline.after(call.time_limit)):
        state = LatticeSearch(call)
        found = state.run(accuracy)
        if isinstance(accuracy, Mapping) or found.warnings or not found.run.converged:
            return found
        if "resistivity" not in found.run:
            return found
        state.effort, state.remark = 0, ", though all else has that accuracy"
        return state.run({"resistivity": accuracy})
