"""What a solver holds between calls: its `BlockGf`s, and the same functions on our own mesh."""

from typing import NamedTuple, Self

import numpy as np
from triqs.gf import BlockGf, MeshImFreq, MeshImTime, MeshReFreq

from .. import _checks
from .._types import Record, Unchecked
from ..dmft._free_band import mesh as loop_mesh
from . import _archive
from ._axes import RealAxis
from ._dyson import OwnMesh, on_axis
from ._functions import (
    ONLY_REAL,
    TriqsFunction,
    TriqsMesh,
    blocks_of,
    frequencies_of,
    require_real_axis,
)
from ._hybridization import Input, checked_input
from ._layout import BlockLayout, Blocks, GfStruct
from ._operators import TriqsOperator
from ._solution import ImpuritySolution

MAX_MODES, MAX_FREQUENCIES = 8, 1_000_000
_REAL = "Delta_w", "G0_w", "Sigma_w", "G_w"
_MATSUBARA = "Delta_iw", "G0_iw", "Sigma_iw", "G_iw"
_OF_OTHER_SOLVERS = "G0_iw", "Delta_iw", "Delta_tau", "G0_w"  # their inputs
_KEPT = *_REAL, *_MATSUBARA, "Delta_tau"
_WATCHED = "Delta_w", "Sigma_w", "Sigma_iw", *_OF_OTHER_SOLVERS


class Finished(NamedTuple):
    """What the first rank tells the others."""

    solution: ImpuritySolution
    functions: dict[str, Blocks]
    own_mesh: OwnMesh
    offset: Blocks | None  # that of Δ, if that was given on our own mesh


def _own_frequencies(omega: np.ndarray, T: float) -> np.ndarray:
    """Those of `xnrg.dmft`, between the ends of the linear mesh."""
    own = loop_mesh(np.abs(omega).max() / 4, 0.0, T)
    margin = 0.3 * np.gradient(own)
    return np.r_[omega[0], own[(own - margin > omega[0]) & (own + margin < omega[-1])], omega[-1]]


def _checked_mesh(mesh: Unchecked) -> TriqsMesh:
    if mesh is None:
        return MeshReFreq(-10.0, 10.0, 4001)
    if not isinstance(mesh, MeshReFreq):
        raise TypeError(f"mesh must be a MeshReFreq, not {_checks.shown(mesh)}: {ONLY_REAL}")
    if not (mesh.w_min < 0 < mesh.w_max and 5 <= len(mesh) <= MAX_FREQUENCIES):
        raise ValueError(f"mesh must reach across ω = 0, with 5 to {MAX_FREQUENCIES} points")
    return mesh


