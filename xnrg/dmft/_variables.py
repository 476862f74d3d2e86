"""The variables of a DMFT result: their names, their axes, and what `accuracy` is relative to."""

from typing import NamedTuple

import numpy as np

from ._elements import Elements

AXES = ("sublattice", "band", "spin")
_REAL, _MATSUBARA, _BANDS = ("omega", *AXES), ("n", *AXES), AXES[:2]


class Result(NamedTuple):
    long_name: str
    dims: tuple[str, ...] = ()
    floor: float | None = None  # `accuracy` is relative to this where the value is smaller
    constant: bool = False  # whether it has no derivative, and no error from further loops
    derived: bool = False  # whether it is found after the loop, and so has no reverse mode

    @property
    def axis(self) -> str | None:
        """That of frequency or iteration, which comes first."""
        return next((x for x in self.dims[:1] if x in ("omega", "Omega", "n", "iteration")), None)


RESULTS = {
    "A": Result("local spectral function", _REAL),
    "G": Result("local Green's function", _REAL),
    "Delta": Result("hybridization function", _REAL),
    "Sigma": Result("self-energy", _REAL),
    "G_matsubara": Result("local Green's function, on Matsubara frequencies", _MATSUBARA),
    "Sigma_matsubara": Result("self-energy, on Matsubara frequencies", _MATSUBARA),
    "filling": Result("electrons per site", floor=0.01),
    "double_occupancy": Result("double occupancy", _BANDS, floor=0.01),
    "Z": Result("quasiparticle weight", AXES, floor=0.01),
    "mu": Result("chemical potential", floor=0.1),
    "occupation": Result("electrons in the orbital and spin", AXES, floor=0.1),
    "occupation_uncorrelated": Result(
        "electrons in the uncorrelated orbital and spin", ("orbital", "spin"), floor=0.1
    ),
    "magnetization": Result("electrons per site of spin up, less those of spin down", floor=0.1),
    "staggered_magnetization": Result(
        "half the difference of the sublattices' magnetizations", floor=0.1
    ),
    "expectation": Result("thermal average", ("sublattice", "observable"), floor=0.1),
    "energy": Result("energy per site"),
    "kinetic_energy": Result("energy of the hoppings, per site"),
    "interaction_energy": Result("energy of the local Hamiltonian, per site"),
    "level_energy": Result("energy of the orbitals' levels and of the fields, per site"),
    "entropy": Result("entropy per site", floor=0.1, derived=True),
    "specific_heat": Result("specific heat per site", derived=True),
    "gap": Result("superconducting gap", ("band",), derived=True),
    "A_uncorrelated": Result(
        "spectral function of the uncorrelated orbital", ("omega", "orbital", "spin"), derived=True
    ),
    "resistivity": Result("resistivity", derived=True),
    "optical_conductivity": Result("optical conductivity", ("Omega",), derived=True),
    "conductivity": Result(
        "conductivity along one direction", ("Omega", "direction"), derived=True
    ),
    "Gamma": Result("hybridization that the solver was given", _REAL, constant=True),
    "k_sum": Result("sum over k, as a share of the spectral weight", constant=True),
    "converged": Result("whether the loop converged", constant=True),
    "eigenvalue": Result("largest eigenvalue of the linearized iteration", constant=True),
    "filling_history": Result(
        "electrons per site at each iteration", ("iteration",), constant=True
    ),
    "residual": Result(
        "largest change of Γ over D, or error of the filling", ("iteration",), constant=True
    ),
}


class OffDiagonal(NamedTuple):
    """The names that show all elements of a variable: where orbitals mix, and with pairs."""

    matrix: str
    pairs: str


OFF_DIAGONAL = {
    "G": OffDiagonal("G_matrix", "anomalous"),
    "Sigma": OffDiagonal("Sigma_matrix", "Sigma_anomalous"),
    "Delta": OffDiagonal("Delta_matrix", "Delta_anomalous"),
    "Gamma": OffDiagonal("Gamma_matrix", "Gamma_anomalous"),
    "G_matsubara": OffDiagonal("G_matrix_matsubara", "anomalous_matsubara"),
    "Sigma_matsubara": OffDiagonal("Sigma_matrix_matsubara", "Sigma_anomalous_matsubara"),
    "occupation": OffDiagonal("density_matrix", "pair_amplitude"),
}
for _name, _names in OFF_DIAGONAL.items():
    _own = RESULTS[_name]
    _dims = (*_own.dims[:-2], "row", "column", "spin")
    RESULTS[_names.matrix] = _own._replace(long_name=f"{_own.long_name}, as a matrix", dims=_dims)
    RESULTS[_names.pairs] = _own._replace(long_name=f"anomalous {_own.long_name}")
RESULTS["density_matrix"] = RESULTS["density_matrix"]._replace(long_name="⟨c†_column c_row⟩")
RESULTS["pair_amplitude"] = RESULTS["pair_amplitude"]._replace(long_name="pair amplitude ⟨c↓ c↑⟩")

_OF_OTHERS = {
    "A_k": "spectral function A(k, ω)",
    "omega": "frequency",
    "Omega": "frequency of the light",
    "n": "index of the Matsubara frequency",
    "wrt": "coupling",
}


def stem(name: str) -> str:
    """The variable that a derivative or an error belongs to."""
    return name.removeprefix("d_").removesuffix("_error")


def result_of(name: str) -> Result:
    return RESULTS[stem(name)]


def dims_of(name: str) -> tuple[str, ...]:
    return *result_of(name).dims, *(["wrt"] if name.startswith("d_") else [])


def has_elements(name: str) -> bool:
    """Whether the loop holds it for each element, in place of each band."""
    return result_of(name).dims[-3:] == AXES


def views(name: str, elements: Elements) -> dict[str, np.ndarray]:
    """The variables that show one of the loop's, each with its weights [..., element]."""
    unit = np.eye(len(elements.all))
    found, others = {name: unit[: elements.bands]}, OFF_DIAGONAL.get(name)
    if others and elements.nambu:
        found[others.pairs] = unit[elements.size :]
    elif others and elements.between:
        found[others.matrix] = np.moveaxis(elements.patterns, 0, -1)
    return found


def long_name(name: str) -> str:
    if name.endswith("_error"):
        return "estimated error of the " + long_name(name.removesuffix("_error"))
    if name.startswith("d_"):
        return "derivative of the " + long_name(name.removeprefix("d_"))
    return RESULTS[name].long_name if name in RESULTS else _OF_OTHERS.get(name, name)
