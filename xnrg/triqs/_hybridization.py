"""From a user's Δ(ω) to a bath: its checks, and the symmetries that rounding has hidden."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._baths.bands import SpinDependent
from .._baths.matrix_table import MatrixHybridization
from .._baths.table import Hybridization
from .._checks import NumericalWarning, warn
from ..dmft._free_band import FLOOR
from ._axes import RealAxis
from ._layout import BlockLayout, Blocks
from ._matrices import damping, is_diagonal, lowest_eigenvalue, positive_part, real_part

Scalar = Hybridization | SpinDependent

_NEGATIVE = 1e-3  # a negative Γ this small, against the largest, is the noise of a lattice's sum
_EQUAL = 1e-9  # functions that differ by less, against the largest, are taken as equal
# A tail is cut off if it has less than this share of the weight, and of the height. The broadening
# leaves such tails in a loop. They would lengthen the chain, and make its hoppings rise again.
_TAIL_WEIGHT, _TAIL_HEIGHT = 1e-4, 2e-3
_AT_END = 0.02  # of the largest Γ: more at an end of the mesh means that the band goes on
# By how much Re Δ may miss the transform of Γ, against that transform, without a warning; and at
# all. A wrong sign misses it by 2.
_DOUBTFUL, _NOT_CAUSAL = 0.03, 1.0
_BESIDE_T = 1e-5  # the floor of Γ stays this far below the temperature


@dataclass(frozen=True, eq=False)
class Input:
    """Δ = `offset` + the transform of `Gamma`. `Delta` has the real part that was given."""

    axis: RealAxis
    Delta: Blocks
    offset: Blocks

    @cached_property
    def Gamma(self) -> Blocks:
        return {name: positive_part(damping(x)) for name, x in self.Delta.items()}


def _gamma_of(what: str, omega: np.ndarray, Delta: Blocks) -> Blocks:
    for name, values in Delta.items():
        for i in np.flatnonzero(~np.isfinite(values).all(axis=(1, 2)))[:1]:
            raise ValueError(f"{what}[{name!r}] is not finite at ω = {omega[i]:g}")
    Gamma = {name: damping(x) for name, x in Delta.items()}
    if not (largest := max(np.abs(x).max() for x in Gamma.values())):
        raise ValueError(
            f"{what} has no imaginary part, and so no bath. The NRG needs a continuous one: give "
            "single levels a width of several steps of the mesh"
        )
    for name, values in Gamma.items():
        lowest = lowest_eigenvalue(values)
        if lowest.min() < -_NEGATIVE * largest:
            raise ValueError(
                f"{what}[{name!r}] is not causal: at ω = {omega[lowest.argmin()]:g}, i(Δ - Δ†)/2 "
                f"has the negative eigenvalue {lowest.min():g}. Pass the retarded function, whose "
                "imaginary part is negative"
            )
    return {name: positive_part(x) for name, x in Gamma.items()}


def _median(values: np.ndarray) -> np.ndarray:
    return np.median(values.real, axis=0) + 1j * np.median(values.imag, axis=0)


def warn_of_cut_band(what: str, omega: np.ndarray, Gamma: Blocks) -> None:
    if any(np.abs(x[[0, -1]]).max() > _AT_END * np.abs(x).max() for x in Gamma.values()):
        warn(
            f"{what} does not vanish at the ends of the mesh, {omega[0]:g} and {omega[-1]:g}, and "
            "the bath is cut off there: widen the mesh",
            NumericalWarning,
        )


def _warn_of_filled_block(what: str, name: str, values: np.ndarray) -> None:
    if len(values[0]) > 1 and values.any() and (values == values[:, :1, :1]).all():
        warn(
            f"all elements of {what}[{name!r}] are equal, so its orbitals share one bath. On real "
            "frequencies TRIQS's SemiCircular fills a block so: for a diagonal one, write "
            "`g[i, i] << SemiCircular(D)`",
            NumericalWarning,
        )


def checked_input(what: str, axis: RealAxis, Delta: Blocks) -> Input:
    """The bath follows from Im Δ, so Re Δ must not say otherwise, but for a constant.

    A real part that is constant counts as left out.
    """
    Gamma, whole, offsets, missed = _gamma_of(what, axis.omega, Delta), {}, {}, {}
    for name, values in Delta.items():
        _warn_of_filled_block(what, name, values)
        given, own = real_part(values), axis.real_part(Gamma[name])
        if (given == given[0]).all():
            warn_of_cut_band(what, axis.omega, {name: Gamma[name]})
            whole[name], offsets[name] = given + own - 1j * Gamma[name], given[0]
            continue
        offset = _median(given - own)
        spread = np.median(np.abs(given - own - offset), axis=0).max()
        size = np.median(np.abs(own), axis=0).max()
        missed[name] = spread / size if size else np.inf
        whole[name] = given - 1j * Gamma[name]
        offsets[name] = np.where(np.abs(offset) > 3 * spread + _EQUAL * size, offset, 0.0)
    for name, miss in missed.items():
        message = (
            f"the real part of {what}[{name!r}] does not follow from its imaginary part by Kramers "
            "and Kronig. That happens if the mesh is too narrow for the band, or too coarse for a "
            "peak, or if Δ holds a term such as ω + iη"
        )
        if miss > _NOT_CAUSAL:
            raise ValueError(f"{what} is not causal: {message}")
        if miss > _DOUBTFUL:
            warn(
                f"{message}. The bath is made from the imaginary part, and its weight may be off "
                f"by {float(f'{miss:.1g}'):.0%}",
                NumericalWarning,
            )
    return Input(axis, whole, offsets)


def without_rounding(values: np.ndarray) -> np.ndarray:
    """Of [..., mode, mode]: parts that are nearly zero or nearly equal are made exactly so."""
    rounding, count = _EQUAL * np.abs(values).max(), values.shape[-1]
    parts = np.stack([values.real, values.imag]).reshape(2, -1, count**2)
    columns = parts.transpose(0, 2, 1).reshape(2 * count**2, -1).copy()
    distinct: list[np.ndarray] = []
    for column in columns:
        if np.abs(column).max() <= rounding:
            column[:] = 0.0
        elif equal := [x for x in distinct if np.abs(x - column).max() <= rounding]:
            column[:] = equal[0]
        else:
            distinct.append(column)
    real, imag = columns.reshape(2, count**2, -1).transpose(0, 2, 1).reshape(2, *values.shape)
    return real + 1j * imag if imag.any() else real


def _mirrored(omega: np.ndarray, Gamma: np.ndarray) -> np.ndarray:
    """Exactly even in ω where it nearly is, or a loop would drift away from half filling."""
    if not np.array_equal(omega, -omega[::-1]):
        return Gamma
    rounding = _EQUAL * np.abs(Gamma).max()
    # Rounding ω by 1e-16 moves a square root at a band's edge by 1e-8.
    even = np.abs(Gamma - Gamma[::-1]).mean(axis=0) <= rounding
    return np.where(even, (Gamma + Gamma[::-1]) / 2, Gamma)


def _tail(omega: np.ndarray, Gamma: np.ndarray) -> int:
    """How many cells it has, at the lower end."""
    weights = np.cumsum((Gamma[1:] + Gamma[:-1]) * np.diff(omega))
    counts = (weights > _TAIL_WEIGHT * weights[-1]) | (Gamma[1:] > _TAIL_HEIGHT * Gamma.max())
    return int(np.argmax(counts))


def table_of(given: Input, layout: BlockLayout, T: float) -> tuple[np.ndarray, np.ndarray]:
    """ω and Γ [ω, mode, mode], without the tails, and with a floor in an insulator's gap."""
    omega = given.axis.omega
    Gamma = without_rounding(_mirrored(omega, layout.joined(given.Gamma)))
    trace = np.einsum("waa->w", Gamma).real
    first, last = _tail(omega, trace), _tail(-omega[::-1], trace[::-1])
    D = max(-omega[first], omega[-1 - last])
    first = min(first, max(int(np.searchsorted(omega, -D / 4, "right")) - 1, 0))
    end = max(len(omega) - last, int(np.searchsorted(omega, D / 4)) + 1)
    omega, Gamma = omega[first:end], Gamma[first:end]
    # In proportion to the weight of Γ, the floor keeps its symmetries and its null space.
    floor = min(FLOOR, _BESIDE_T * T / D) * np.trapezoid(Gamma, omega, axis=0) / D
    return omega, Gamma + floor


def baths_of(
    omega: np.ndarray, Gamma: np.ndarray, spins: int
) -> list[Scalar | None] | MatrixHybridization:
    """One for each orbital, or None if it has none; or one matrix for all."""
    own = np.einsum("waa->aw", Gamma).real.reshape(-1, spins, len(omega))
    coupled = own.any(axis=2)
    if not is_diagonal(Gamma) or (coupled[:, 0] != coupled[:, -1]).any():
        one_spin = Gamma[:, ::spins, ::spins]
        if np.array_equal(Gamma, np.kron(one_spin, np.eye(spins))):
            return MatrixHybridization(omega, one_spin)
        return MatrixHybridization(omega, Gamma, indices="spin")

    def bath(up: np.ndarray, down: np.ndarray) -> Scalar:
        if np.array_equal(up, down):
            return Hybridization(omega, up)
        return SpinDependent(Hybridization(omega, up), Hybridization(omega, down))

    # Equal orbitals share one object.
    distinct = {x.tobytes(): bath(x[0], x[-1]) for x in own if x.any()}
    return [distinct.get(x.tobytes()) for x in own]
