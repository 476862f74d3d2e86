"""The variables of a DMFT result: their names, their axes, and what `accuracy` is relative to."""

from typing import NamedTuple

AXES = ("sublattice", "band", "spin")


class Result(NamedTuple):
    long_name: str
    axis: str | None = None  # of frequency or iteration, which comes first
    components: int = 0  # how many of the `AXES` follow it
    floor: float | None = None  # `accuracy` is relative to this where the value is smaller
    constant: bool = False  # whether it has no derivative, and no error from further loops


RESULTS = {
    "A": Result("local spectral function", "omega", 3),
    "G": Result("local Green's function", "omega", 3),
    "Delta": Result("hybridization function", "omega", 3),
    "Sigma": Result("self-energy", "omega", 3),
    "filling": Result("electrons per site", floor=0.01),
    "double_occupancy": Result("double occupancy", components=2, floor=0.01),
    "Z": Result("quasiparticle weight", components=3, floor=0.01),
    "mu": Result("chemical potential", floor=0.1),
    "occupation": Result("electrons in the orbital and spin", components=3, floor=0.1),
    "magnetization": Result("electrons per site of spin up, less those of spin down", floor=0.1),
    "staggered_magnetization": Result(
        "half the difference of the sublattices' magnetizations", floor=0.1
    ),
    "resistivity": Result("resistivity"),
    "optical_conductivity": Result("optical conductivity", "Omega"),
    "Gamma": Result("hybridization that the solver was given", "omega", 3, constant=True),
    "converged": Result("whether the loop converged", constant=True),
    "eigenvalue": Result("largest eigenvalue of the linearized iteration", constant=True),
    "filling_history": Result("electrons per site at each iteration", "iteration", constant=True),
    "residual": Result(
        "largest change of Γ over D, or error of the filling", "iteration", constant=True
    ),
}
_OF_AXES = {"omega": "frequency", "Omega": "frequency of the light", "wrt": "coupling"}


def result_of(name: str) -> Result:
    """That of a variable, of its derivative or of its error."""
    return RESULTS[name.removeprefix("d_").removesuffix("_error")]


def dims_of(name: str) -> tuple[str, ...]:
    own = result_of(name)
    first, last = [own.axis] if own.axis else [], ["wrt"] if name.startswith("d_") else []
    return *first, *AXES[: own.components], *last


def long_name(name: str) -> str:
    if name.endswith("_error"):
        return "estimated error of the " + long_name(name.removesuffix("_error"))
    if name.startswith("d_"):
        return "derivative of the " + long_name(name.removeprefix("d_"))
    return RESULTS[name].long_name if name in RESULTS else _OF_AXES.get(name, name)