class SolverState:
    """A script changes the `BlockGf`s in place, so this compares them with what it last wrote."""

    Delta_w: TriqsFunction
    G0_w: TriqsFunction
    Sigma_w: TriqsFunction
    G_w: TriqsFunction
    Delta_iw: TriqsFunction
    G0_iw: TriqsFunction
    Sigma_iw: TriqsFunction
    G_iw: TriqsFunction

    def __init__(
        self,
        beta: float,
        gf_struct: GfStruct,
        n_iw: int = 1025,
        mesh: TriqsMesh | None = None,
        n_tau: int = 10001,
    ) -> None:
        self.beta, self._layout = _checks.positive("beta", beta), BlockLayout.of(gf_struct)
        self.gf_struct, self.mesh = self._layout.gf_struct, _checked_mesh(mesh)
        self.n_iw = _checks.integer("n_iw", n_iw, least=1, most=MAX_FREQUENCIES)
        self.n_tau = _checks.integer("n_tau", n_tau, least=2, most=MAX_FREQUENCIES)
        if (modes := len(self._layout.indices)) > MAX_MODES:
            raise ValueError(f"gf_struct has {modes} indices, and the limit is {MAX_MODES}")
        meshes = dict.fromkeys(_REAL, self.mesh)
        meshes |= dict.fromkeys(_MATSUBARA, MeshImFreq(self.beta, "Fermion", self.n_iw))
        meshes["Delta_tau"] = MeshImTime(self.beta, "Fermion", self.n_tau)
        for name, own in meshes.items():
            setattr(self, name, BlockGf(mesh=own, gf_struct=self.gf_struct, name=name))

        omega, nu = frequencies_of(self.mesh), (2 * np.arange(self.n_iw) + 1) * np.pi / self.beta
        self._linear = RealAxis(omega, nu, is_linear=True)
        self._own = RealAxis(_own_frequencies(omega, 1 / self.beta), nu, is_linear=False)
        zero = self._layout.split(np.zeros((len(self._own.omega), modes, modes), complex))
        self._own_mesh = OwnMesh(self._own.omega, zero, zero, zero)
        # As xnrg last left them, so that it sees what a script has changed since.
        self._left = {name: self._blocks(name) for name in _WATCHED}
        self._next: Input | None = None  # a Δ on our own mesh, of which `Delta_w` is a sample
        self._h_loc0: TriqsOperator | None = None  # that of the lattice
        self._solved: ImpuritySolution | None = None
        self._has_new_delta = False  # whether one was set on our own mesh since the last `solve`

    def _blocks(self, name: str) -> Blocks:
        found = blocks_of(name, function := getattr(self, name))
        if name in ("Delta_w", "Sigma_w"):
            require_real_axis(name, function)
            sizes = {k: x.shape[-1] for k, x in found.items()}
            if function.mesh != self.mesh or sizes != self._layout.sizes:
                raise ValueError(f"{name} must keep the solver's mesh and blocks: fill it with <<")
        return {k: found[k] for k in self._layout.sizes if k in found}

    def _is_changed(self, name: str) -> bool:
        now, left = self._blocks(name), self._left[name]
        return now.keys() != left.keys() or not all(np.array_equal(now[k], left[k]) for k in now)

    def _write(self, name: str, blocks: Blocks) -> None:
        for block, values in blocks.items():
            getattr(self, name)[block].data[:] = values
        if name in _WATCHED:
            self._left[name] = blocks

    def _input(self) -> Input:
        if self._next is not None and not self._is_changed("Delta_w"):
            return self._next
        return checked_input("Delta_w", self._linear, self._blocks("Delta_w"))

    def _require_a_new_delta(self) -> None:
        """A script that fills another solver's input must not get the last answer again."""
        is_new = self._is_changed("Delta_w") or self._has_new_delta
        for name in [] if is_new else filter(self._is_changed, _OF_OTHER_SOLVERS):
            reason = "Δ is the input, and G0 follows from it" if name == "G0_w" else ONLY_REAL
            raise ValueError(f"{name} was set and Delta_w was not, but {reason}")
        if not any(x.any() for x in self._blocks("Delta_w").values()) and self._next is None:
            raise ValueError("Delta_w is zero: fill it, or call update_Delta, before solve")

    def _accept(self, done: Finished) -> None:
        for name, blocks in done.functions.items():
            self._write(name, blocks)
        self._left["Delta_tau"] = self._blocks("Delta_tau")
        self._solved, self._own_mesh, self._has_new_delta = done.solution, done.own_mesh, False
        self._next = Input(self._own, done.own_mesh.Delta, done.offset) if done.offset else None

    def _take(self, new: Input, mixing: Unchecked) -> float:
        """As the next Δ. It returns the largest change on Matsubara frequencies, relative."""
        share = _checks.number("mixing", mixing, above=0)
        if share > 1:
            raise ValueError(f"mixing must be at most 1, not {mixing}")
        own, change = self._own, 1.0
        if self._next is not None or any(x.any() for x in self._blocks("Delta_w").values()):
            old = self._input()
            before, after = (
                self._layout.joined({k: y.axis.on_matsubara(x) for k, x in y.Gamma.items()})
                for y in (old, new)
            )
            change = float(np.abs(after - before).max() / np.abs(after).max())
            pairs = zip((on_axis(own, old), old.offset), (new.Delta, new.offset), strict=True)
            Delta, offset = ({k: (1 - share) * a[k] + share * b[k] for k in b} for a, b in pairs)
            new = Input(own, Delta, offset)
        self._next, self._has_new_delta = new, True
        self._write("Delta_w", on_axis(self._linear, new))
        return change

    def __reduce_to_dict__(self) -> Record:
        listed = _archive.listed
        record: Record = {name: getattr(self, name) for name in ("beta", "n_iw", "n_tau", *_KEPT)}
        record |= {"format": _archive.FORMAT, "gf_struct": self.gf_struct, "mesh": self.mesh}
        record["left"] = {k: listed(x) for k, x in self._left.items() if self._is_changed(k)}
        record["omega"] = self._own.omega
        record["own_mesh"] = [listed(x) for x in self._own_mesh[1:]]
        record["has_new_delta"] = self._has_new_delta
        if self._next is not None:
            record["next"] = [listed(x) for x in (self._next.Delta, self._next.offset)]
        if self._h_loc0 is not None:
            record["h_loc0"] = self._h_loc0
        if self._solved is not None:
            record["solution"] = _archive.solution_record(self._solved)
        return record

    @classmethod
    def __factory_from_dict__(cls, name: str, record: Record) -> Self:
        _archive.require_known_format(record)
        found = cls(*(record[x] for x in ("beta", "gf_struct", "n_iw", "mesh", "n_tau")))

        def blocks(arrays: list[np.ndarray]) -> Blocks:
            return _archive.by_name(found._layout, arrays)

        for key in _KEPT:
            setattr(found, key, record[key])
        found._left = {x: found._blocks(x) for x in _WATCHED}
        found._left |= {k: blocks(x) for k, x in record["left"].items()}
        found._own = RealAxis(record["omega"], found._own.nu, is_linear=False)
        found._own_mesh = OwnMesh(record["omega"], *map(blocks, record["own_mesh"]))
        found._has_new_delta, found._h_loc0 = bool(record["has_new_delta"]), record.get("h_loc0")
        if "next" in record:
            found._next = Input(found._own, *map(blocks, record["next"]))
        if "solution" in record:
            found._solved = _archive.solution_from(record["solution"], found._layout)
        return found
