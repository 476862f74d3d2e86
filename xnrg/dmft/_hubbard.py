"""The lattice model of a call: its checks, and the loop that goes with it."""

import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

import xnrg

from .._checks import between, shown
from .._types import Keywords, Record, Unchecked
from ._bands import Bands
from ._centred import centred
from ._free_band import DensityOfStates, FreeBand, Guess, mesh, narrow_width
from ._interaction import Interaction
from ._loop import Loop
from ._options import RESULT_OPTIONS

# By the number of bands.
SOLVERS: dict[int, Keywords] = {
    1: {"Lambda": 2.0, "z": [0.25, 0.5, 0.75, 1.0], "keep": 1000},
    2: {"Lambda": 4.0, "z": [0.25, 0.5, 0.75, 1.0], "keep": 4000},
    3: {"Lambda": 8.0, "z": [0.25, 0.5, 0.75, 1.0], "keep": 8000},
}
# With several bands each site below T takes a sixteenth or less of the thermal weight of the one
# before, and costs as much. So their chain ends at T over this, which moves Z by about 1e-5.
_SHORTER = 2.5
_MAX_ENERGY, _MIN_T = 1e6, 1e-90


def densities_of(dos: Unchecked, bands: int | None) -> list[DensityOfStates]:
    """One for each band."""
    listed = isinstance(dos, Sequence) and not isinstance(dos, str)
    found = list(dos) if listed else [xnrg.Semicircle() if dos is None else dos]
    count = len(found) if bands is None else bands
    if not 1 <= count <= 3 or (listed and len(found) != count):
        raise ValueError("bands must be 1, 2 or 3, and a list in dos must have one for each")
    for one in found:
        if isinstance(one, type) or not all(hasattr(one, x) for x in ("density", "green", "D")):
            raise TypeError(
                "dos must be a continuous bath, such as xnrg.Semicircle() or "
                f"xnrg.Band(function, D), not {shown(one)}"
            )
    return found if listed else found * count


def _fingerprint(values: np.ndarray) -> str:
    return hashlib.sha256(values.astype(np.float32).tobytes()).hexdigest()[:12]


