"""A direction δΓ(ω) in the space of hybridization functions, and the modes that it moves."""

import hashlib
import re
from collections.abc import Hashable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from .. import _checks
from .._baths.bands import Continuum, bath_of_spin
from .._baths.matrix_ladder import first_hopping, hard_gap, own_bands
from .._baths.matrix_table import MatrixHybridization
from .._baths.quadrature import hilbert, refine
from .._baths.table import interpolate, rising
from .._baths.zeeman import shift_of
from .._options.spectra import Direction
from .chains import Chains
from .cross import Strand

_ELEMENT = re.compile(r"(?:(\w+):)?([1-9]\d*)_([1-9]\d*)(i?)", re.ASCII)


class Change:
    """δΓ(ω): a table (omega, values), linear between its points, or a function."""

    area: float  # ∫ δΓ dω

    def __init__(self, given: Direction, D: float, shift: float = 0.0) -> None:
        """The band reaches from `shift` - D to `shift` + D."""
        self.tabulated, low, high = not callable(given), shift - D, shift + D
        if callable(given):
            side = np.concatenate([np.linspace(0, 1, 1001), 0.98 ** np.arange(1500)])
            self.nodes = np.unique(np.concatenate([low * side, high * side]))
            self.function = lambda omega: np.broadcast_to(given(omega), omega.shape)
            self.values = _checks.reals("along", self.function(self.nodes))
            # The offset keeps rounding near a zero of δΓ from passing for structure.
            offset = 2 * np.abs(self.values).max()
            self.kinks = refine(lambda omega: self.function(omega) + offset, self.nodes[::4])
            return
        if not (isinstance(given, tuple | list) and len(given) == 2):
            raise TypeError(
                "along takes a pair (omega, values), a function of ω, or a dict of those"
            )
        omega, values = (_checks.reals("along", x) for x in given)
        if omega.ndim != 1 or omega.shape != values.shape or len(omega) < 2:
            raise ValueError("along needs omega and values as two lists of one length")
        order = rising(omega, "along, entry {}".format)
        self.nodes, self.values = omega[order], values[order]
        self.kinks = self.nodes
        self.function = partial(interpolate, self.nodes, self.values)
        edges = (1 + 1e-12) * np.array([low, high])
        beyond = np.concatenate([edges, omega[(omega < edges[0]) | (omega > edges[1])]])
        if np.abs(self.function(beyond)).max() > 1e-9 * np.abs(values).max():
            raise ValueError(
                f"along changes Γ beyond the band edge at {low:g} or {high:g}, so no "
                "derivative exists"
            )

    def hybridization(self, omega: np.ndarray) -> np.ndarray:
        """δΔ(ω)."""
        real = hilbert(self.nodes, self.values, omega)
        return real / np.pi - 1j * interpolate(self.nodes, self.values, omega)

    def green(self, z: np.ndarray) -> np.ndarray:
        """∫ δΓ(ω)/(z - ω) dω, off the real axis."""
        return hilbert(self.nodes, self.values, z)

    def data(self) -> list[list[float]] | str:
        if self.tabulated:
            return [self.nodes.tolist(), self.values.tolist()]
        return (
            "function " + hashlib.sha256(self.values.astype(np.float32).tobytes()).hexdigest()[:16]
        )


class Tangent(NamedTuple):
    """Of a chain [z, site] and of ln V, for a weight of 1."""

    hopping: np.ndarray
    onsite: np.ndarray
    log_V: float


class Moved(NamedTuple):
    """A bath with Γ = `weight` · ρ, and what a `change` does to its chain."""

    bath: Continuum
    weight: float
    change: Change
    tangent: Tangent


class MatrixChange(NamedTuple):
    """δΓ_ab(ω) = `change` times a Hermitian `pattern`, in the matrix bath of one strand."""

    strand: Strand
    pattern: np.ndarray
    change: Change

    @property
    def mixes(self) -> bool:
        return not self.pattern.diagonal().any()


def is_element(label: str) -> bool:
    return bool(_ELEMENT.fullmatch(label))


