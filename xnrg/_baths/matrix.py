"""Baths that join channels, spins, or particles and holes, and their explicit form."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np

from .. import _checks
from .._types import Record, Unchecked
from .bands import Bath
from .ladder import Bilinears, Ladder, for_both_spins
from .registry import register_bath

MAX_MODES = 12
MatrixList: TypeAlias = np.ndarray | Sequence[Any]


class MatrixBath(Bath):
    """One bath for `channels` channels. `bath[i]` is that of the i-th."""

    channels: int
    indices: str

    def __getitem__(self, index: int) -> "Part":
        if _checks.integer("the index of a channel", index, least=0) >= self.channels:
            raise IndexError(f"this bath has {self.channels} channels, and none of index {index}")
        return Part(self, int(index))

    @cached_property
    def _digest(self) -> str:
        return hashlib.sha256(json.dumps(self._describe()).encode()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MatrixBath) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)


@register_bath()
@dataclass(frozen=True, repr=False)
class Part(Bath):
    """One channel of a matrix bath."""

    whole: MatrixBath
    index: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "D", self.whole.D)

    def _describe(self) -> Record:
        return {"kind": "Part", "whole": self.whole._describe(), "index": self.index}

    def _by_spin(self) -> list[Bath]:
        return [self.whole]

    def __repr__(self) -> str:
        return f"{self.whole!r}[{self.index}]"


def part_of(bath: Bath) -> Part | None:
    """A matrix bath of one channel needs no index."""
    if isinstance(bath, MatrixBath):
        return Part(bath, 0)
    return bath if isinstance(bath, Part) else None


def square_matrices(name: str, value: Unchecked) -> np.ndarray:
    """A finite array [n, m, m], which is real unless it has an imaginary part."""
    try:
        array = np.array(value, complex)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of numbers, of shape (n, m, m)") from None
    if array.ndim != 3 or array.shape[1] != array.shape[2] or not array.shape[1]:
        raise ValueError(f"{name} must have the shape (n, m, m), not {array.shape}")
    if array.shape[1] > MAX_MODES:
        raise ValueError(f"{name} has matrices of size {array.shape[1]}; the limit is {MAX_MODES}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return array if array.imag.any() else array.real.copy()


def matrix_data(array: np.ndarray) -> Record:
    return {"kind": "array", "real": array.real.tolist(), "imag": array.imag.tolist()}


def first_asymmetric(matrices: np.ndarray, mirrored: np.ndarray) -> int | None:
    """The first matrix that differs from its mirror image by more than rounding."""
    sizes = np.abs(matrices).max(axis=(1, 2))
    wrong = np.flatnonzero(np.abs(matrices - mirrored).max(axis=(1, 2)) > 1e-8 * sizes)
    return int(wrong[0]) if wrong.size else None


@register_bath("matrix_chain")
class MatrixChain(MatrixBath):
    """An explicit chain whose coefficients are matrices.

    H = Σ_n Σ_ab `energies`[n, a, b] f†_na f_nb + (`hoppings`[n, a, b] f†_na f_n+1,b + h.c.), plus
    the pairs. Give its channels `chain[0]`, `chain[1]`, and so on, as their baths.

    Parameters
    ----------
    hoppings, energies
        Of shapes (N, m, m) and (N + 1, m, m), real or complex. The energies are Hermitian, and
        zero by default.
    pairing, pair_hopping
        Shaped like `energies` and `hoppings`. They multiply ½ P_ab + h.c. on a site, and
        P_ab + h.c. between two. P_ab is a†↑ b†↓ - a†↓ b†↑ between channels with spin, and
        otherwise a† b†.
    indices
        What a and b run over: the channels, with both spins alike; or up and down of the first
        channel, then up and down of the second, and so on.
    D
        Sets the scale ω_N, against which the hoppings should fall off.

    Examples
    --------
    >>> chain = xnrg.MatrixChain([[[0.5, 0.1], [0.0, 0.4]]])
    >>> left, right = xnrg.Channel("left", chain[0]), xnrg.Channel("right", chain[1])
    >>> chain
    MatrixChain(2 sites, 2 × 2 over channel, D=1)
    """

    _explicit = True

    def __init__(
        self,
        hoppings: MatrixList,
        energies: MatrixList | None = None,
        *,
        pairing: MatrixList | None = None,
        pair_hopping: MatrixList | None = None,
        indices: Literal["channel", "spin"] = "channel",
        D: float = 1.0,
    ) -> None:
        self.indices = _checks.choice("indices", indices, ("channel", "spin"))
        self.D = _checks.number("D", D, above=0)
        self.hoppings = square_matrices("hoppings", hoppings)
        links, size = self.hoppings.shape[:2]
        if indices == "spin" and size % 2:
            raise ValueError(f'indices="spin" needs matrices of even size, not {size}')
        self.channels = size // 2 if indices == "spin" else size

        def checked(name: str, value: MatrixList | None, count: int) -> np.ndarray:
            shape = (count, size, size)
            array = np.zeros(shape) if value is None else square_matrices(name, value)
            if array.shape != shape:
                raise ValueError(f"{name} must have the shape {shape}, not {array.shape}")
            return array

        given = checked("energies", energies, links + 1)
        if (n := first_asymmetric(given, given.conj().mT)) is not None:
            raise ValueError(f"energies is not Hermitian at site {n}")
        self.energies = (given + given.conj().mT) / 2
        self.pairing = checked("pairing", pairing, links + 1)
        self.pair_hopping = checked("pair_hopping", pair_hopping, links)
        for array in (self.hoppings, self.energies, self.pairing, self.pair_hopping):
            array.flags.writeable = False

    def _ladder(self, spinful: bool) -> Ladder:
        links = Bilinears(self.hoppings, self.pair_hopping)
        sites = Bilinears(self.energies, self.pairing)
        singlets = spinful and self.indices == "channel"
        if singlets:
            links, sites = for_both_spins(links), for_both_spins(sites)
        if (n := first_asymmetric(sites.pair, -sites.pair.mT)) is not None:
            form = "symmetric, as a singlet is" if singlets else "antisymmetric, as a† b† is"
            raise ValueError(f"pairing must be {form}, and is not at site {n}")
        return Ladder(links, sites, self.D)

    def _describe(self) -> Record:
        names = "hoppings", "energies", "pairing", "pair_hopping"
        arrays = {name: matrix_data(getattr(self, name)) for name in names}
        return {"kind": "MatrixChain", **arrays, "indices": self.indices, "D": self.D}

    def __repr__(self) -> str:
        sites, size = self.energies.shape[:2]
        return f"MatrixChain({sites} sites, {size} × {size} over {self.indices}, D={self.D:g})"