@dataclass
class Hubbard:
    """The arguments of `solve` that make the model. Exactly one of `mu` and `filling` is given."""

    U: float
    T: float
    mu: float | None
    filling: float | None
    dos: list[DensityOfStates]
    J: float
    U12: float | None
    interaction: str
    crystal_field: float
    B: float
    neel: bool
    wrt: list[str]
    former_defaults: bool = False  # those of an older store

    def __post_init__(self) -> None:
        self.origin, self.centred = centred(self.dos, self.neel)
        for name in ("U", "mu", "T", "J", "U12", "crystal_field", "B"):
            if abs(value := getattr(self, name) or 0.0) > _MAX_ENERGY * self.D:
                raise ValueError(
                    f"{name} = {value:g} is beyond the limit of {_MAX_ENERGY:g} times D"
                )
        if self.T < _MIN_T * self.D:
            raise ValueError(f"T = {self.T:g} is below the limit of {_MIN_T:g} times D")
        several = len(self.dos) > 1
        if not several and (self.J or self.U12 or self.crystal_field or self.interaction == "hund"):
            raise ValueError("J, U12, interaction and crystal_field need bands=2 or 3")
        known = {"U", "mu", "B"} | ({"J", "crystal_field"} if several else set())
        known |= {"U12"} if several and self.U12 is not None else set()
        if not set(map(str, self.wrt)) <= known or len(set(self.wrt)) < len(self.wrt):
            raise ValueError(
                "wrt takes U and mu, B, and with several bands J, crystal_field and a U12 that is "
                f"given, each once, not {self.wrt}"
            )
        if self.neel and not all(x.symmetric for x in self.lattices({})):
            raise ValueError("neel needs a bipartite lattice, whose dos is even about its centre")

    @property
    def D(self) -> float:
        return max(dos.D for dos in self.centred)

    @property
    def name_of_dos(self) -> str:
        return ", ".join(dict.fromkeys(map(repr, self.dos)))

    @property
    def is_plain(self) -> bool:
        """Whether it is the paramagnet of one band."""
        return len(self.dos) == 1 and not (self.B or self.neel or "B" in self.wrt)

    @property
    def has_equal_bands(self) -> bool:
        return not self.crystal_field and all(dos == self.dos[0] for dos in self.dos)

    def solver(self, options: Keywords) -> Keywords:
        """The options of `green`, from those that the user has passed."""
        count = len(self.dos)
        lowest = self.T / (10 if count == 1 or self.former_defaults else _SHORTER)
        defaults = SOLVERS[count] | ({} if options.get("N") is not None else {"T_min": lowest})
        # Unequal bands have too little symmetry to be added together, and three too many states.
        if not self.has_equal_bands:
            defaults["interleave"] = True
        elif count == 3 and not self.former_defaults and options.get("interleave", True):
            spin = "sz" if self.B or self.neel else "spin"
            defaults |= {"interleave": True, "symmetry": f"charge+{spin}+orbital"}
        options = defaults | options
        Lambda = between("Lambda", options["Lambda"], 1, math.inf)
        options.setdefault("broadening", narrow_width(Lambda, options["z"]))
        return options

    @property
    def local(self) -> Interaction:
        return Interaction(len(self.dos), self.interaction, self.U, self.J, self.U12)

    def lattices(self, options: Keywords) -> list[FreeBand]:
        count = len(self.dos)
        doping = 0.0 if self.filling == count else abs(self.U) / 2 + self.D
        if self.mu is not None:
            doping = abs(self.mu - self.origin - self.local.half_filling)
        others = count * abs(self.J) + abs(self.crystal_field) + abs(self.B)
        omega = mesh(self.D, abs(self.U) / 2 + doping + others, self.T)
        options = self.solver(options) | {"progress": False}
        return [FreeBand(dos, self.U, self.T, omega, options) for dos in self.centred]

    def loop(self, options: Keywords, start: Guess, mixing: float) -> Loop:
        lattices = self.lattices(options)
        mu = None if self.mu is None else self.mu - self.origin
        half = self.local.half_filling
        if self.origin and mu is not None and abs(mu - half) < 1e-14 * abs(self.origin):
            mu = half  # which the subtraction has missed by its rounding
        if isinstance(start, xr.Dataset) and "mu" in start:
            alike = start.attrs.get("dos") == self.name_of_dos
            start = start.assign(
                mu=start.mu - (self.origin if alike else start.attrs.get("origin", 0))
            )
        spins = 1 if self.is_plain else 2
        bands = Bands(lattices, self.local, self.crystal_field, self.B, self.neel, spins)
        loop = Loop(bands, mu, self.filling, start, mixing)
        loop.origin = self.origin
        return loop

    def attributes(self, loop: Loop, unstable: bool) -> Record:
        settings = {name: getattr(self, name) for name in ("U", "T", "mu", "filling")}
        settings |= {
            "mixing": loop.mixing,
            "dos": _fingerprint(
                np.array([dos.density(loop.lattice.omega) for dos in self.centred])
            ),
            "start": _fingerprint(np.append(loop.start, loop.mu)) + unstable * " (unstable)",
        }
        if not self.is_plain:
            names = "J", "U12", "interaction", "crystal_field", "B", "neel"
            settings |= {"bands": len(self.dos), **{name: getattr(self, name) for name in names}}
        options = loop.lattice.options
        settings |= {k: np.asarray(v).tolist() for k, v in options.items() if k in RESULT_OPTIONS}
        return {
            "version": xnrg.__version__,
            "call": "dmft.solve",
            "U": self.U,
            "T": self.T,
            "dos": self.name_of_dos,
            "options": json.dumps(settings),
            **({"branch": "unstable"} if unstable else {}),
        }