def matrix_strands(chains: Chains, modes: list[int]) -> list[tuple[Strand, MatrixHybridization]]:
    """The tables of matrices that some of these modes belong to."""
    found = []
    for strand in chains.strands:
        if isinstance(bath := strand.bath, MatrixHybridization) and set(strand.modes) & set(modes):
            if hard_gap(bath):
                raise ValueError(
                    "a Nambu matrix with a hard gap has no δΓ, because its mesh follows that gap: "
                    "give the normal state's Γ to a Superconductor"
                )
            if bath.indices == "nambu" and own_bands(bath) is not None:
                raise ValueError(
                    'a Nambu matrix without pairs has no δΓ: give it with indices="spin" instead'
                )
            if len(set(first_hopping(bath)[0].shape)) > 1:
                raise ValueError(
                    "δΓ would give this matrix a further channel, so no derivative exists"
                )
            found.append((strand, bath))
    return found


def _pattern(size: int, row: int, column: int, imaginary: bool) -> np.ndarray:
    if max(row, column) > size or (imaginary and row == column):
        raise ValueError(f"in along, this {size} × {size} Hermitian matrix has no such element")
    pattern = np.zeros((size, size), complex if imaginary else float)
    pattern[row - 1, column - 1] = 1j if imaginary else 1.0
    return pattern if row == column else pattern + pattern.conj().T


class Changes:
    """One direction: the `Change` of each mode's own Γ, and the `elements` of matrices."""

    def __init__(self, chains: Chains, given: Direction | Mapping[str, Direction]) -> None:
        self.chains, self.labelled = chains, isinstance(given, Mapping)
        self.by_label: dict[str, Change] = {}
        self.by_mode: dict[int, Change] = {}
        self.elements: list[MatrixChange] = []
        self.moved: dict[Hashable, Moved] = {}  # once it is a source; modes alike share one
        for label, direction in (given if isinstance(given, Mapping) else {"": given}).items():
            if element := _ELEMENT.fullmatch(str(label)):
                self._add_element(label, element, direction)
            else:
                self._add_modes(label, direction)

    def _claim(self, label: str, changes: dict[int, Change]) -> None:
        if self.by_mode.keys() & changes.keys():
            raise ValueError(f"in along, {label!r} names a channel twice")
        self.by_mode |= changes

    def _add_element(self, label: str, name: re.Match[str], direction: Direction) -> None:
        if len(found := matrix_strands(self.chains, self.chains.named(name[1] or ""))) != 1:
            raise ValueError(
                f"in along, {label!r} needs one MatrixHybridization: of several, name a channel "
                'too, as in "f1:1_2"'
            )
        ((strand, bath),) = found
        size, change = bath.Gamma.shape[1], Change(direction, bath.D)
        pattern = _pattern(size, int(name[2]), int(name[3]), bool(name[4]))
        own = np.reshape(strand.modes, (size, -1))[pattern.diagonal() != 0]
        self._claim(label, dict.fromkeys(own.ravel().tolist(), change))
        self.by_label[label] = change
        self.elements.append(MatrixChange(strand, pattern, change))

    def _add_modes(self, label: str, direction: Direction) -> None:
        if not (modes := {m: self.chains.modes[m] for m in self.chains.named(label)}):
            raise ValueError(f"in along, {label!r} is no channel or spin of the model")
        baths = {m: bath_of_spin(x.bath, spin).bath for m, (x, spin) in modes.items()}
        D = min(bath.D for bath in baths.values())
        by_shift = {
            x: Change(direction, D, x) for x in dict.fromkeys(map(shift_of, baths.values()))
        }
        self._claim(label, {m: by_shift[shift_of(bath)] for m, bath in baths.items()})
        self.by_label[label] = next(iter(by_shift.values()))
        for strand, bath in matrix_strands(self.chains, list(baths)):
            if not set(strand.modes) <= baths.keys():
                raise ValueError(
                    f'in along, {label!r} is part of a matrix: name its elements, as "1_1"'
                )
            self.elements.append(MatrixChange(strand, np.eye(bath.Gamma.shape[1]), by_shift[0.0]))

    def data(self) -> object:
        found = {label: change.data() for label, change in self.by_label.items()}
        return found if self.labelled else found[""]
